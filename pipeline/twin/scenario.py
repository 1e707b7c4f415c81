"""An experiment on a twin, the conditions that it runs under, and its result."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from robot.errors import BadInputError


class Outcome(Protocol):
    """What a twin gives for one trial."""

    @property
    def upright(self) -> bool:
        """Whether the robot stayed up."""

    def figures(self) -> dict[str, Any]:
        """The trial in a few JSON values."""


@dataclass(frozen=True)
class Scenario:
    """One experiment.

    Attributes:
        trial: Makes the trial from a seed. A trial is whatever the twin's `run` takes.
        judge: From the outcome of a robot that stayed up, to whether it passed and a few words.
        hops: If set, the trial ends after this many whole steps.
    """

    trial: Callable[[int], Any]
    judge: Callable[[Any], tuple[bool, str]]
    hops: int | None = None


@dataclass(frozen=True)
class Verdict:
    """Whether a scenario was `passed`, and a `summary` with the figure that says how well."""

    passed: bool
    summary: str


@dataclass(frozen=True)
class Conditions:
    """What the flags of `zdp simulate` ask for. The gates use the defaults.

    Attributes:
        seed: Of all that is random in a scenario.
        exact: Control from the true state, and not from noisy sensors.
        randomise: Draw the robot's figures anew for each trial.
        hops: The length of the endurance scenario, in steps.
        push_n_s: Its largest push. With None, the robot chooses.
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
