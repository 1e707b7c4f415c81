"""What iLQR is told, and what it gives back."""

import enum
from dataclasses import dataclass
from typing import Literal, NamedTuple

from jaxtyping import Array, Float, Int


class Status(enum.IntEnum):
    """How one sample's solve ended."""

    SOLVED = 0
    ITERATION_LIMIT = 1
    """Still improving when the iterations ran out."""
    STALLED = 2
    """No step lowered the cost, however short and however damped."""
    EMPTY_BOUNDS = 3
    """At some knot of the plan, no input is admissible."""
    BEYOND_RECOVERY = 4
    """The first guess leaves the states that the model covers, and so does merely stopping."""
    NON_FINITE = 5
    """A state, cost or derivative is NaN or infinite."""


@dataclass(frozen=True)
class SolverOptions:
    """Settings of `solve`.

    A run passes them all from its `[solver]` table. The defaults are for direct calls: the paper's
    horizon and the true derivative, where that table has what trains ARCHER soonest.

    Attributes:
        horizon: The number of inputs in a plan.
        max_iterations: Each is `tries` rollouts and one backward pass, so guesses and rejected
            steps count too.
        tolerance: A plan is solved when no input would change by more than this, and the cost
            by no more than a tenth of this share.
        gradient: "exact" includes the curvature of dynamics and bounds. "feedback" is iLQR's own
            gain, as in the paper, which is exact only where both are linear.
        lanes: How many samples are worked on at once. A batch takes as many
            iterations as its samples need in sum, not as its worst one needs. Few lanes suit a
            CPU's cache; on a GPU, use the whole batch.
        tries: How many lengths of a step are rolled out at once. More than one pays where whole
            steps often fail, as they do against a steep penalty.
    """

    horizon: int = 25
    max_iterations: int = 30
    tolerance: float = 2e-4
    gradient: Literal["exact", "feedback"] = "exact"
    lanes: int = 32
    tries: int = 1

    def __post_init__(self) -> None:
        for name in ("horizon", "max_iterations", "tolerance", "lanes", "tries"):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be positive, not {getattr(self, name)}")
        if self.gradient not in ("exact", "feedback"):
            raise ValueError(f'gradient must be "exact" or "feedback", not {self.gradient!r}')


class Solution(NamedTuple):
    """A batch of plans. Every number is finite; an unsolved sample's derivatives are zero.

    States, inputs and cost can be differentiated once in the initial state.
    """

    first_input: Float[Array, "batch m"]
    states: Float[Array, "batch horizon+1 n"]
    inputs: Float[Array, "batch horizon m"]
    cost: Float[Array, " batch"]
    status: Int[Array, " batch"]
    iterations: Int[Array, " batch"]
