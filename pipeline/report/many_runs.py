"""The tables that compare any number of runs, a row for each."""

from collections.abc import Sequence

from pipeline.gates.headline import figure_text, headline_gates, title_of
from pipeline.pages import page
from pipeline.pages.page import Content, Html
from pipeline.report.meanings import MEANINGS
from pipeline.report.run_results import NamedRun
from pipeline.report.verdict import in_order, settings_of, verdict_of


def _gates_of(run: NamedRun) -> dict[str, dict]:
    return {gate["name"]: gate for gate in (run.results.record or {}).get("gates", ())}


def overview_section(runs: Sequence[NamedRun]) -> list[Html]:
    """The keys that were given different values, each verdict, and the headline figures."""
    given = [settings_of(run.results, as_given=True) for run in runs]
    every_key = dict.fromkeys(key for each in given for key in each)
    keys = [key for key in every_key if len({each.get(key) for each in given}) > 1]
    names = headline_gates([gate for run in runs for gate in _gates_of(run).values()])
    rows: list[list[Content]] = []
    for run, settings in zip(runs, given, strict=True):
        (headline, _, tone), gates = verdict_of(run.results), _gates_of(run)
        refusing = ", ".join(name for name, gate in gates.items() if not gate["passed"])
        verdict = page.marked(f"{headline} by {refusing}" if refusing else headline, tone)
        values = [settings.get(key, "unset") for key in keys]
        rows.append([run.name, *values, *(figure_text(gates.get(n)) for n in names), verdict])
    text = (
        "A gate stops once its verdict is clear, so a fraction may rest on a few dozen trials. "
        "For the plots of one run or two, give only those to `zdp report`."
    )
    return [page.table(["", *keys, *map(title_of, names), "Verdict"], rows), page.paragraph(text)]


def gates_section(runs: Sequence[NamedRun]) -> list[Html]:
    def cell(gate: dict | None) -> Content:
        if gate is None:
            return "-"
        text = page.number(gate["value"], gate["unit"])
        limit = f"{gate['comparison']} {gate['limit']:g}"
        return text if gate["passed"] else page.marked(f"{text}, not {limit}", "bad")

    gated = [_gates_of(run) for run in runs]
    rows = [
        [page.explained(name, MEANINGS.get(name, "")), *(cell(each.get(name)) for each in gated)]
        for name in in_order([gate for each in gated for gate in each.values()])
    ]
    return [page.table(["Gate", *(run.name for run in runs)], rows)] if rows else []


def locations_section(runs: Sequence[NamedRun]) -> list[Html]:
    rows = [(name, results.location, " ".join(results.notes)) for name, _, results in runs]
    return [page.table([], rows)]
