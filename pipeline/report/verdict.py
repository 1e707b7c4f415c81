"""The top of a run's page: how it ended, and each gate. And at its foot, what was trained."""

import json
from collections.abc import Sequence
from typing import Any

from pipeline.config.tables import differences, flattened, without
from pipeline.gates.limits import loosened_text
from pipeline.gates.verdict import names_of_kind
from pipeline.pages import page
from pipeline.pages.page import Content, Html, Tone
from pipeline.report.meanings import MEANINGS
from pipeline.report.run_results import NamedRun, RunResults


def verdict_of(results: RunResults) -> tuple[str, str, Tone]:
    """A headline, a sentence and a tone."""
    record = results.record
    if record is None:
        return (
            "Not gated",
            "`zdp promote` runs the gates, and with --no-publish does nothing more.",
            "",
        )
    if not record["passed"]:
        failed = ", ".join(gate["name"] for gate in record["gates"] if not gate["passed"])
        return "Refused", f"It failed {failed}, and was not published.", "bad"
    passed = f"It passed all {len(record['gates'])} gates"
    if not (where := record.get("promoted")):
        return "Passed", f"{passed}, and has not been published.", ""
    target = f"version {where['version']} on channel {where['channel']} of {where['registry']}"
    return "Promoted", f"{passed}, and was published as {target}.", "good"


def verdicts(runs: Sequence[NamedRun]) -> list[Html]:
    parts = []
    for name, _, results in runs:
        headline, text, tone = verdict_of(results)
        notes = list(results.notes)
        gates = results.record["gates"] if results.record else []
        if gates and results.twin and not names_of_kind(gates, "twin"):
            notes.append("No gate ran the twin: this verdict holds for the model alone.")
        if results.record and (loosened := results.record.get("loosened")):
            notes.append(f"Its limits are looser than the channel's: {loosened_text(loosened)}.")
        if len(runs) > 1:
            headline, text = f"{name}: {headline.lower()}", f"{results.location}. {text}"
        parts.append(page.banner(headline, " ".join([text, *notes]), tone))
    return parts


def gates_section(runs: Sequence[NamedRun]) -> list[Html]:
    gated = {
        run.name: {gate["name"]: gate for gate in run.results.record["gates"]}
        for run in runs
        if run.results.record
    }
    names = in_order([gate for gates in gated.values() for gate in gates.values()])
    if not names:
        return []
    if len(runs) == 1:
        (gates,) = gated.values()
        rows = [[name, *_cells(gates[name]), _meaning(gates[name])] for name in names]
        return [page.table(["Gate", "Value", "Limit", "Verdict", "What it asks"], rows)]
    header = ["Gate", *(cell for name in gated for cell in (name, "Limit", "Verdict"))]
    rows = [
        [
            page.explained(name, MEANINGS.get(name, "")),
            *(cell for gates in gated.values() for cell in _cells(gates.get(name))),
        ]
        for name in names
    ]
    return [page.table(header, rows)]


def in_order(gates: Sequence[dict[str, Any]]) -> list[str]:
    """Their names, each once: first those on the twin, and last the checks of the file."""
    names, on_twin = [gate["name"] for gate in gates], names_of_kind(gates, "twin")
    known_first = dict.fromkeys([*(name for name in MEANINGS if name in names), *names])
    return sorted(known_first, key=lambda name: name not in on_twin)


def _meaning(gate: dict[str, Any]) -> Content:
    meaning = MEANINGS.get(gate["name"])
    return page.explained(meaning, gate["detail"]) if meaning else gate["detail"]


def _cells(gate: dict[str, Any] | None) -> list[Content]:
    if gate is None:
        return ["not run", "", ""]
    return [
        page.number(gate["value"], gate["unit"], digits=4),
        f"{gate['comparison']} {gate['limit']:g}",
        page.marked("pass", "good") if gate["passed"] else page.marked("FAIL", "bad"),
    ]


def differences_section(runs: Sequence[NamedRun]) -> list[Html]:
    if len(runs) < 2:
        return []
    rows = [
        [key, *pair] for key, pair in differences(*(settings_of(r.results) for r in runs)).items()
    ]
    if not rows:
        return [page.paragraph("The two configs are the same.")]
    return [page.table(["Config key", *(run.name for run in runs)], rows)]


def origin_section(runs: Sequence[NamedRun]) -> list[Html]:
    parts = []
    for name, _, results in runs:
        facts = [("Run", results.location), ("System", results.problem.system.name)]
        if policy := results.policy:
            facts += [("Step", str(policy.step)), ("SHA-256 of the file", policy.sha256)]
        parts += [page.subheading(name)] if len(runs) > 1 else []
        parts.append(page.table([], facts))
        parts += results.calibration
        parts.append(page.folded("The whole config", page.table([], settings_of(results).items())))
    return parts


def settings_of(results: RunResults, as_given: bool = False) -> dict[str, str]:
    """Each key's value: as it was trained with, or as given, before calibrating and deriving."""
    problem = results.problem
    tables = results.given if as_given else problem.config.as_tables()
    values = flattened(without(tables, problem.robot.unused_tables))
    return {key: json.dumps(value, ensure_ascii=False) for key, value in values.items()}
