"""Samples of the closed loop in a claim's set. They suggest claims, and can refute one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from zdp_core.proof.branch_and_bound import Boxes
from zdp_core.proof.claim import Claim
from zdp_core.proof.closed_loop import Advance, Advanced, ClosedStep
from zdp_core.region import Region

# Samples miss the extremes, and a box needs some room beside them.
ROOM = 1.04
_SAMPLES, SHARE_SAMPLES = 8192, 65_536
_MOST_SHRINKS = 400


class Counterexample(NamedTuple):
    """A state of the set, where it goes in one step, and the part of the claim that this breaks."""

    state: np.ndarray
    following: np.ndarray
    cause: str


@dataclass(frozen=True)
class Sampler:
    """The closed loop under one policy.

    Attributes:
        ball: The ball to reach, as a fraction of the trained region in each of its balls.
        hard: States at which earlier claims failed.
    """

    step: ClosedStep
    advance: Advance
    ball: float
    hard: tuple[np.ndarray, ...] = ()

    def without_error(self, states: np.ndarray) -> Advanced:
        """One step of the exact model from each state."""
        return self.advance(states, np.zeros((len(states), self.step.starts.size)))

    def draw(self, claim: Claim, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """States and errors. Many states are on the set's edge, and many near the goal."""
        rng, bounds, function = np.random.default_rng(seed), claim.bounds, claim.function
        widened = rng.choice([1.1, 2.0], (_SAMPLES, 1))
        states = bounds.limit(widened * uniform(bounds, _SAMPLES, rng))
        goals = _goals(claim, states)
        away = np.minimum(self.ball ** rng.uniform(-2, 1.2, (_SAMPLES, 1)), 1) * (states - goals)
        outside = np.arange(_SAMPLES)
        for _ in range(_MOST_SHRINKS):
            outside = outside[function(goals[outside] + away[outside]) > ROOM * claim.level]
            if not outside.size:
                break
            away[outside] *= 0.97
        states = bounds.limit(goals + away)
        if self.hard:
            near = np.resize(self.hard, (_SAMPLES // 16, bounds.size))
            blur = np.linspace(0, 0.02, len(near))[:, None] * uniform(bounds, len(near), rng)
            blur[: len(self.hard)] = 0
            states[: len(near)] = bounds.limit(near + blur)
        return states, _onto(claim.error, rng.normal(size=(_SAMPLES, claim.error.size)))

    def draw_by_level(self, claim: Claim, seed: int) -> np.ndarray:
        """States with V from below the floor up to the level, and most of them near the floor.

        Each ball has a scale of its own, since a floor's set may be far longer than it is wide.
        """
        rng, bounds, function = np.random.default_rng(seed), claim.bounds, claim.function
        count = _SAMPLES // 2
        states = uniform(bounds, count, rng)
        goals = _goals(claim, states)
        scales = [np.tile(30 ** -rng.random((count, 1)), size) for size, _ in bounds.balls]
        away = np.hstack(scales) * _onto(bounds, rng.normal(size=states.shape))
        away[:, function.commands] = 0
        lowest = 0.8 * claim.floor
        levels = lowest * (claim.level / lowest) ** (rng.random(count) ** 3)
        return bounds.limit(goals + function.stretch_to(away, levels)[:, None] * away)

    def counterexample(self, claim: Claim, states: np.ndarray) -> Counterexample | None:
        """One of these states that breaks the claim with no error, in the region if any is."""
        if not len(states):
            return None
        states = states[np.argsort(~self.step.region.contains(states), kind="stable")]
        advanced = self.without_error(states)
        causes, broken = zip(*claim.broken(states, *advanced).items(), strict=True)
        for at, cause in np.argwhere(np.transpose(broken))[:1]:
            return Counterexample(states[at], advanced.following[at], causes[cause])
        return None

    def region_states(self, count: int = SHARE_SAMPLES, widened: float = 1.0) -> np.ndarray:
        """Uniform in the trained region, on the manifold. Widened, they gather on its edge."""
        region = self.step.starts
        z = region.limit(widened * uniform(region, count, np.random.default_rng(0)))
        return np.pad(z, [(0, 0), (0, self.step.region.size - region.size)])

    def share_of(self, claim: Claim) -> float:
        """How much of the trained region the set holds."""
        return float(claim.contains(self.region_states()).mean())


def share_done(claim: Claim, left: Boxes) -> float:
    """About how much of the set lies in none of these boxes."""
    widths, rng = claim.bounds.half_widths, np.random.default_rng(0)
    whole = claim.contains(widths * rng.uniform(-1, 1, (_SAMPLES, len(widths)))).mean()
    volumes = ((left.upper - left.lower) / (2 * widths)).prod(axis=1)
    return max(1 - float(volumes @ claim.contains(left.middles)) / max(whole, 1 / _SAMPLES), 0.0)


def _goals(claim: Claim, states: np.ndarray) -> np.ndarray:
    goals, commands = states - claim.function.from_goal(states), claim.function.commands
    goals[:, commands] = states[:, commands]
    return goals


def _onto(region: Region, points: np.ndarray) -> np.ndarray:
    return points * region.half_widths / np.sqrt(points**2 @ region.same_ball)


def uniform(region: Region, count: int, rng: np.random.Generator) -> np.ndarray:
    lengths = [np.tile(rng.random((count, 1)) ** (1 / size), size) for size, _ in region.balls]
    return np.hstack(lengths) * _onto(region, rng.normal(size=(count, region.size)))
