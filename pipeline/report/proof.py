"""The certificate in words, and its set on the plane that the other maps use."""

from collections.abc import Sequence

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
            figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
            caption = "With any other z at zero. Dashed: the trained region."
            parts.append(drawing.embed(figure, "The set of the certificate", caption))
    return parts


def _draw(panel: Axes, plane: Plane, certificate: Certificate) -> list[Patch]:
    assert certificate.claim is not None
    claim, region = as_claim(certificate.claim), plane.system.region
    reach = _MARGIN * float((claim.bounds.half_widths[: region.size] / region.half_widths).max())
    states = np.hstack(plane.grid(_SIDE, reach))[:, : claim.bounds.size].astype(float)
    floors = {"reached with no error": (claim.floor, drawing.ORANGE)}
    if certificate.disturbed:
        wider = certificate.disturbed["floor"], drawing.BLUE
        floors = {"reached under the tolerable error": wider, **floors}
    layers = {
        "proved set" if certificate else "set, not proved": (claim.level, "#c3cbd4"),
        **floors,
    }
    depth = sum(claim.function(states) <= level for level, _ in layers.values())
    colours = ListedColormap(["#ffffff", *(colour for _, colour in layers.values())])
    cells = np.reshape(depth * claim.contains(states), (_SIDE, _SIDE))
    plane.draw(
        panel, cells, reach, cmap=colours, vmin=-0.5, vmax=len(layers) + 0.5, interpolation="none"
    )
    plane.outline(panel)
    return [Patch(facecolor=colour, label=label) for label, (_, colour) in layers.items()]
