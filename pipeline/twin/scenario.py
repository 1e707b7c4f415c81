"""An experiment on a twin, the conditions that it runs under, and its result."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from robot.errors import BadInputError


class Outcome(Protocol):
    """What a twin gives for one trial. It may also have a `fall`, whose text says when and how."""

    @property
    def upright(self) -> bool:
        """Whether the robot stayed up."""

    def figures(self) -> dict[str, Any]:
        """The trial in a few JSON values."""


@dataclass(frozen=True)
class Scenario:
    """One named experiment of `zdp simulate`: a trial, and the test that it has to pass.

    Attributes:
        trial: Takes a seed, and returns a trial of the kind that the twin's `run` takes.
        judge: Takes the outcome of a trial with no fall. Returns whether it passed, and a short
            summary.
        hops: For an endurance scenario, the number of steps after which the trial ends.
    """

    trial: Callable[[int], Any]
    judge: Callable[[Any], tuple[bool, str]]
    hops: int | None = None


@dataclass(frozen=True)
class Verdict:
    """Whether a scenario was `passed`, and a `summary` that says how well, or how it failed."""

    passed: bool
    summary: str


@dataclass(frozen=True)
class Conditions:
    """The flags of `zdp simulate`, as a twin receives them.

    The gates use the defaults, but take `randomise` from `gates.twin.randomise`.

    Attributes:
        seed: Seeds the noise and every other random draw.
        exact: Control from the true state, with no sensor noise.
        randomise: Draw the robot's parameters at random for each trial.
        hops: The length of the endurance scenario, in steps.
        push_n_s: The largest push of that scenario, in N s. With None, the twin chooses.
        view: Show the trial in a window.
    """

    seed: int = 0
    exact: bool = False
    randomise: bool = False
    hops: int = 3000
    push_n_s: float | None = None
    view: bool = False

    def __post_init__(self) -> None:
        if not math.isfinite(self.push_n_s or 0):
            raise BadInputError(f"a push must be a finite number of N s, not {self.push_n_s}")

    def flags(self) -> set[str]:
        """The flags other than the seed that differ from their defaults, such as "push"."""
        given = {name for name, value in vars(self).items() if value != getattr(Conditions, name)}
        return {name.removesuffix("_n_s") for name in given - {"seed"}}
