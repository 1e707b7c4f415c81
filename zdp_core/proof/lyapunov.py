"""The form of the Lyapunov function, and a first guess at its matrices.

    V = |A_1 d| + |A_2 d|^2 + |A_3 d|^4,    d = the state less the goal of its commands

No quadratic serves: far from its goal a robot cruises, so V has to grow like the distance, and yet
fall while the robot brakes from a speed at which it still moves away.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

from zdp_core.goal import goals_of
from zdp_core.polynomial import Powers, powers_up_to
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.region import Region
from zdp_core.xla import compiled

POWERS = (1, 2, 4)
_GOAL_DEGREE, _GOAL_SAMPLES = 5, 256


@dataclass(frozen=True)
class Lyapunov:
    """Call it with states on the last axis, in NumPy or JAX.

    Attributes:
        matrices: A_k, one for each of `POWERS`. Their columns for commands are 0.
        commands: The places of the commands in the state.
        goal: The goal, as a polynomial in the commands: a state for each set of exponents.
    """

    matrices: Float[np.ndarray, "powers moving s"]
    commands: tuple[int, ...]
    goal: dict[Powers, Float[np.ndarray, " s"]]

    @property
    def moving(self) -> list[int]:
        """The places in the state of all but the commands."""
        return [i for i in range(self.matrices.shape[-1]) if i not in self.commands]

    def with_matrices(self, of_moving: np.ndarray) -> "Lyapunov":
        """With these columns for the `moving` places."""
        matrices = np.zeros_like(self.matrices)
        matrices[..., self.moving] = of_moving
        return replace(self, matrices=matrices)

    def __call__(self, state: Any) -> Any:
        return value_of(self.matrices, self.from_goal(state))

    def most_after(self, state: Any, error: Region) -> Any:
        """The most that V can be once an error within this region is added to z.

        With A_b as the columns of ball b, and r_b as its radius, no error e makes |A (d + e)|^2
        more than |A d|^2 + 2 sum(r_b |A_b' A d|) + the most that |A e|^2 can be.
        """
        if not error.half_widths.any():
            return self(state)
        difference, terms = self.from_goal(state), []
        owns = self._largest_squares(error.parts).tolist()
        for matrix, own, power in zip(self.matrices, owns, POWERS, strict=True):
            square = ((difference @ matrix.T) ** 2).sum(-1) + own
            for at, radius in error.parts:
                if radius:
                    pull = difference @ (matrix.T @ matrix[:, at])
                    square = square + 2 * (1 + 1e-9) * radius * _length(pull)
            terms.append(_raised(square, power))
        return sum(terms)

    def from_goal(self, state: Any) -> Any:
        """d, the state less the goal of its commands."""
        difference = state
        for powers, coefficient in self.goal.items():
            for command, power in zip(self.commands, powers, strict=True):
                coefficient = coefficient * state[..., command, None] ** power
            difference = difference - coefficient
        return difference

    def reach(self, level: float, region: Region) -> list[float]:
        """For each ball of the region, how far from the goal a state with V <= level can be."""

        def distance(gains: np.ndarray) -> float:
            farthest = np.min((2 * level) ** (1 / np.array(POWERS)) / gains)
            return scipy.optimize.brentq(lambda d: _least(gains, d) - level, 0, farthest, rtol=1e-9)

        gains = self._gains(region)
        return [
            (1 + 1e-6) * distance(gains[i]) if i in gains else 0.0 for i in range(len(region.balls))
        ]

    def level_within(self, region: Region) -> float:
        """A level at which no state is farther from the goal than this region reaches."""
        gains = self._gains(region)
        return (1 - 1e-4) * min(_least(gains[i], region.balls[i][1]) for i in gains)

    def level_around(self, region: Region) -> float:
        """A level that no state of this region exceeds."""
        commands = region.half_widths[list(self.commands)]
        goal = np.zeros(region.size)
        for powers, state in self.goal.items():
            goal += abs(state) * np.prod(commands**powers)
        parts = [(at, radius + float(np.linalg.norm(goal[at]))) for at, radius in region.parts]
        return _least(np.sqrt(self._largest_squares(parts)), 1.0)

    def stretch_to(self, away: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """For each d, the factor on it that gives V this level. By Newton's method, from above."""
        powers = np.array(POWERS)[:, None]
        norms = np.linalg.norm(away @ self.matrices.mT, axis=-1) + 1e-30
        factor = np.min(levels ** (1 / powers) / norms, axis=0)
        for _ in range(5):
            terms = (factor * norms) ** powers
            factor = factor * (1 - (terms.sum(axis=0) - levels) / (powers * terms).sum(axis=0))
        return factor

    def _largest_squares(self, parts: list[tuple[slice, float]]) -> Float[np.ndarray, " powers"]:
        """Within these balls, no |A d|^2 exceeds the sum of r_b r_c |A_b' A_c| over their pairs."""
        blocks = [radius * self.matrices[..., at] for at, radius in parts]
        norms = [np.linalg.norm(b.mT @ c, 2, axis=(1, 2)) for b in blocks for c in blocks]
        return (1 + 1e-9) * np.sum(norms, axis=0)

    def _gains(self, region: Region) -> dict[int, np.ndarray]:
        """By ball, but for commands: the least of each |A_k d| where d is 1 long in that ball."""
        moving = np.array(self.moving)
        inverses = np.linalg.inv(self.matrices[..., moving])
        rows = [(at.start <= moving) & (moving < at.stop) for at, _ in region.parts]
        return {
            i: 1 / np.linalg.norm(inverses[:, each], 2, axis=(1, 2))
            for i, each in enumerate(rows)
            if each.any()
        }


def _least(gains: np.ndarray, distance: float) -> float:
    return float(np.sum((distance * gains) ** np.array(POWERS)))


def value_of(matrices: Any, difference: Any) -> Any:
    squares = (((difference @ matrix.T) ** 2).sum(-1) for matrix in matrices)
    return sum(map(_raised, squares, POWERS))


def _raised(square: Any, power: int) -> Any:
    """No root is squared, since that has far looser bounds."""
    return square**0.5 if power == 1 else square ** (power // 2)


def _length(vectors: Any) -> Any:
    return abs(vectors[..., 0]) if vectors.shape[-1] == 1 else (vectors**2).sum(-1) ** 0.5


def first_guess(step: ClosedStep) -> Lyapunov:
    """From the cost to go of LQR's closed loop, with each coordinate in the region's units."""
    system, widths = step.system, step.region.half_widths
    lqr, actuated = system.lqr, len(system.actuated)
    moving = [i for i in range(len(widths)) if i not in step.commands]
    # From (eta, z) to (z, e), with no commands.
    slope = np.delete(lqr.slope, lqr.commands, axis=1)
    to_state = np.block([[0 * slope.T, np.eye(len(slope.T))], [np.eye(actuated), -slope]])
    linear = to_state @ lqr.about_goal(lqr.closed_loop) @ np.linalg.inv(to_state)
    places = [i for i in range(system.state_size) if i not in lqr.commands]
    own = [at for at, i in enumerate(places) if i in step.kept or i >= system.region.size]
    linear = linear[np.ix_(own, own)][: len(moving), : len(moving)] / np.sqrt(
        (1 + lqr.modes[0]) / 2
    )
    cost = scipy.linalg.solve_discrete_lyapunov(linear.T, np.diag(widths[moving] ** -2.0))
    root = scipy.linalg.cholesky(cost / np.trace(cost * widths[moving] ** 2))
    matrices = np.zeros((len(POWERS), len(moving), len(widths)))
    matrices[..., moving] = root * np.array([1.0, 0.3, 0.3])[:, None, None]
    return Lyapunov(matrices, step.commands, _goal_polynomial(step))


def _goal_polynomial(step: ClosedStep) -> dict[Powers, np.ndarray]:
    system, commands = step.system, list(step.commands)
    if not commands:
        return {}
    z = np.zeros((_GOAL_SAMPLES, step.starts.size), np.float32)
    fractions = np.cos(np.pi * np.random.default_rng(0).random((len(z), len(commands))))
    z[:, commands] = fractions * step.starts.half_widths[commands]
    goals = step.narrowed(np.asarray(compiled(goals_of, 0)(system, step.whole(z)), float))
    goals = np.pad(goals, [(0, 0), (0, step.region.size - z.shape[1])])
    powers = powers_up_to(_GOAL_DEGREE, len(commands))[1:]
    table = np.prod(z[:, None, commands].astype(float) ** np.array(powers), axis=-1)
    found = np.isfinite(goals).all(axis=1)
    return dict(zip(powers, np.linalg.lstsq(table[found], goals[found])[0], strict=True))
