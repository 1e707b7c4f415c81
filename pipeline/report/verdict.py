"""The top of a run's page: how it ended, and each gate. And at its foot, what was trained."""

import json
from collections.abc import Sequence
from typing import Any

from pipeline.config.tables import differences, flattened, without
from pipeline.gates.limits import loosened_text
from pipeline.gates.verdict import names_of_kind
from pipeline.pages import page
from pipeline.pages.page import Content, Html, Tone
from pipeline.report.run_results import NamedRun, RunResults


def verdict_of(results: RunResults) -> tuple[str, str, Tone]:
    """A headline, a sentence and a tone."""
    record = results.record
    if record is None:
        return "Not gated", "`zdp promote` runs the gates.", ""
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
    names = list(dict.fromkeys(name for gates in gated.values() for name in gates))
    if not names:
        return []
    if len(runs) == 1:
        (gates,) = gated.values()
        rows = [[name, *_cells(gates[name]), gates[name]["detail"]] for name in names]
        return [page.table(["Gate", "Value", "Limit", "Verdict", ""], rows)]
    header = ["Gate", *(cell for name in gated for cell in (name, "Limit", "Verdict"))]
    rows = [
        [n, *(cell for gates in gated.values() for cell in _cells(gates.get(n)))] for n in names
    ]
    return [page.table(header, rows)]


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
        [key, *pair] for key, pair in differences(*(_settings(r.results) for r in runs)).items()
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
        parts.append(page.folded("The whole config", page.table([], _settings(results).items())))
    return parts


def _settings(results: RunResults) -> dict[str, str]:
    problem = results.problem
    values = flattened(without(problem.config.as_tables(), problem.robot.unused_tables))
    return {key: json.dumps(value, ensure_ascii=False) for key, value in values.items()}
