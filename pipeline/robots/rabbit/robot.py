"""RABBIT as the stages see it. Each method imports its part, so that a config loads quickly."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pipeline.robots import Robot
from pipeline.robots.rabbit.config import FASTEST_M_S, MAP_DEGREE, RabbitConfig

if TYPE_CHECKING:
    from pipeline.pages.page import Html
    from pipeline.robots.rabbit.twin.controller import Settings
    from pipeline.twin import Twin
    from zdp_core import Region, System


class Rabbit(Robot):
    config_class = RabbitConfig
    config: RabbitConfig

    def calibrated(self, run_path: Path | None) -> Self:
        from pipeline.robots.rabbit.calibration import calibrated

        return type(self)(calibrated(self.config, run_path))

    def system(self) -> System:
        from zdp_core import Region
        from zdp_core.biped import INPUTS, OUTPUTS, Biped
        from zdp_core.step_map import StepMap

        config = self.calibrated(None).config
        fitted, plan, step_s = config.map, config.plan, config.gait.step_s
        return Biped(
            StepMap.from_rows(INPUTS, OUTPUTS, MAP_DEGREE, fitted.terms, fitted.centres),
            fitted.trim,
            plan.reach_m,
            plan.step_length_m,
            plan.swing_speed_m_s * step_s,
            plan.caution,
            Region.box(plan.reach_m, plan.velocity_m_s, plan.step_length_m, FASTEST_M_S),
            Region.box(plan.reach_m),
            Region.box(0.3 * plan.reach_m),
        )

    @property
    def controller(self) -> Settings:
        from pipeline.robots.rabbit.twin.controller import Settings

        return Settings.of(self.config)

    def twin(self) -> Twin:
        from pipeline.robots.rabbit.rabbit_twin import RabbitTwin

        return RabbitTwin(self.config, self.controller)

    def smaller_region(self) -> dict[str, Any]:
        return {"plan.velocity_m_s": round(0.8 * self.config.plan.velocity_m_s, 2)}

    def model_record(self) -> dict[str, Any]:
        return self.config.map.model_dump(mode="json")

    def model_error(self, run_path: Path) -> Region | None:
        from pipeline.robots.rabbit.calibration import CALIBRATION_FILE, read_calibration
        from zdp_core import Region

        if not (run_path / CALIBRATION_FILE).exists():
            return None
        errors = read_calibration(run_path / CALIBRATION_FILE).held_out_error
        return Region.box(*(errors.get(n, 0.0) for n in ("ahead", "velocity", "last_step")), 0.0)

    def calibration_section(self, run_path: Path) -> list[Html]:
        from pipeline.pages import page
        from pipeline.robots.rabbit.calibration import CALIBRATION_FILE, read_calibration

        if not (run_path / CALIBRATION_FILE).exists():
            return []
        found = read_calibration(run_path / CALIBRATION_FILE)
        units = {"ahead": "m", "last_step": "m"}
        rows = [[n, page.number(e, units.get(n, "m/s"))] for n, e in found.held_out_error.items()]
        return [
            page.paragraph(f"The step map was fitted to {found.steps} steps of the twin."),
            page.table(["After a held-out step", "Error, rms"], rows),
        ]


ROBOT = Rabbit
