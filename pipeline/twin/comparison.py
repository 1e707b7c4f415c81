"""Several controllers through the same drops and scenarios, and the result as Markdown or JSON."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from pipeline.pages.tables import literal, markdown_table
from pipeline.twin.interface import Law, Twin
from pipeline.twin.scenario import Conditions, Figures, Scenario, Verdict
from pipeline.twin.search import RunTasks

# Neither a search nor the gates draw their drops from this seed.
TEST_SEED = 2024

Laws = Mapping[str, Callable[[], Law]]
"""By name, functions that make laws. A compiled solver is made only where it is run."""


@dataclass(frozen=True)
class Record:
    """How one law did. `figures` is None if no drops were asked for."""

    name: str
    figures: Figures | None
    verdicts: dict[str, Verdict]


def compare(
    twin: Twin,
    laws: Laws,
    figures_only: Laws,
    scenarios: Mapping[str, Scenario],
    drops: int,
    directions: int,
    run: RunTasks,
) -> list[Record]:
    """One record for each law. Those in `figures_only` are spared the scenarios."""
    twin = twin.portable([scenario.trial(0) for scenario in scenarios.values()])
    everyone = {**laws, **(figures_only if drops else {})}
    jobs: dict[tuple[str, str | None], Callable[[], Any]] = {}
    for name, make in everyone.items() if drops else ():
        jobs[name, None] = partial(_figures, twin, make, drops, directions)
    for name, make in laws.items():
        jobs |= {(name, key): partial(_verdict, twin, make, s) for key, s in scenarios.items()}
    results: dict[str, dict[Any, Any]] = {name: {} for name in everyone}
    for (name, part), result in zip(jobs, run(operator.call, [*jobs.values()]), strict=True):
        results[name][part] = result
    return [Record(name, parts.pop(None, None), parts) for name, parts in results.items()]


def _figures(twin: Twin, make: Callable[[], Law], drops: int, directions: int) -> Figures:
    return twin.figures(make(), twin.drops(drops, TEST_SEED), directions)


def _verdict(twin: Twin, make: Callable[[], Law], scenario: Scenario) -> Verdict:
    return twin.play(make(), scenario, Conditions())[1]


def at_least_as_good(records: Sequence[Record]) -> list[str]:
    """The other laws that match or beat the first one."""
    first, *others = records
    return [
        other.name
        for other in others
        if first.figures and other.figures and other.figures.matches(first.figures)
    ]


def as_json(twin: Twin, records: Sequence[Record]) -> dict[str, Any]:
    laws = [
        {
            "name": record.name,
            "figures": record.figures and record.figures.as_json(),
            "scenarios": {name: asdict(each) for name, each in record.verdicts.items()},
        }
        for record in records
    ]
    return {**twin.details(), "laws": laws, "at_least_as_good": at_least_as_good(records)}


def as_markdown(twin: Twin, records: Sequence[Record]) -> str:
    first, parts = records[0], [literal(twin.caption())]
    if first.figures:
        count = first.figures.survival.total
        parts[0] += f" Survival is of {count} drops, with its 95 % interval."
        rows = [[literal(r.name), *r.figures.cells().values()] for r in records if r.figures]
        parts.append(markdown_table(["Controller", *first.figures.cells()], rows))
        if len(records) > 1:
            rivals = ", ".join(map(literal, at_least_as_good(records))) or "none"
            measure = first.figures.compared_in
            parts.append(f"At least as good as {literal(first.name)} in {measure}: {rivals}.")
    if first.verdicts:
        played = [record for record in records if record.verdicts]
        rows = [[name, *(_cell(r.verdicts[name]) for r in played)] for name in first.verdicts]
        parts.append(markdown_table(["Scenario", *(literal(r.name) for r in played)], rows))
    return "\n\n".join(parts).strip()


def _cell(verdict: Verdict) -> str:
    return literal(verdict.summary) if verdict.passed else f"**fails**: {literal(verdict.summary)}"
