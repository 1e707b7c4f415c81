"""The certificate in words, and its set on the plane that the other maps use."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from pipeline.pages import drawing, page
from pipeline.pages.page import Html
from pipeline.proof.certificate import Certificate
from pipeline.proof.records import as_claim
from pipeline.report.plane import Plane
from pipeline.report.run_results import NamedRun

_SIDE, _MARGIN = 301, 1.1


def proof_section(runs: Sequence[NamedRun]) -> list[Html]:
    parts = []
    for name, _, results in runs:
        if not (results.record and results.record.get("certificate")):
            continue
        certificate = Certificate.from_json(results.record["certificate"])
        parts += [page.subheading(name)] if len(runs) > 1 else []
        parts.append(page.table([], certificate.facts()))
        if certificate.claim:
            figure, (panel,) = drawing.panels(1, 1, 4.0)
            keys = _draw(panel, Plane.of(results.problem.system), certificate)
            figure.legend(handles=keys, loc="outside lower center", ncols=2)
            caption = "Every other coordinate is zero. The dashed line is the trained region."
            parts.append(drawing.embed(figure, "The set of the certificate", caption))
    return parts


def _draw(panel: Axes, plane: Plane, certificate: Certificate) -> list[Patch]:
    """The set and the balls, each over the one before it."""
    assert certificate.claim is not None
    claim, region = as_claim(certificate.claim), plane.system.region
    layers = {"proved set" if certificate else "set, not proved": (claim, "#c3cbd4")}
    if certificate.disturbed:
        disturbed = as_claim(certificate.disturbed)
        if not disturbed.extends(claim):
            layers["set with model error"] = disturbed, "#8d99a6"
        layers["reached with model error"] = replace(disturbed, level=disturbed.floor), drawing.BLUE
    layers["reached with no error"] = replace(claim, level=claim.floor), drawing.ORANGE
    widths = np.max([each.bounds.half_widths for each, _ in layers.values()], axis=0)
    reach = _MARGIN * (widths[: region.size] / region.half_widths).max()
    states = np.hstack(plane.grid(_SIDE, reach))[:, : claim.bounds.size].astype(float)
    inside = [each.contains(states) for each, _ in layers.values()]
    top = np.max([depth * each for depth, each in enumerate(inside, 1)], axis=0)
    colours = ListedColormap(["#ffffff", *(colour for _, colour in layers.values())])
    style = {"cmap": colours, "vmin": -0.5, "vmax": len(layers) + 0.5, "interpolation": "none"}
    plane.draw(panel, top.reshape(_SIDE, _SIDE), float(reach), **style)
    plane.outline(panel)
    return [Patch(facecolor=colour, label=label) for label, (_, colour) in layers.items()]
