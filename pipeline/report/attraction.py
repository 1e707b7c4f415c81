"""Regions of attraction on the model: the policy's beside saturated LQR's."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from pipeline.pages import drawing, page
from pipeline.pages.page import Html
from pipeline.report.measurements import ATTRACTION_REACH
from pipeline.report.plane import Plane
from pipeline.report.run_results import NamedRun

_KINDS = {
    "neither converges": "#ffffff",
    "the policy alone": drawing.BLUE,
    "saturated LQR alone": drawing.LQR_COLOUR,
    "both": "#c3cbd4",
}


def attraction_section(runs: Sequence[NamedRun]) -> list[Html]:
    cases = [
        (r, each) for r in runs if r.results.on_model for each in r.results.on_model.attraction
    ]
    if not cases:
        return []
    figure, axes = drawing.panels(len(cases) // 2, 2, 0.4 + 1.6 * len(cases))
    colours = {"cmap": ListedColormap(list(_KINDS.values())), "vmin": -0.5, "vmax": 3.5}
    rows = []
    for panel, (run, attraction) in zip(axes, cases, strict=True):
        plane = Plane.of(run.results.problem.system)
        kinds = attraction.policy + 2 * attraction.lqr
        plane.draw(panel, kinds, ATTRACTION_REACH, interpolation="none", **colours)
        plane.outline(panel)
        title = f"{run.name}, from " if len(runs) > 1 else "From "
        title += page.printable(attraction.start)
        panel.set_title(title)
        shares = [
            page.share(np.ravel(wins).tolist()) for wins in (attraction.policy, attraction.lqr)
        ]
        rows.append([title, *shares])
    keys = [Patch(facecolor=c, edgecolor=drawing.GREY, label=kind) for kind, c in _KINDS.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    caption = (
        "On the model that was trained on, with inputs clipped to their bounds and any other z "
        "at zero. Dashed: the trained region. A rollout fails if it leaves the states that the "
        "model covers, or has not converged in twice the gates' steps."
    )
    return [
        drawing.embed(figure, "Regions of attraction", caption),
        page.table(["Starts that converge", "Policy", "Saturated LQR"], rows),
    ]
