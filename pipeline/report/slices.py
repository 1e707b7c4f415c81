"""The policy beside LQR: along each axis of the plane, and over it with the twin's touchdowns."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import Normalize

from pipeline.pages import drawing
from pipeline.pages.page import Html
from pipeline.report.plane import Plane
from pipeline.report.run_results import NamedRun
from zdp_core.stability import Law, lqr_law

_REACH = 1.25
_SIDE = 65
_MOST_OUTPUTS = 2
# A touchdown is drawn if its other coordinates are within this share of the region from zero.
_NEAR_PLANE = 0.1


def slices_section(runs: Sequence[NamedRun]) -> list[Html]:
    runs = [run for run in runs if run.results.on_model]
    if not runs:
        return []
    plane = Plane.of(runs[0].results.problem.system)
    inputs = [index for index in plane.indices if index < plane.system.region.size]
    # The outputs that LQR moves most in this plane: for the hopper, the lean toward x alone.
    swing = np.abs(plane.system.lqr.slope[:, inputs]) @ plane.system.region.half_widths[inputs]
    swing /= plane.system.output_region.half_widths
    outputs = np.flatnonzero(swing >= 0.01 * swing.max())[:_MOST_OUTPUTS].tolist()
    lines = _lines(runs, inputs, outputs)
    return [lines, _maps(runs, plane, outputs)] if len(inputs) == 2 else [lines]


def _laws(runs: Sequence[NamedRun]) -> list[tuple[str, str, Law, NamedRun | None]]:
    """Each policy with its run, then LQR."""
    name = "LQR" if len(runs) == 1 else f"LQR of {runs[0].name}"
    policies = [(r.name, r.colour, r.results.policy.law, r) for r in runs if r.results.policy]
    return [*policies, (name, drawing.LQR_COLOUR, lqr_law(runs[0].results.problem.system), None)]


def _lines(runs: Sequence[NamedRun], inputs: list[int], outputs: list[int]) -> Html:
    system = runs[0].results.problem.system
    figure, axes = drawing.panels(len(outputs), len(inputs), 0.4 + 2.4 * len(outputs))
    pairs = [(output, index) for output in outputs for index in inputs]
    for panel, (output, index) in zip(axes, pairs, strict=True):
        edge = system.region.half_widths[index]
        z = np.zeros((201, system.region.size), np.float32)
        z[:, index] = _REACH * edge * np.linspace(-1, 1, len(z))
        for name, colour, law, run in _laws(runs):
            panel.plot(z[:, index], law(z)[:, output], "-" if run else "--", c=colour, label=name)
        for side in (-edge, edge):
            panel.axvspan(side, _REACH * side, color=drawing.GREY, alpha=0.1, linewidth=0)
        panel.set_xlim(z[0, index], z[-1, index])
        panel.set_xlabel(drawing.label(system.unactuated[index]))
        panel.set_ylabel(drawing.label(system.actuated[output]))
    axes[0].legend()
    caption = (
        "One input at a time, with the others at zero. The shaded ends lie outside the trained "
        "region, where the exported file limits its input."
    )
    return drawing.embed(figure, "Slices of the policy", caption)


def _maps(runs: Sequence[NamedRun], plane: Plane, outputs: list[int]) -> Html:
    laws, system = _laws(runs), plane.system
    figure, axes = drawing.panels(len(outputs), len(laws), 3.3 * len(outputs), sharey=True)
    z, _ = plane.grid(_SIDE, 1.0)
    extent, others = plane.extent(1.0), np.delete(np.arange(z.shape[1]), plane.indices)
    for row, output in zip(np.reshape(np.array(axes), (len(outputs), -1)), outputs, strict=True):
        maps = [law(z)[:, output].reshape(_SIDE, _SIDE) for _, _, law, _ in laws]
        top = float(np.nanmax(np.abs(maps))) or 1.0
        colours = {"cmap": "RdBu_r", "norm": Normalize(-top, top)}
        for panel, values, (name, _, _, run) in zip(row, maps, laws, strict=True):
            image = plane.draw(panel, values, 1.0, **colours)
            if np.nanmax(values) > np.nanmin(values):
                levels = np.linspace(-top, top, 11)
                lines = {"colors": "#00000060", "linewidths": 0.6, "linestyles": "solid"}
                panel.contour(values, levels, origin="lower", extent=extent, **lines)
            results = (run or runs[0]).results
            twin = results.on_twin
            if steps := twin and (twin.steps if run else twin.lqr_steps):
                at, eta = steps
                near = (np.abs(at) <= _NEAR_PLANE * system.region.half_widths)[:, others].all(1)
                across, up = at[near][:, plane.indices].T
                panel.scatter(
                    across, up, 34, eta[near, output], edgecolors="k", zorder=3, **colours
                )
            panel.set(title=name, xlim=extent[:2], ylim=extent[2:])
        for panel in row[1:]:
            panel.set_ylabel("")
        figure.colorbar(image, ax=list(row), label=drawing.label(system.actuated[output]), pad=0.02)
    caption = "Each controller's output over the trained region, with any other inputs at zero."
    if any(run.results.on_twin and run.results.on_twin.steps for run in runs):
        caption += (
            " Dots are the twin's touchdowns near this plane under that controller, coloured "
            "by the η that it really had: one that matches its background landed on the manifold."
        )
    return drawing.embed(figure, "The policy over the plane", caption)
