"""The certificate in words, and its set on the plane that the other maps use."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from pipeline.gates.proof.certificate import Certificate
from pipeline.pages import drawing, page
from pipeline.pages.page import Html
from pipeline.report.plane import Plane
from pipeline.report.run_results import NamedRun
from zdp_core.proof.claim import Claim, claim_from_json
from zdp_core.proof.closed_loop import ClosedStep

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
            parts.append(_figure(Plane.of(results.problem.system), _layers(certificate)))
    return parts


def _layers(certificate: Certificate) -> dict[str, tuple[Claim, str]]:
    """By name, the sets and the balls with their colours. Each is drawn over those before it."""
    assert certificate.claim is not None
    claim = claim_from_json(certificate.claim)
    layers = {"proved set" if certificate else "set, not proved": (claim, "#c3cbd4")}
    if certificate.disturbed:
        disturbed = claim_from_json(certificate.disturbed)
        if not disturbed.extends(claim):
            layers["set with model error"] = disturbed, "#8d99a6"
        layers["reached with model error"] = replace(disturbed, level=disturbed.floor), drawing.BLUE
    layers["reached with no error"] = replace(claim, level=claim.floor), drawing.ORANGE
    return layers


def _figure(plane: Plane, layers: dict[str, tuple[Claim, str]]) -> Html:
    (claims, colours), step = zip(*layers.values(), strict=True), ClosedStep(plane.system)
    region = step.starts
    style = {"cmap": ListedColormap(["#ffffff", *colours]), "vmin": -0.5, "vmax": len(layers) + 0.5}
    figure, panels = drawing.panels(1, 2, 4.0)
    shown = [each.bounds for each in claims], [each.ball for each in claims]
    for panel, regions in zip(panels, shown, strict=True):
        widths = np.max([each.half_widths[: region.size] for each in regions], axis=0)
        reach = _MARGIN * float((widths / region.half_widths).max())
        z, errors = plane.grid(_SIDE, reach)
        states = np.hstack([step.narrowed(z), errors])[:, : claims[0].bounds.size].astype(float)
        top = np.max([i * each.contains(states) for i, each in enumerate(claims, 1)], axis=0)
        plane.draw(panel, top.reshape(_SIDE, _SIDE), reach, interpolation="none", **style)
    plane.outline(panels[0])
    keys = [Patch(facecolor=colour, label=label) for label, (_, colour) in layers.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    caption = (
        "The whole set, and a closer view of the goal. Every other coordinate is zero. "
        f"The dashed line is {plane.region_name}."
    )
    return drawing.embed(figure, "The set of the certificate", caption)
