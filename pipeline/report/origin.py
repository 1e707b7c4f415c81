"""What a retraining changed: its parent and its logs, the twin, the model and the gates."""

from collections.abc import Sequence

from pipeline.pages import page
from pipeline.pages.page import Html
from pipeline.report.run_results import NamedRun
from pipeline.runs.changes import changes_tables


def changes_section(runs: Sequence[NamedRun]) -> list[Html]:
    parts = []
    for name, _, results in runs:
        if not (origin := results.origin):
            continue
        parts += [page.subheading(name)] if len(runs) > 1 else []
        parent = f"{origin.parent.location}, step {origin.parent.step}"
        sources = [("Parent", parent, origin.parent.policy_sha256)]
        sources += [("Log", log.path, log.sha256) for log in origin.logs]
        parts.append(page.table(["", "Where it was", "SHA-256"], sources))
        model, gates = changes_tables(results.changes or {"model": [], "gates": []})
        parts += [page.table(gates[0], gates[1:])] if gates[1:] else []
        if fit := origin.twin_fit:
            parts.append(page.paragraph(fit.summary()))
            parts += [page.table(header, rows) for header, *rows in fit.tables()]
        if model[1:]:
            parts.append(page.folded("Every change to the model", page.table(model[0], model[1:])))
    return parts
