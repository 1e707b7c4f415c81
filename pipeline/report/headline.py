"""The top of a page: the robot moving, and the few figures that a lab chooses a policy by."""

from collections.abc import Sequence

from pipeline.gates.headline import figure_text, headline_gates, title_of
from pipeline.pages import page
from pipeline.pages.page import Content, Html
from pipeline.report.run_results import NamedRun


def at_a_glance(runs: Sequence[NamedRun]) -> list[Html]:
    return [*_animations(runs), *_figures(runs)]


def _animations(runs: Sequence[NamedRun]) -> list[Html]:
    caption = "{} on the twin, with sensor noise, in real time."
    return [
        page.picture(gif, f"{name} moving", caption.format(name), "gif")
        for name, _, results in runs
        if (gif := results.animation)
    ]


def _figures(runs: Sequence[NamedRun]) -> list[Html]:
    gated = {run.name: run.results.record["gates"] for run in runs if run.results.record}
    if not gated:
        return []
    names = headline_gates(next(iter(gated.values())))
    rival = runs[0].results.rival if len(runs) == 1 else None
    if rival:
        gated[f"Hand-made law ({rival.name})"] = [gate.to_dict() for gate in rival.gates]
    rows: list[list[Content]] = []
    for who, gates in gated.items():
        by_name = {gate["name"]: gate for gate in gates}
        cells = [(figure_text(by_name.get(n)), by_name.get(n, {}).get("detail", "")) for n in names]
        rows.append([who, *(page.big(*cell) if len(runs) == 1 else cell[0] for cell in cells)])
    parts = [page.table(["", *map(title_of, names)], rows)]
    if rival:
        where = ", but on the quick twin, which is less exact" if rival.on_quick_twin else ""
        text = (
            f"The hand-made law faces the first of the policy's own trials{where}. Its gains were "
            "tuned for the default robot, and `zdp twin search` tunes them for another."
        )
        parts.append(page.paragraph(text))
    return parts
