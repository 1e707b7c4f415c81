"""A robot whose model is a step map, fitted to its MuJoCo twin."""

import math
import sys
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import mujoco
import numpy as np

from pipeline.config.fitted import FittedConfig
from pipeline.config.schema import BaseConfig
from pipeline.config.user_code import is_users_file, naming_users_line
from pipeline.pages import page
from pipeline.pages.tables import text_table
from pipeline.robots.interface import Recalibration, Robot
from pipeline.storage import Store
from pipeline.systems.record import RECORD_FILE
from pipeline.twin import Conditions
from pipeline.twin.calibration import CALIBRATION_FILE, CalibrationRecord, cache_key
from pipeline.twin.interface import Law
from pipeline.twin.mujoco_twin import MujocoTwin
from pipeline.twin.step_fit import StepFit, Steps, by_name, fit_steps, split_by_trial
from pipeline.twin.trials import Trace, Trial
from robot.errors import BadInputError
from zdp_core import Region, System
from zdp_core.step_map import StepMap, terms_of

Map = TypeVar("Map")

_ROOT = Path(__file__).parents[2]
_NOT_FITTED_ON = {"robot", "train", "cluster", "policy", "solver", "gates"}
# Of the output region, and of the time of a step.
_DITHER, _NOTICE = 0.1, 0.25
_SAMPLE_S = 2.0
# Room for another processor's rounding, in the units of qpos and z.
_SAME_MOTION = 1e-4


class MapCalibration(CalibrationRecord, Generic[Map]):
    """The map, the number of steps fitted, and each output's rms error on held-out steps."""

    map: Map
    steps: int
    held_out_error: dict[str, float]

    def check(self) -> None:
        if not getattr(self.map, "terms", ()):
            raise ValueError("the map has no terms")


class FittedRobot(Robot):
    """A `Robot` whose `System` is built on a step map that zdp fits to its `MujocoTwin`.

    Only `twin` is required. The step map is a polynomial from eta and z at the end of one step to z
    at the end of the next. It is fitted once, cached, and kept with each run. Its error on held-out
    trials goes into the report and the proof, which is one of the gates by default.
    """

    config_class: ClassVar[type[BaseConfig]] = FittedConfig

    @abstractmethod
    def twin(self) -> MujocoTwin:
        """The twin that the step map is fitted to, and that the policy is gated on."""

    def system(self) -> System:
        """By default, the twin's `system_class`, given `step_map()` as its one argument."""
        return self.twin().system_class(self.step_map())

    def step_map(self) -> Callable[[Any], Any]:
        """The fitted map, as a JAX function from x = (eta, z) to the next z."""
        fitted, (eta, z) = self.calibrated(None).config.map, self._names()
        inputs, outputs = dict.fromkeys(eta + z, 1), dict.fromkeys(z, 1)
        lengths = [len(z)] * len(terms_of(inputs, fitted.degree)) + [len(inputs)]
        if [*map(len, fitted.terms), len(fitted.centres)] != lengths:
            what = f"[map] is no map of degree {fitted.degree} from {', '.join(inputs)}"
            raise BadInputError(f"{what}. Remove its terms and centres to fit it again")
        rows, centres = fitted.terms, fitted.centres
        return StepMap.from_rows(inputs, outputs, fitted.degree, rows, centres).of_array

    def exploration(self, twin: MujocoTwin) -> tuple[Law, Sequence[Trial]]:
        """The controller and the trials that make the steps to fit.

        By default the first baseline meets pushes and changing commands, with eta dithered by a
        tenth of the output region.
        """
        if not twin.usual_baseline:
            raise BadInputError("the fit needs a baseline to explore with: set `hand_designed`")
        law = twin.law_of(twin.hand_designed[twin.usual_baseline])
        return law, twin.standard.exploring(self.config.map.trials, _dither(twin))

    def steps_of(self, twin: MujocoTwin, trace: Trace) -> Steps:
        """The steps of one trial to fit: by default, those that no push or new command upset."""
        (eta, z), ends = self._names(), trace.steps
        before = by_name(eta, ends.reached_eta[:-1]), by_name(z, ends.z[:-1])
        calm = trace.undisturbed(_NOTICE * twin.step_s)
        return Steps(*before, {}, by_name(z, ends.z[1:])).picked(calm)

    def fit(self, steps: Steps) -> StepFit:
        """The fit to these steps. By default it is that of `fit_steps`."""
        return fit_steps(steps, self.config.map.degree)

    def map_keys(self, twin: MujocoTwin, fit: StepFit) -> dict[str, Any]:
        """The keys of the config's `[map]` that hold this fit."""
        fitted = {"terms": fit.map.rows(), "centres": fit.map.centres, "mujoco": mujoco.__version__}
        return fitted | {"model_sha256": twin.world().sha256, "motion": _motion(twin)}

    def calibrated(self, run_path: Path | None) -> Self:
        """The robot with its step map. A run is held to the twin that its map was fitted to."""
        if self.config.map.terms:
            robot, remedy = self, "Run `zdp calibrate` again"
        else:
            robot = self._with(self._record.kept(run_path, self._calibration).map)
            remedy = "Undo the change to use the run, or train anew with another --run-dir"
        if run_path is None or not (changed := robot._changed_part()):
            return robot
        if robot is self or (run_path / RECORD_FILE).exists():
            raise BadInputError(f"the {changed} has changed since the map was fitted. {remedy}.")
        # Nothing was trained on this map, since the system did not pass its checks.
        found = self._calibration()
        Store(run_path).write(CALIBRATION_FILE, found.as_bytes())
        return self._with(found.map)

    def recalibrated(self, logs: Sequence[Path], say: Callable[[str], None]) -> Recalibration:
        if logs:
            raise BadInputError("this robot's step map is fitted to its twin, and takes no logs")
        say("Calibrating on the twin")
        table = self.config.map
        blank = type(table)(**table.model_dump(include={"trials", "degree"}))
        found = self._with(blank)._calibration()
        fitted = self._with(found.map)
        summary, *rows = fitted._described(found)
        return Recalibration(fitted.config, found.as_record(), f"{summary}\n\n{text_table(rows)}")

    def twin_for(self, manifest: dict[str, Any]) -> MujocoTwin:
        return self.twin()

    def model_record(self) -> dict[str, Any]:
        return self.config.map.model_dump(mode="json")

    def model_error(self, run_path: Path) -> Region | None:
        if (found := self._record.of_run(run_path)) is None:
            return None
        errors = [found.held_out_error.get(name, 0.0) for name in self._names()[1]]
        parts = [errors[at] for at, _ in self._with(found.map).system().region.parts]
        return Region(tuple((len(part), math.hypot(*part)) for part in parts))

    def calibration_section(self, run_path: Path) -> list[page.Html]:
        if (found := self._record.of_run(run_path)) is None:
            return []
        summary, header, *rows = self._described(found)
        return [page.paragraph(summary), page.table(header, rows)]

    @property
    def _record(self) -> type[MapCalibration[Any]]:
        return MapCalibration[type(self.config.map)]  # type: ignore[misc, return-value]

    def _with(self, step_map: Any) -> Self:
        return type(self)(self.config.model_copy(update={"map": step_map}))

    def _changed_part(self) -> str | None:
        """The part of the twin that differs from what `[map]` records, if it records any."""
        then = self.config.map
        if not getattr(then, "model_sha256", ""):
            return None
        with naming_users_line("the twin fails"):
            twin = self.twin()
            if twin.world().sha256 != then.model_sha256:
                return "MuJoCo model"
            # Another MuJoCo may move the same robot differently.
            now = _motion(twin) if then.mujoco == mujoco.__version__ else then.motion
        same = len(now) == len(then.motion) and np.allclose(now, then.motion, 0, _SAME_MOTION)
        return None if same else "tracking controller"

    def _names(self) -> tuple[list[str], list[str]]:
        """Of the entries of eta and of z."""
        system = self.twin().system_class
        return [each.name for each in system.actuated], [each.name for each in system.unactuated]

    def _described(self, found: MapCalibration[Any]) -> list[Any]:
        """A sentence, and then the header and the rows of a table."""
        twin = self.twin()
        units = {each.name: each.unit for each in twin.system_class.unactuated}
        errors = found.held_out_error.items()
        rows = [[name, f"{e:.3g} {units.get(name, twin.command_unit)}"] for name, e in errors]
        summary = f"The step map was fitted to {found.steps} steps of the twin."
        return [summary, ["Output", "rms error on held-out steps"], *rows]

    def _calibration(self) -> MapCalibration[Any]:
        with naming_users_line("fitting the step map fails"):
            twin = self.twin()
            law, trials = self.exploration(twin)
            # A sample of the motion tells what no source file does, such as gains read from data.
            (sample,) = twin.run(law, [replace(trials[-1], duration_s=_SAMPLE_S)], Conditions())
            tables = self.config.model_dump_json(exclude=_NOT_FITTED_ON)
            settings = type(self).__qualname__, tables, repr(trials), sample.qpos.tobytes()
            key = cache_key(twin.world().model, _source_files(), *settings)
            return self._record.cached(key, lambda: self._fitted(twin, law, trials))

    def _fitted(self, twin: MujocoTwin, law: Law, trials: Sequence[Trial]) -> MapCalibration[Any]:
        traces = twin.run(law, trials, Conditions())
        each = [self.steps_of(twin, trace) for trace in traces]
        steps, (seen, unseen) = Steps.join(each), split_by_trial(each)
        try:
            errors, keys = self.fit(seen).errors(unseen), self.map_keys(twin, self.fit(steps))
        except (BadInputError, ValueError) as error:
            falls = [trace.fall for trace in traces if trace.fall]
            example = f" (the first {falls[0]})" if falls else ""
            raise BadInputError(
                f"the twin gives no step map: {error}. It fell in {len(falls)} of {len(trials)} "
                f"trials{example}. Check that the robot can make the steps that its controller "
                "asks for, or raise map.trials."
            ) from error
        table = type(self.config.map).model_validate(self.config.map.model_dump() | keys)
        held_out = {name: round(error, 5) for name, (error, _) in errors.items()}
        return self._record(map=table, steps=steps.size, held_out_error=held_out)


def _dither(twin: MujocoTwin) -> tuple[float, ...]:
    return tuple((_DITHER * twin.system_class.output_region.half_widths).tolist())


def _motion(twin: MujocoTwin) -> list[float]:
    """Where a short trial with a small random eta ends. No baseline or noise affects that."""
    size = len(twin.system_class.actuated)
    trial = Trial(_SAMPLE_S, velocity_m_s=0.1, steps=3, dither=_dither(twin))
    (trace,) = twin.run(lambda z: np.zeros((len(z), size)), [trial], Conditions(exact=True))
    return np.nan_to_num(np.append(trace.qpos[-1], trace.steps.z[-1:])).round(6).tolist()


def _source_files() -> list[Path]:
    """All of the user's code that is imported, and zdp's robots and mathematics."""
    files = [getattr(module, "__dict__", {}).get("__file__") for module in [*sys.modules.values()]]
    # Most are libraries, which this tells more quickly.
    users = [Path(f) for f in files if f and "site-packages" not in f and is_users_file(f)]
    ours = [*_ROOT.glob("pipeline/robots/**/*.py"), *_ROOT.glob("zdp_core/*.py")]
    return [file for file in users if file.is_file()] + ours
