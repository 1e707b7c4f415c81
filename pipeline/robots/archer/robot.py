"""ARCHER as the stages see it. Each method imports its part, so that a config loads quickly."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pipeline.robots import Robot
from pipeline.robots.archer.config import ArcherConfig
from pipeline.robots.interface import Recalibration
from robot.controller_settings import ControllerSettings

if TYPE_CHECKING:
    from pipeline.pages.page import Html
    from pipeline.twin import Twin
    from zdp_core import Region, System


class Archer(Robot):
    config_class = ArcherConfig
    config: ArcherConfig

    def calibrated(self, run_path: Path | None) -> Self:
        from pipeline.robots.archer.hop_system import ready_to_train

        return type(self)(ready_to_train(self.config, run_path))

    def recalibrated(self, logs: Sequence[Path], say: Callable[[str], None]) -> Recalibration:
        from pipeline.robots.archer.calibration import calibrate_twin
        from pipeline.robots.archer.calibration.from_logs import FromLogs, from_logs
        from pipeline.robots.archer.calibration.record import as_text

        unchanged = FromLogs(self.config, None, None, [])
        config, found, twin_fit, notes = from_logs(self.config, logs, say) if logs else unchanged
        if found is None:
            say("Calibrating on the twin")
            found = calibrate_twin(config)
        text = f"{twin_fit}\n\n{as_text(found)}" if twin_fit else as_text(found)
        return Recalibration(found.applied_to(config), found.as_record(), text, notes, twin_fit)

    def fitted_to_logs(self, logs: Sequence[Path], say: Callable[[str], None]) -> ArcherConfig:
        found = self.recalibrated(logs, say)
        say("\n".join([found.text, *found.notes]))
        return found.config

    def retrained_on_logs(self, logs: Sequence[Path], say: Callable[[str], None]) -> Recalibration:
        """A model that comes from the twin is left for the run to fit, on its workers."""
        from pipeline.robots.archer.calibration.from_logs import from_logs
        from pipeline.robots.archer.calibration.record import coverage

        config, found, twin_fit, notes = from_logs(self.config, logs, say)
        text = "\n\n".join(str(each) for each in (twin_fit, found and coverage(found)) if each)
        return Recalibration(config, found.as_record() if found else {}, text, notes, twin_fit)

    def system(self) -> System:
        from pipeline.robots.archer.hop_system import hop_system

        return hop_system(self.config.hopper)

    def checked_system(self, run_path: Path | None) -> System:
        return self.system()

    @property
    def controller(self) -> ControllerSettings:
        """Reads a user's MJCF, for its dimensions."""
        from pipeline.robots.archer.twin.model import geometry_of

        trim, twin = self.config.hopper.model.trim_rad, self.config.twin
        return self.config.controller.settings(trim, twin.torque_limit_nm, geometry_of(twin))

    def twin(self) -> Twin:
        from pipeline.robots.archer.archer_twin import ArcherTwin

        return ArcherTwin(self.config, self.controller)

    def twin_for(self, manifest: dict[str, Any]) -> Twin:
        """A bundle brings its trim, unless `[controller]` is changed. Otherwise it is measured.

        The torque limit and the dimensions are always the twin's.
        """
        from pipeline.robots.archer.archer_twin import ArcherTwin
        from pipeline.robots.archer.twin import trimmed_settings
        from pipeline.robots.archer.twin.model import geometry_of

        twin, controller = self.config.twin, self.config.controller
        if manifest.get("controller"):
            own = ControllerSettings.from_dict(manifest["controller"])
            if controller.settings(own.trim_rad, own.torque_limit_nm, own.geometry) == own:
                kept = controller.settings(own.trim_rad, twin.torque_limit_nm, geometry_of(twin))
                return ArcherTwin(self.config, kept)
        return ArcherTwin(self.config, trimmed_settings(twin, controller))

    def smaller_region(self) -> dict[str, Any]:
        """The first guess is slowed too, since from any start it heads for its cruising speed."""
        hopper = self.config.hopper
        return {
            "hopper.region.velocity_m_s": round(0.6 * hopper.region.velocity_m_s, 2),
            "hopper.guess.max_error_m": round(0.4 * hopper.guess.max_error_m, 3),
        }

    def model_record(self) -> dict[str, Any]:
        """The spring-leg model's figures, and the fitted map if that stood in for the model."""
        hopper = self.config.hopper
        record = hopper.model.model_dump(mode="json", exclude={"calibrate"})
        if hopper.map.terms and hopper.table.degree:
            return {"kind": "fitted_map", "map": hopper.map.model_dump(mode="json"), **record}
        return {"kind": "spring_leg", **record}

    def model_error(self, run_path: Path) -> Region | None:
        """An error of the velocity moves the next touchdown by that error times the flight time."""
        from pipeline.robots.archer.calibration.record import Calibration
        from zdp_core import Region

        if (found := Calibration.of_run(run_path)) is None:
            return None
        error = found.map.velocity_error_m_s if found.map else found.held_out_error.velocity_m_s
        return Region(((2, error * found.model.flight_time_s), (2, error)))

    def start_region(self) -> Region:
        from pipeline.robots.archer.twin.metrics import drops_land_within
        from zdp_core import Region

        distance_m, speed_m_s = drops_land_within(self.config.gates.twin.drop_speed_m_s)
        if self.config.hopper.region.shape == "box":
            return Region.box(distance_m, distance_m, speed_m_s, speed_m_s)
        return Region(((2, math.sqrt(2) * distance_m), (2, math.sqrt(2) * speed_m_s)))

    def onnx_metadata(self) -> dict[str, Any]:
        controller = self.config.controller.model_dump(include={"tracker", "stance"})
        return {"trim_rad": self.config.hopper.model.trim_rad, "controller": controller}

    def calibration_section(self, run_path: Path) -> list[Html]:
        from pipeline.pages import page
        from pipeline.robots.archer.calibration import record

        if (found := record.Calibration.of_run(run_path)) is None:
            return []
        hops = record.coverage(found)
        return [
            page.paragraph(f"The spring-leg model was fitted to recorded hops. {hops}"),
            page.table(record.ERROR_HEADER, record.error_rows(found)),
        ]


ROBOT = Archer
