"""The settings of iLQR, and its results."""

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
    """Every first guess, even one that only brakes, leaves the states that the model covers."""
    NON_FINITE = 5
    """A state, cost or derivative is NaN or infinite."""


@dataclass(frozen=True)
class SolverOptions:
    """Settings of `solve`.

    The defaults are for direct calls: the paper's horizon and the exact derivative. A training run
    takes every setting from the `[solver]` table of its config instead.

    Attributes:
        horizon: N, the number of steps in a plan.
        max_iterations: The limit for each sample. First guesses and rejected steps count too.
        tolerance: A plan is solved when the next iteration would change no input by more than this,
            in the input's units, and the cost by no more than the fraction `tolerance / 10`.
        gradient: How a plan is differentiated in its initial state. "exact" includes the second
            derivatives of the dynamics and the bounds. "feedback" leaves them out: it is iLQR's own
            feedback gain, as in the paper, and is exact only where both are linear.
        lanes: How many samples are iterated at once. When one is solved, the next takes its place,
            so a slow sample delays no other. Few lanes suit a CPU; on a GPU, use the batch size.
        tries: How many step lengths the line search rolls out at once. More than one pays where
            full steps often fail, as they do against a steep penalty.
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
    """A batch of plans over a horizon of N steps, for a system with n states and m inputs.

    Every number is finite. The first four fields can be differentiated once in the initial state,
    and the derivatives of an unsolved sample are zero.

    Attributes:
        first_input: u_0, of shape [batch, m].
        states: x_0 to x_N, of shape [batch, N + 1, n].
        inputs: u_0 to u_{N-1}, of shape [batch, N, m].
        cost: The running cost plus the terminal cost, of shape [batch].
        status: Each sample's `Status`. Only a plan with `Status.SOLVED` is optimal.
        iterations: How many iterations each sample took.
    """

    first_input: Float[Array, "batch m"]
    states: Float[Array, "batch horizon+1 n"]
    inputs: Float[Array, "batch horizon m"]
    cost: Float[Array, " batch"]
    status: Int[Array, " batch"]
    iterations: Int[Array, " batch"]
