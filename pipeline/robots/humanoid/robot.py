"""A humanoid: its body from a file, what that body can do, and the model that is trained on."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from os.path import expanduser
from pathlib import Path
from typing import Any, Self

from pipeline.pages import page
from pipeline.progress import note
from pipeline.robots.humanoid import capabilities
from pipeline.robots.humanoid.body.reading import read_body
from pipeline.robots.humanoid.config import BodyConfig, HumanoidConfig
from pipeline.robots.humanoid.control.settings import Settings
from pipeline.robots.humanoid.system import Walker
from pipeline.robots.humanoid.twin import HumanoidTwin
from pipeline.robots.interface import Recalibration, Robot
from pipeline.twin.calibration import CalibrationRecord, cache_key
from robot.errors import BadInputError
from zdp_core import System

_READ_WITH = {"mjcf", "feet", "sole_m", "posture", "torque_nm", "speed_rad_s"}


class BodyCalibration(CalibrationRecord):
    body: BodyConfig

    def check(self) -> None:
        if not self.body.mjcf or len(self.body.speeds) != 3:
            raise ValueError("it has no body")


class Humanoid(Robot):
    config_class = HumanoidConfig
    config: HumanoidConfig

    def calibrated(self, run_path: Path | None) -> Self:
        """The robot with its `[body]`. A run keeps that, and needs the file no more."""
        if self.config.body.keys_sha256 == self._keys_sha256:
            return self._with(self.config.body)
        say = note if run_path else lambda _: None
        body = BodyCalibration.kept(run_path, lambda: self._calibration(say)).body
        return self._with(body.model_copy(update={"keys_sha256": self._keys_sha256}))

    def check_current(self) -> None:
        if self._file_sha256() not in ("", self._body.file_sha256):
            raise BadInputError(
                f"{self.config.twin.mjcf} has changed since it was read. Undo the change, or train "
                "anew with another --run-dir, from a config that has no [body] table."
            )

    def recalibrated(self, logs: Sequence[Path], say: Callable[[str], None]) -> Recalibration:
        if logs:
            raise BadInputError("a humanoid's body is read from its file, and takes no logs")
        found = self._calibration(lambda _: None)
        text = "\n".join([*found.body.found, _abilities(found.body)])
        return Recalibration(self._with(found.body).config, found.as_record(), text)

    @cached_property
    def controller(self) -> Settings:
        body, twin = self._body, self.config.twin
        return Settings.of(body.mjcf, body.speeds, twin.delay_s, twin.friction)

    def system(self) -> System:
        settings, plan = self.controller, self.config.plan.model_dump()
        return Walker(settings.pendulum, *settings.fastest_m_s, **plan, name=settings.system_name)

    def twin(self) -> HumanoidTwin:
        return HumanoidTwin(self._with(self._body).config, self.controller)

    def smaller_region(self) -> dict[str, Any]:
        return self.twin().slower()

    def model_record(self) -> dict[str, Any]:
        return {"pendulum": self.controller.to_dict()["pendulum"], **self.config.plan.model_dump()}

    def calibration_section(self, run_path: Path) -> list[page.Html]:
        return [page.paragraph(line) for line in (*self._body.found, _abilities(self._body))]

    @cached_property
    def _body(self) -> BodyConfig:
        return self.calibrated(None).config.body

    @property
    def _keys_sha256(self) -> str:
        keys = self.config.twin.model_dump(include=_READ_WITH) | self.config.gait.model_dump()
        return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()

    def _file_sha256(self) -> str:
        """Empty if there is no such file here."""
        with suppress(OSError, ValueError), open(expanduser(self.config.twin.mjcf), "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
        return ""

    def _with(self, body: BodyConfig) -> Self:
        """The gates get their push, so that a channel can tell when a later one is weaker."""
        gates, twin = self.config.gates, self.config.gates.twin
        twin = twin.model_copy(update={"push_n_s": twin.push_n_s or body.push_n_s})
        tables = {"body": body, "gates": gates.model_copy(update={"twin": twin})}
        return type(self)(self.config.model_copy(update=tables))

    def _calibration(self, say: Callable[[str], None]) -> BodyCalibration:
        config, keys = self.config, self.config.twin.model_dump(include=_READ_WITH)
        path = Path(expanduser(file)) if (file := keys.pop("mjcf")) else None
        read = read_body(path, **keys, hip_height=config.gait.hip_height)
        say("\n".join(read.found))
        hashes = {"keys_sha256": self._keys_sha256, "file_sha256": self._file_sha256()}
        body = BodyConfig(**vars(read), **hashes, speeds=capabilities.USUAL_SPEEDS)

        def measure() -> BodyCalibration:
            speeds = capabilities.fastest(self._with(body).twin(), config.gait)
            walking = body.model_copy(update={"speeds": speeds})
            push_n_s = capabilities.borne_push_n_s(self._with(walking).twin())
            return BodyCalibration(body=walking.model_copy(update={"push_n_s": push_n_s}))

        code, model = Path(__file__).parent.rglob("*.py"), self._with(body).controller.limbs.model
        tables = config.twin.model_dump_json(), body.model_dump_json()
        found = BodyCalibration.cached(cache_key(model, code, *tables), measure)
        say(_abilities(found.body))
        return found


def _abilities(body: BodyConfig) -> str:
    forward, sideways, turning = body.speeds
    return (
        f"Commands: up to {forward:g} m/s forward, {forward / 2:g} backward, {sideways:g} sideways "
        f"and {turning:g} rad/s of turning. The gates push with up to {body.push_n_s:g} N s."
    )


ROBOT = Humanoid
