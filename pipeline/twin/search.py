"""Tuning a hand-made law on a twin by CMA-ES, so that a policy is compared with its best."""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

_GENERATION = 8


class Scored(Protocol):
    """How one law did on some trials."""

    @property
    def law(self) -> Any:
        """A member of its family."""

    @property
    def merits(self) -> tuple[float, ...]:
        """The figures that a front is drawn in. More is better in each."""

    @property
    def loss(self) -> float:
        """The one figure that the search lowers."""


Score = TypeVar("Score", bound=Scored)


@dataclass(frozen=True)
class Family:
    """The laws around `start`, which is a dataclass of positive numbers.

    Attributes:
        spreads: For each number, the share by which the first laws differ from the start.
    """

    start: Any
    spreads: tuple[float, ...]

    def at(self, point: np.ndarray) -> Any:
        """The law that is so many spreads from the start."""
        numbers = astuple(self.start) * np.exp(np.multiply(self.spreads, point))
        return type(self.start)(*(float(f"{number:.3g}") for number in numbers))


@dataclass(frozen=True)
class Effort:
    """For each family: laws screened, trials of each kind, laws in the final, and their trials."""

    candidates: int = 40
    screening_drops: int = 24
    finalists: int = 4
    final_drops: int = 100


class Found(NamedTuple):
    """The result of a search, for JSON and for people."""

    records: list[dict[str, Any]]
    markdown: str


def evolve(
    family: Family, score: Callable[[list[Any]], list[Score]], candidates: int, seed: int
) -> list[Score]:
    """Score this many laws, a generation at a time. The one with the least loss comes first."""
    import cma

    rng = np.random.default_rng(seed)
    options: dict[str, Any] = {"popsize": _GENERATION, "verbose": -9, "seed": math.nan}
    options["randn"] = lambda *shape: rng.standard_normal(shape)
    strategy = cma.CMAEvolutionStrategy(np.zeros(len(family.spreads)), 1.0, options)
    scores: list[Score] = []
    while len(scores) < candidates:
        points = strategy.ask()[: candidates - len(scores)]
        generation = score([family.at(point) for point in points])
        scores += generation
        if len(points) == _GENERATION:
            strategy.tell(points, [each.loss for each in generation])
    return sorted(scores, key=lambda each: each.loss)


def beats(one: Scored, other: Scored) -> bool:
    """At least as good in every merit, and better in one."""
    pairs = zip(one.merits, other.merits, strict=True)
    return one.merits != other.merits and all(mine >= theirs for mine, theirs in pairs)


def front(scores: Sequence[Score]) -> list[Score]:
    """The laws with finite merits that no other beats, by their first merit."""
    finite = [score for score in scores if all(map(math.isfinite, score.merits))]
    best = [score for score in finite if not any(beats(other, score) for other in finite)]
    return sorted(best, key=lambda score: score.merits, reverse=True)


def finalists(family: Family, scores: Sequence[Scored], count: int) -> list[Any]:
    """The laws to score on fresh trials: the first few, the front, and the family's start."""
    leaders = [*scores[:count], *front(scores)]
    return [*dict.fromkeys([*(each.law for each in leaders), family.start])]
