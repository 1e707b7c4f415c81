"""Hand-designed baselines: naming their gains, and tuning them on a twin by CMA-ES.

A baseline is a frozen dataclass of positive gains. A policy is compared with the best ones found.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pipeline.pages.tables import markdown_table
from pipeline.twin.scenario import Survival, json_value, seconds_text
from robot.errors import BadInputError

# Both differ from the seed of the trials that controllers are later compared on.
SCREENING_SEED, FINAL_SEED = 1000, 1001
_GENERATION = 8

RunTasks = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""Applies a function to each argument, anywhere, and returns the results in order."""

Say = Callable[[str], None]


@dataclass(frozen=True)
class Score:
    """How one baseline did on some trials.

    Attributes:
        metrics: By its key in JSON, each metric's heading and value: a survival, or a time in s.
        loss: The one number that the search lowers.
    """

    law: Any
    metrics: Mapping[str, tuple[str, Survival | float]]
    loss: float

    @property
    def merits(self) -> tuple[float, ...]:
        """The metrics, such that more is better in each. A Pareto front is drawn in these."""
        return tuple(v.share if isinstance(v, Survival) else -v for _, v in self.metrics.values())

    def cells(self) -> dict[str, str]:
        pairs = self.metrics.values()
        return {head: str(v) if isinstance(v, Survival) else seconds_text(v) for head, v in pairs}

    def as_json(self) -> dict[str, Any]:
        return {key: json_value(value) for key, (_, value) in self.metrics.items()}


@dataclass(frozen=True)
class Family:
    """The baselines around `start`, which is a dataclass of positive gains.

    Attributes:
        spreads: For each gain, the fraction by which the first candidates differ from the start.
    """

    start: Any
    spreads: tuple[float, ...]

    def at(self, point: np.ndarray) -> Any:
        """The law that is so many spreads from the start."""
        numbers = astuple(self.start) * np.exp(np.multiply(self.spreads, point))
        return type(self.start)(*(float(f"{number:.3g}") for number in numbers))


@dataclass(frozen=True)
class Effort:
    """For each family, the numbers of candidates and of finalists, and of trials for each."""

    candidates: int = 40
    screening_drops: int = 24
    finalists: int = 4
    final_drops: int = 100


class Found(NamedTuple):
    """The result of a search, for JSON and for people."""

    records: list[dict[str, Any]]
    markdown: str


def name_of(family: str, law: Any) -> str:
    """The baseline as `--law` takes it, such as raibert:0.5,0.14."""
    return f"{family}:{','.join(f'{gain:g}' for gain in astuple(law))}"


def parse_gains(name: str, families: Mapping[str, Any]) -> Any:
    """Undo `name_of`. Returns None for text that does not begin with a family and a colon.

    `families` has a member of each. Gains that are left off the end keep that member's values, and
    a gain may be infinite only if that member's is.
    """
    family, colon, text = name.partition(":")
    if not colon or family not in families:
        return None
    usual = asdict(families[family])
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    gains = dict(zip(usual, numbers, strict=False))
    if not 0 < len(numbers) <= len(usual) or not all(gain > 0 for gain in numbers):
        raise BadInputError(f"{name!r} needs positive numbers: {family}:{','.join(usual)}")
    if infinite := [key for key, gain in gains.items() if usual[key] < gain == math.inf]:
        raise BadInputError(f"in {name!r}, {infinite[0]} must be finite")
    return replace(families[family], **gains)


def tune(
    families: Mapping[str, Family],
    screen: Callable[[Any], Score],
    final: Callable[[Any], Score],
    effort: Effort,
    run: RunTasks,
    say: Say,
    rank: Callable[[Any], Any] = lambda score: score.loss,
) -> Found:
    """Evolve each family under `screen`, and then score its finalists afresh by `final`.

    Both score one baseline, and have to pickle, since `run` maps them over a list on any worker.
    Each family's finalists are listed in the order of `rank`.
    """
    records, rows = [], []
    for name, family in families.items():
        screened = evolve(family, partial(run, screen), effort.candidates, SCREENING_SEED)
        laws = finalists(family, screened, effort.finalists)
        say(f"scoring {len(laws)} finalists on fresh trials")
        scores = sorted(run(final, laws), key=rank)
        for each in scores:
            law, on_front = name_of(name, each.law), each in front(scores)
            records.append({"law": law, **each.as_json(), "on_front": on_front})
            cells = {"Controller": f"`{law}`", **each.cells()}
            rows.append(cells | {"Pareto-optimal in its family": "yes" if on_front else "no"})
    return Found(records, markdown_table([*rows[0]], [[*row.values()] for row in rows]))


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


def beats(one: Score, other: Score) -> bool:
    """At least as good in every merit, and better in one."""
    pairs = zip(one.merits, other.merits, strict=True)
    return one.merits != other.merits and all(mine >= theirs for mine, theirs in pairs)


def front(scores: Sequence[Score]) -> list[Score]:
    """The laws with finite merits that no other beats, by their first merit."""
    finite = [score for score in scores if all(map(math.isfinite, score.merits))]
    best = [score for score in finite if not any(beats(other, score) for other in finite)]
    return sorted(best, key=lambda score: score.merits, reverse=True)


def finalists(family: Family, scores: Sequence[Score], count: int) -> list[Any]:
    """The laws to score on fresh trials: the first few, the front, and the family's start."""
    leaders = [*scores[:count], *front(scores)]
    return [*dict.fromkeys([*(each.law for each in leaders), family.start])]
