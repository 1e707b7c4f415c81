"""RABBIT's model, and how it is fitted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pipeline.robots.fitted import FittedRobot
from pipeline.robots.rabbit.baselines import Clipped
from pipeline.robots.rabbit.config import FASTEST_M_S, MAP_DEGREE, RabbitConfig
from pipeline.robots.rabbit.controller import Settings
from pipeline.robots.rabbit.twin import RabbitTwin
from pipeline.twin.interface import Law
from pipeline.twin.mujoco_twin import MujocoTwin
from pipeline.twin.step_fit import StepFit, Steps, by_name, fit_steps
from pipeline.twin.trials import Trace, Trial
from zdp_core import Region, System
from zdp_core.biped import INPUTS, OUTPUTS, Biped, gait_of
from zdp_core.step_map import StepMap

# The model lands where it was asked to, on time. Other steps are not its to predict.
_TRACKED_M, _ON_TIME_SHARE, _NOTICE_SHARE = 0.02, 0.1, 0.6
_REFITS, _KEPT_SHARE = 5, 0.9
_STEADY, _STEADY_WEIGHT, _RIDGE_STEPS = 0.08, 4, 15.0
_EXPLORING_GAINS = (0.95, 1.0, 1.0, 1.35, 1.5, 0.35)


class Rabbit(FittedRobot):
    config_class = RabbitConfig
    config: RabbitConfig

    def system(self) -> System:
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
            plan.free_change_m,
        )

    @property
    def controller(self) -> Settings:
        return Settings.of(self.config)

    def twin(self) -> MujocoTwin:
        return RabbitTwin(self.config, self.controller)

    def twin_for(self, manifest: dict[str, Any]) -> MujocoTwin:
        """The controller needs the trim, which comes from the fit."""
        return self.calibrated(None).twin()

    def smaller_region(self) -> dict[str, Any]:
        return {"plan.velocity_m_s": round(0.8 * self.config.plan.velocity_m_s, 2)}

    def exploration(self, twin: MujocoTwin) -> tuple[Law, Sequence[Trial]]:
        """The command is no input of the map, so changing it varies the foothold with no dither."""
        trials = twin.standard.exploring(self.config.map.trials, dither=())
        return twin.law_of(Clipped(*_EXPLORING_GAINS)), trials

    def steps_of(self, twin: MujocoTwin, trace: Trace) -> Steps:
        """The steps that began and ended where they were asked to, and that no push disturbed."""
        ends, (foothold, *z) = trace.steps, INPUTS
        tracked = np.abs(ends.eta - ends.reached_eta)[:, 0] < _TRACKED_M
        on_time = np.abs(np.diff(ends.time_s) / twin.step_s - 1) < _ON_TIME_SHARE
        # A foothold that was asked for late is reached only in part, by a foot that still moves.
        calm = trace.undisturbed(_NOTICE_SHARE * twin.step_s, commands_move_z=False)
        before = by_name([foothold], ends.eta[:-1]), by_name(z, ends.z[:-1, :3])
        after = by_name(OUTPUTS, np.column_stack([ends.z[1:, :3], trace.speeds_m_s]))
        return Steps(*before, {}, after).picked(tracked[:-1] & tracked[1:] & on_time & calm)

    def fit(self, steps: Steps) -> StepFit:
        """Fit again and again, to the steps that the last fit explains best.

        A foot that skids makes a step that no smooth map follows, and would pull the gaits off.
        """
        fit = fit_steps(steps, MAP_DEGREE, _RIDGE_STEPS, keep_offset=True)
        # A step that ends as it began belongs to a gait. Those decide the speed, and count more.
        change = np.abs([steps.after[name] - value for name, value in steps.z.items()])
        counts = np.where(change.sum(axis=(0, 1)) < _STEADY, _STEADY_WEIGHT, 1)
        for _ in range(_REFITS):
            predicted = fit.map({**steps.eta, **steps.z})
            miss = np.abs(predicted["velocity"] - steps.after["velocity"])[0]
            explained = miss <= np.quantile(miss, _KEPT_SHARE)
            kept = np.repeat(np.arange(steps.size), counts * explained)
            fit = fit_steps(steps.picked(kept), MAP_DEGREE, _RIDGE_STEPS, keep_offset=True)
        return fit

    def map_keys(self, twin: MujocoTwin, fit: StepFit) -> dict[str, Any]:
        keys = {"terms": fit.map.rows(), "centres": fit.map.centres, "trim": gait_of(fit.map, 0.0)}
        return {key: np.array(values).round(6).tolist() for key, values in keys.items()}


ROBOT = Rabbit
