"""What a certificate claims, and the margins that are positive wherever it holds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zdp_core.proof.arithmetic import margin
from zdp_core.proof.branch_and_bound import Graphs, Search
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.graph import Builder, Graph, Term
from zdp_core.proof.lyapunov import POWERS, Lyapunov
from zdp_core.proof.tracing import trace
from zdp_core.region import Region

BEYOND_THE_MODEL = "the model does not cover the step", "the input is beyond its bounds"
"""The causes of a failure that do not depend on V."""

_LEAST_WEIGHT = 0.5


@dataclass(frozen=True)
class Claim:
    """The set is all states within `bounds` that have V <= `level`.

    From each of them, and for any error of the next z within `error`: the model holds, the input is
    within its bounds, the next state is within `bounds`, and V' <= max(`rate` V, `floor`). Since
    `rate` < 1 and `floor` <= `level`, the set is never left, and V ends at or below `floor`.
    """

    function: Lyapunov
    bounds: Region
    level: float
    rate: float
    floor: float
    error: Region

    @property
    def is_disturbed(self) -> bool:
        return bool(self.error.half_widths.any())

    def with_error_scaled(self, factor: float) -> "Claim":
        return replace(self, error=self.error.scaled(factor))

    @property
    def ball(self) -> Region:
        """How far from the goal z can be, in each of its balls, once V is at most `floor`."""
        reach = self.function.reach(self.floor, self.error)
        return Region(tuple((n, r) for (n, _), r in zip(self.error.balls, reach, strict=True)))

    @property
    def moving_balls(self) -> dict[int, tuple[slice, float, float]]:
        """The place, radius and error of each ball of `bounds` that is not made of commands."""
        errors = [radius for _, radius in self.error.balls] + [0.0] * len(self.bounds.balls)
        return {
            i: (at, radius, errors[i])
            for i, (at, radius) in enumerate(self.bounds.parts)
            if set(range(at.start, at.stop)) - set(self.function.commands)
        }

    def inside(self, state: Any) -> list[Any]:
        """The state is in the set if none of these is negative."""
        balls = [1 - ((state[..., at] / r) ** 2).sum(-1) for at, r in self.bounds.parts]
        return [1 - self.function(state) / self.level, *balls]

    def contains(self, states: np.ndarray) -> np.ndarray:
        return np.min(self.inside(states), axis=0) >= 0

    def holds(self, region: Region) -> bool:
        """Whether the set holds every state of this region."""
        within = (region.half_widths <= self.bounds.half_widths).all()
        return bool(within and self.function.level_around(region) <= self.level)

    def extends(self, other: "Claim") -> bool:
        """Whether the other has no error, and differs from this in nothing else but its floor."""
        ours, theirs = self.function, other.function
        return (
            not other.is_disturbed
            and (self.bounds, self.level, self.rate) == (other.bounds, other.level, other.rate)
            and np.array_equal(ours.matrices, theirs.matrices)
            and (ours.commands, list(ours.goal)) == (theirs.commands, list(theirs.goal))
            and all(np.array_equal(state, theirs.goal[k]) for k, state in ours.goal.items())
        )

    def following_value(self, following: Any) -> Any:
        """The most that V' can be."""
        return self.function.most_after(following, self.error)

    def margins(self, state: Any, following: Any) -> tuple[list[Any], list[Any]]:
        """V falls if either of the first is positive. It stays in bounds if all the others are."""
        after = self.following_value(following)
        stays = [
            (1 - error / radius) * abs(1 - error / radius)
            - ((following[..., at] / radius) ** 2).sum(-1)
            for at, radius, error in self.moving_balls.values()
        ]
        return [self.rate * self.function(state) - after, self.floor - after], stays

    def broken(self, states: np.ndarray, *advanced: np.ndarray) -> dict[str, np.ndarray]:
        """For each part of the claim, the states of the set at which it fails."""
        following, room, covered = advanced
        with np.errstate(all="ignore"):
            falls, stays = self.margins(states, following)
            holds = {
                **dict(zip(BEYOND_THE_MODEL, (covered, (room >= 0).all(axis=1)), strict=True)),
                "the next state is outside the set": (np.min(stays, axis=0) >= 0)
                & (self.following_value(following) <= self.level),
                "V does not fall at the claimed rate": np.max(falls, axis=0) >= 0,
            }
        return {cause: self.contains(states) & ~held for cause, held in holds.items()}


def claim_as_json(claim: Claim, starts: Region | None = None) -> dict[str, Any]:
    """As a certificate stores it: with its `ball`, and `starts` if the set `holds` them."""
    function = claim.function
    return {
        "function": {
            "powers": list(POWERS),
            "matrices": function.matrices.tolist(),
            "commands": list(map(int, function.commands)),
            "goal": [{"exponents": list(k), "state": v.tolist()} for k, v in function.goal.items()],
        },
        "bounds": claim.bounds.as_json(),
        "level": claim.level,
        "rate": claim.rate,
        "floor": claim.floor,
        "error": claim.error.as_json(),
        "ball": claim.ball.as_json(),
        "holds": starts.as_json() if starts and claim.holds(starts) else None,
    }


def claim_from_json(record: dict[str, Any]) -> Claim:
    stored = record["function"]
    goal = {tuple(each["exponents"]): np.array(each["state"]) for each in stored["goal"]}
    function = Lyapunov(np.array(stored["matrices"]), tuple(stored["commands"]), goal)
    bounds, error = Region.from_json(record["bounds"]), Region.from_json(record["error"])
    return Claim(function, bounds, record["level"], record["rate"], record["floor"], error)


def search_for(step: ClosedStep, network: Graph, claim: Claim, disturbed: Claim) -> Search:
    """The search that would prove both. They differ only in `error` and `floor`."""
    builder = Builder(np.float64)
    state, following, room, covered = step.traced(builder)
    inside, (falls, _) = trace(claim.inside, state), trace(claim.margins, state, following)
    still_falls, stays = trace(disturbed.margins, state, following)
    admissible = [*room, margin(covered.item())]
    # A bound that is infinite, or a model that holds everywhere, asks for nothing.
    admissible = [each for each in admissible if isinstance(each, Term) or not each > 0]
    inside = [each.item() for each in inside]
    descent = inside + [each.item() for each in (*falls, *still_falls, *stays)]
    graphs = Graphs(*map(builder.graph, (inside, descent, descent + admissible)))
    widths = claim.bounds.half_widths, disturbed.error.half_widths
    return Search(graphs, network, len(step.system.actuated), *widths, step.region, _weights(step))


def _weights(step: ClosedStep) -> np.ndarray:
    """The network's bounds are loosest along the coordinates that move its output the most."""
    system = step.system
    slope = step.narrowed(system.lqr.slope) * step.starts.half_widths
    effects = np.linalg.norm(slope / system.output_region.half_widths[:, None], axis=0)
    fractions = np.maximum(effects / effects.max(initial=1e-30), _LEAST_WEIGHT)
    return np.pad(fractions, (0, step.region.size - len(fractions)), constant_values=1.0)
