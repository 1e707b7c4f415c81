"""RABBIT's twin: how it falls, what it is asked to do, and its own gates and metrics."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import mujoco
import numpy as np

from pipeline.gates.verdict import Advice, Gate, failed
from pipeline.robots.rabbit import model
from pipeline.robots.rabbit.baselines import HAND_DESIGNED, Placement
from pipeline.robots.rabbit.config import (
    FASTEST_M_S,
    SLOWEST_M_S,
    BodyConfig,
    PlanConfig,
    RabbitConfig,
)
from pipeline.robots.rabbit.controller import TICK_S, Settings, Walker
from pipeline.twin.interface import Law, TrialSet
from pipeline.twin.mujoco_twin import MujocoTwin
from pipeline.twin.physics import Plant
from pipeline.twin.scenario import Conditions
from pipeline.twin.standard_trials import StandardFigures
from pipeline.twin.trials import Trace, Trial
from zdp_core.biped import Biped

_LOWEST_HIP_M, _LOWEST_KNEE_M, _MOST_PITCH_RAD = 0.35, 0.02, 1.0
_HELD_M_S, _HOLD_S = np.linspace(SLOWEST_M_S, FASTEST_M_S, 7).tolist(), 6.0
_TIGHT = 0.85


@dataclass(frozen=True)
class WalkFigures(StandardFigures):
    push_at_speed_n_s: tuple[float, float]
    speed_error_m_s: float

    def cells(self) -> dict[str, str]:
        return super().cells() | {
            "Largest push at 1 m/s": "{:.1f} N s (least {:g})".format(*self.push_at_speed_n_s),
            "Speed error": f"{self.speed_error_m_s:.3f} m/s".replace("inf m/s", "falls"),
        }

    def matches(self, other: Self) -> bool:
        return super().matches(other) and self.push_at_speed_n_s[0] >= other.push_at_speed_n_s[0]


class RabbitTwin(MujocoTwin):
    system_class, hand_designed, usual_baseline = Biped, HAND_DESIGNED, "clipped"
    tick_s, torso, push_n_s = TICK_S, "torso", 15.0
    command_name, command_unit = "Walking speed", "m/s"
    command_range, tolerance, settling_s = (SLOWEST_M_S, FASTEST_M_S), 0.05, 3.0
    crossing = (0.6, 5.0)

    def __init__(self, config: RabbitConfig, settings: Settings) -> None:
        self.config, self.settings, body = config, settings, config.body
        self.step_s, self.spread = settings.step_s, body.spread
        self.noise = dict.fromkeys(model.JOINTS, (body.angle_noise_rad, body.rate_noise_rad_s))

    def spec(self) -> mujoco.MjSpec:
        standing = model.Linkage(self.settings.torso_kg).standing(self.settings.height_m)
        return model.build_spec(self.config.body, standing)

    def controller(self, count: int) -> Walker:
        return Walker(self.settings, count)

    def fallen(self, plant: Plant) -> dict[str, np.ndarray]:
        """Heights are measured from the lower foot, which stands for the ground."""
        knees_m, feet_m = model.leg_heights_m(plant.qpos)
        ground_m, (hip_m, pitch_rad) = feet_m.min(axis=1), plant.qpos[:, 1:3].T
        return {
            f"the hip sank below {_LOWEST_HIP_M} m": hip_m - ground_m <= _LOWEST_HIP_M,
            "a knee touched the ground": knees_m.min(axis=1) - ground_m <= _LOWEST_KNEE_M,
            f"the torso tilted by {_MOST_PITCH_RAD:g} rad": np.abs(pitch_rad) >= _MOST_PITCH_RAD,
        }

    def tracked(self, trace: Trace) -> np.ndarray:
        return trace.speeds_m_s

    def law_of(self, baseline: Placement) -> Law:
        return baseline.law(self.settings)

    def gate_trials(self) -> list[Trial]:
        seed = self.config.seeded_gates.seed
        return _holding(seed) + self.standard.changes(3, np.random.default_rng(seed).random(), seed)

    def gates(self, outcomes: Sequence[Trace]) -> list[Gate]:
        limits, count = self.config.gates.twin, len(_HELD_M_S)
        error_m_s, changes = _speed_error_m_s(outcomes[:count]), outcomes[count:]
        time_s = max(map(self.standard.reaching_s, changes))
        held, changed = f"worst step at {count} speeds", f"worst of {len(changes)} new commands"
        return [
            Gate("twin_speed_error", error_m_s, "<=", limits.max_speed_error_m_s, "m/s", held),
            Gate("twin_settling", time_s, "<=", limits.max_settling_s, "s", changed),
        ]

    def advice(self, gates: Sequence[Gate], survives: Callable[[TrialSet], bool]) -> list[Advice]:
        config, usual = self.config, PlanConfig()
        bounds = ("reach_m", "step_length_m", "swing_speed_m_s")
        tight = [key for key in bounds if getattr(config.plan, key) < _TIGHT * getattr(usual, key)]
        if tight:
            cause = "The plan's bounds are too tight for the steps that would catch the robot."
            return [Advice(cause, {f"plan.{key}": getattr(usual, key) for key in tight})]
        if bearable := self._for_pushes(config.seeded_gates, gates, survives):
            return bearable
        if failed(gates) == ["twin_settling"] and config.plan.free_change_m:
            cause = "The policy changes its speed too cautiously."
            bolder_m = min(max(1.5 * config.plan.free_change_m, usual.free_change_m), 0.6)
            return [Advice(cause, {"plan.free_change_m": round(bolder_m, 3)})]
        if failed(gates) == ["twin_speed_error"]:
            cause = "The step map is probably too rough a fit to the twin."
            return [Advice(cause, {"map.trials": min(3 * config.map.trials, 10_000)})]
        body, rabbit = config.body, BodyConfig()
        needed_nm = rabbit.torque_limit_nm * max(body.torso_kg / rabbit.torso_kg, 1)
        if body.torque_limit_nm < needed_nm:
            cause = (
                "The motors are probably too weak for the fastest commands, and tighter bounds on "
                f"the steps do not help. This body needs about {needed_nm:.0f} N m."
            )
            return [Advice(cause)]
        return super().advice(gates, survives)

    def as_gated(self, manifest: dict[str, Any]) -> Self:
        stored = manifest["controller"]
        return type(self)(self.config, Settings(**stored | {"trim": tuple(stored["trim"])}))

    def figures(self, law: Law, drops: Sequence[Trial], directions: int) -> WalkFigures:
        run = partial(self.run, law, conditions=Conditions())
        return WalkFigures(
            **vars(super().figures(law, drops, directions)),
            push_at_speed_n_s=self.standard.largest_push_n_s(run, FASTEST_M_S, directions),
            speed_error_m_s=_speed_error_m_s(run(_holding(0))),
        )

    def details(self) -> dict[str, Any]:
        return {"controller": self.settings.to_dict()}


def _holding(seed: int) -> list[Trial]:
    return [Trial(_HOLD_S, ((0.0, speed),), seed=seed) for speed in _HELD_M_S]


def _speed_error_m_s(traces: Sequence[Trace]) -> float:
    """The largest error of any one step in the second half of the `_holding` trials."""
    if not all(trace.upright and len(trace.speeds_m_s) for trace in traces):
        return math.inf
    errors = (each.speeds_m_s - each.trial.commands[0][1] for each in traces)
    return float(max(np.abs(each[len(each) // 2 :]).max() for each in errors))
