"""The metrics that controllers are compared by: drops, pushes, settling, a far goal, parking."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pipeline.robots.archer.config.twin import TwinConfig
from pipeline.robots.archer.twin.flight import Outcome, fly
from pipeline.robots.archer.twin.model import build_model
from pipeline.robots.archer.twin.trial import DROP_HEIGHT_M, Ground, Push, Trial
from pipeline.twin.comparison import TEST_SEED
from pipeline.twin.scenario import Figures, Survival, json_value, seconds_text, survival
from robot import archer
from robot.controller import ControllerSettings, Law

PUSH_N_S = 3.0
FULL_HEIGHT_AFTER_S = 4.0
_DROP_POSITION_M = 2.0
# The torque limit of the lab's simulator.
_STRONG_LIMIT_NM = 1.6


def drops(count: int, seed: int = 0, first: int = 0, speed_m_s: float = 1.0) -> list[Trial]:
    """5 s from within 2 m and this speed on each axis. Drop i depends on (seed, i) alone."""
    trials = []
    for index in range(first, first + count):
        rng = np.random.default_rng([seed, index])
        x, y = rng.uniform(-_DROP_POSITION_M, _DROP_POSITION_M, 2).tolist()
        vx, vy = rng.uniform(-speed_m_s, speed_m_s, 2).tolist()
        trials.append(Trial(5.0, (x, y), (vx, vy), seed=int(rng.integers(2**31))))
    return trials


def drops_land_within(speed_m_s: float) -> tuple[float, float]:
    """The distance and the speed, on each axis, at which such `drops` first touch down."""
    fall_m = DROP_HEIGHT_M - archer.LEG_LENGTH_M - archer.FOOT_RADIUS_M
    return _DROP_POSITION_M + speed_m_s * math.sqrt(2 * fall_m / archer.GRAVITY_M_S2), speed_m_s


def pushed_trials(
    count: int, seed: int, push_n_s: float = PUSH_N_S, mixed: bool = False
) -> list[Trial]:
    """A goal 3 m away, and 0.3 to 2 s later a push from behind, of 2/3 to 1 times `push_n_s`.

    The goal comes once the hops are near their full height. With `mixed`, every other trial has it
    from the start, while the hops are low. Trial i depends on (seed, i) alone.
    """
    trials = []
    for index in range(count):
        rng = np.random.default_rng([seed, index, 6])
        heading, off_axis, share, goal_s, delay_s = rng.uniform(
            (0.0, -1.0, 2 / 3, 2.0, 0.3), (math.tau, 1.0, 1.0, 2.7, 2.0)
        ).tolist()
        goal_s *= not (mixed and index % 2)
        goal, impulse = cmath.rect(3.0, heading), cmath.rect(share * push_n_s, heading + off_axis)
        goals = ((0.0, 0.0, 0.0), (goal_s, goal.real, goal.imag))
        push = Push(goal_s + delay_s, (impulse.real, impulse.imag))
        trials.append(
            Trial(
                9.0 if goal_s else 7.0, goals=goals, pushes=(push,), seed=int(rng.integers(2**31))
            )
        )
    return trials


def at_full_height(trials: Sequence[Trial]) -> list[Trial]:
    """The same trials with their goal set only after 4 s, once the hops have their full height."""
    return [
        replace(trial, goals=((0.0, 0.0, 0.0), (FULL_HEIGHT_AFTER_S, *trial.goals[0][1:])))
        for trial in trials
    ]


def goal_trials(
    distance_m: float, directions: int, duration_s: float, first_rad: float = 0.0
) -> list[Trial]:
    """From rest at the origin, toward goals spread evenly round a circle from this angle."""
    angles = first_rad + np.linspace(0.0, math.tau, directions, endpoint=False)
    return [
        Trial(duration_s, goals=((0.0, distance_m * x, distance_m * y),), seed=index)
        for index, (x, y) in enumerate(zip(np.cos(angles), np.sin(angles), strict=True))
    ]


def settling_trials(directions: int = 8, first_rad: float = 0.0) -> list[Trial]:
    """A goal 2 m away, watched for 12 s."""
    return goal_trials(2.0, directions, 12.0, first_rad)


def from_both_starts(directions: int = 8) -> list[Trial]:
    """`settling_trials`, and then the same at full hop height. Each has a seed of its own."""
    low = settling_trials(directions)
    return low + [replace(each, seed=each.seed + directions) for each in at_full_height(low)]


def far_trials(directions: int = 8, first_rad: float = 0.0) -> list[Trial]:
    """A goal 10 m away, watched for 12 s."""
    return goal_trials(10.0, directions, 12.0, first_rad)


def parking_trials(directions: int = 4) -> list[Trial]:
    """A goal 0.5 m away, watched for 12 s."""
    return goal_trials(0.5, directions, 12.0)


def settling_s(outcomes: Sequence[Outcome]) -> float:
    """The worst time from the last goal to settling; infinite if any fell or never settled."""
    return max(outcome.settling_s - outcome.trial.goals[-1][0] for outcome in outcomes)


def parking_m(outcomes: Sequence[Outcome]) -> float:
    """The worst parking error; infinite if any trial fell."""
    return max(outcome.parking_m for outcome in outcomes)


@dataclass(frozen=True)
class HopFigures(Figures):
    """With the true state, but for parking, which has noise and the estimator."""

    compared_in = "survival, pushes and settling together"
    pushed: Survival
    strong_survival: Survival
    settling_s: float
    far: Survival
    parking_m: float
    limits_nm: tuple[float, float]

    def cells(self) -> dict[str, str]:
        parks = f"{100 * self.parking_m:.1f} cm" if math.isfinite(self.parking_m) else "falls"
        return {
            f"Survives at {self.limits_nm[0]} N m": str(self.survival),
            f"Survives at {self.limits_nm[1]} N m": str(self.strong_survival),
            "Survives a push": str(self.pushed),
            "Settles from 2 m": seconds_text(self.settling_s),
            "Upright at 10 m": f"{self.far.survived} of {self.far.total}",
            "Parks within": parks,
        }

    def as_json(self) -> dict[str, Any]:
        return {key: json_value(value) for key, value in vars(self).items() if key != "limits_nm"}

    def matches(self, other: Self) -> bool:
        bears_as_much = super().matches(other) and self.pushed.share >= other.pushed.share
        return bears_as_much and self.settling_s <= other.settling_s


def strong_limit_nm(twin: TwinConfig) -> float:
    """The lab's simulator's limit, or all that the model's motors give if that is less."""
    return min(_STRONG_LIMIT_NM, round(build_model(twin, Ground()).weakest_wheel.size, 6))


def figures_of(
    twin: TwinConfig,
    settings: ControllerSettings,
    law: Law,
    falls: Sequence[Trial],
    directions: int,
) -> HopFigures:
    """There are two pushed trials for every three drops."""
    pushed = pushed_trials(-(-2 * len(falls) // 3), TEST_SEED)
    strong_nm = strong_limit_nm(twin)
    strong_twin = twin.model_copy(update={"torque_limit_nm": strong_nm})
    strong_settings = replace(settings, torque_limit_nm=strong_nm)
    to_goals = fly(twin, settings, law, settling_trials(directions) + far_trials(directions))
    parked = fly(twin, settings, law, parking_trials(min(directions, 4)), estimator=True)
    return HopFigures(
        survival=survival(fly(twin, settings, law, falls)),
        pushed=survival(fly(twin, settings, law, pushed)),
        strong_survival=survival(fly(strong_twin, strong_settings, law, falls)),
        settling_s=settling_s(to_goals[:directions]),
        far=survival(to_goals[directions:]),
        parking_m=parking_m(parked),
        limits_nm=(settings.torque_limit_nm, strong_nm),
    )
