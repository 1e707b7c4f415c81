"""How many trials a law survives, and the figures by which laws are compared."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from statistics import NormalDist
from typing import Any, ClassVar, Self

from pipeline.twin.scenario import Outcome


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


@dataclass(frozen=True)
class Figures:
    """One law's row in a comparison. A robot's subclass adds columns."""

    compared_in: ClassVar[str] = "survival"
    survival: Survival

    def cells(self) -> dict[str, str]:
        """By the column's heading."""
        return {"Survives": str(self.survival)}

    def as_json(self) -> dict[str, Any]:
        return {"survival": self.survival.as_json()}

    def matches(self, other: Self) -> bool:
        """Whether this law is at least as good as the other."""
        return self.survival.share >= other.survival.share
