"""The four figures by which laws are compared: survival, settling, the far goal, and parking."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.twin.flight import Outcome
from pipeline.twin.trial import Trial

_DROP_POSITION_M = 2.0
_DROP_VELOCITY_M_S = 1.0
_Z_95 = 1.959964


def drops(count: int, seed: int = 0, first: int = 0) -> list[Trial]:
    """5 s from within 2 m and 1 m/s on each axis. Drop i depends on (seed, i) alone."""
    trials = []
    for index in range(first, first + count):
        rng = np.random.default_rng([seed, index])
        x, y = rng.uniform(-_DROP_POSITION_M, _DROP_POSITION_M, 2).tolist()
        vx, vy = rng.uniform(-_DROP_VELOCITY_M_S, _DROP_VELOCITY_M_S, 2).tolist()
        trials.append(Trial(5.0, (x, y), (vx, vy), seed=int(rng.integers(2**31))))
    return trials


def goal_trials(distance_m: float, directions: int, duration_s: float) -> list[Trial]:
    """From rest at the origin, toward goals spread evenly round a circle, the first along +x."""
    angles = np.linspace(0.0, math.tau, directions, endpoint=False)
    return [
        Trial(duration_s, goals=((0.0, distance_m * x, distance_m * y),), seed=index)
        for index, (x, y) in enumerate(zip(np.cos(angles), np.sin(angles), strict=True))
    ]


def settling_trials(directions: int = 8) -> list[Trial]:
    """A goal 2 m away, watched for 12 s."""
    return goal_trials(2.0, directions, 12.0)


def far_trials(directions: int = 8) -> list[Trial]:
    """A goal 10 m away, watched for 12 s."""
    return goal_trials(10.0, directions, 12.0)


def parking_trials(directions: int = 4) -> list[Trial]:
    """A goal 0.5 m away, watched for 12 s."""
    return goal_trials(0.5, directions, 12.0)


@dataclass(frozen=True)
class Survival:
    """How many of some trials ended upright."""

    survived: int
    total: int

    @property
    def share(self) -> float:
        return self.survived / self.total

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95 % interval for the share."""
        spread = _Z_95**2 / self.total
        centre = (self.share + spread / 2) / (1 + spread)
        half = math.sqrt(spread * (self.share * (1 - self.share) + spread / 4)) / (1 + spread)
        return max(centre - half, 0.0), min(centre + half, 1.0)

    def __str__(self) -> str:
        low, high = self.interval
        return f"{100 * self.share:.1f} % ({100 * low:.1f} to {100 * high:.1f})"


def survival(outcomes: Sequence[Outcome]) -> Survival:
    return Survival(sum(outcome.upright for outcome in outcomes), len(outcomes))


def settling_s(outcomes: Sequence[Outcome]) -> float:
    """The worst settling time; infinite if any trial fell or never settled."""
    return max(outcome.settling_s for outcome in outcomes)


def parking_m(outcomes: Sequence[Outcome]) -> float:
    """The worst parking error; infinite if any trial fell."""
    return max(outcome.parking_m for outcome in outcomes)
