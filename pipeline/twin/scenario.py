"""Experiments on any twin: the conditions that they run under, and how their results are told."""

import math
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from statistics import NormalDist
from typing import Any, ClassVar, Protocol, Self

import numpy as np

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
        """Wilson's 95 % interval for the share. SciPy's takes most of a second to import."""
        z, fell = NormalDist().inv_cdf(0.975), self.total - self.survived
        spread = z * math.sqrt(self.survived * fell / self.total + z * z / 4)
        low, high = (
            (self.survived + z * z / 2 + s) / (self.total + z * z) for s in (-spread, spread)
        )
        return low if self.survived else 0.0, high if fell else 1.0

    def as_json(self) -> dict[str, Any]:
        return {**asdict(self), "share": self.share, "interval_95": self.interval}

    def __str__(self) -> str:
        low, high = self.interval
        return f"{100 * self.share:.1f} % ({100 * low:.1f} to {100 * high:.1f})"


def survival(outcomes: Iterable[Outcome]) -> Survival:
    upright = [bool(outcome.upright) for outcome in outcomes]
    return Survival(sum(upright), len(upright))


def seconds_text(value: float) -> str:
    return f"{value:.2f} s" if math.isfinite(value) else "fails"


def json_value(metric: Any) -> Any:
    """A survival, a number or some numbers. JSON has no infinity, so that becomes None."""
    if isinstance(metric, Survival):
        return metric.as_json()
    return metric if np.isfinite(metric).all() else None


@dataclass(frozen=True)
class Figures:
    """One controller's row in a comparison. A robot's subclass adds fields, and their columns."""

    compared_in: ClassVar[str] = "survival"
    survival: Survival

    def cells(self) -> dict[str, str]:
        """By the column's heading."""
        return {"Survives": str(self.survival)}

    def as_json(self) -> dict[str, Any]:
        return {"survival": self.survival.as_json()}

    def matches(self, other: Self) -> bool:
        """Whether this controller is at least as good as the other."""
        return self.survival.share >= other.survival.share
