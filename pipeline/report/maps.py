"""Maps over the plane: the policy beside LQR, its invariance error, and regions of attraction."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch

from pipeline.pages import drawing, page
from pipeline.pages.page import Html
from pipeline.report.loss import output_unit
from pipeline.report.measurements import ATTRACTION_REACH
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
    caption = f"Each controller's output over {plane.region_name}, with any other inputs at zero."
    if any(run.results.on_twin and run.results.on_twin.steps for run in runs):
        caption += (
            " Dots are the twin's touchdowns near this plane under that controller, coloured "
            "by the η that it really had: one that matches its background landed on the manifold."
        )
    return drawing.embed(figure, "The policy over the plane", caption)


_DECADES = 3


def invariance_section(runs: Sequence[NamedRun]) -> list[Html]:
    measured = [(run, run.results.on_model) for run in runs if run.results.on_model]
    if not measured:
        return []
    everywhere = np.concatenate(
        [np.append(each.invariance_map, each.invariance_held_out) for _, each in measured]
    )
    top = everywhere[np.isfinite(everywhere)].max(initial=0.0)
    if top == 0:
        return [page.paragraph("No optimal step from this manifold was found inside the region.")]

    problem = measured[0][0].results.problem
    unit, floor = output_unit(problem.system), top / 10**_DECADES
    quantity = f"|η - ψ(z)| ({unit})"
    figure, (*maps, spread) = drawing.panels(
        1, len(measured) + 1, 3.3, gridspec_kw={"wspace": 0.08}
    )
    rows = []
    for panel, (run, on_model) in zip(maps, measured, strict=True):
        plane = Plane.of(run.results.problem.system)
        cells = np.clip(on_model.invariance_map, floor, top)
        image = plane.draw(panel, cells, 1.0, interpolation="none", norm=LogNorm(floor, top))
        panel.set(title=run.name, facecolor="#d9d9d9")
        counted = ~np.isnan(on_model.invariance_held_out)
        errors = np.sort(on_model.invariance_held_out[counted])
        below = 100 * np.arange(1, len(errors) + 1) / max(len(errors), 1)
        spread.plot(np.clip(errors, floor, top), below, color=run.colour, label=run.name)
        sizes = [np.sqrt(np.mean(errors**2)), errors[-1]] if len(errors) else [None, None]
        rows.append([run.name, *(page.number(size, unit) for size in sizes), page.share(counted)])

    bar = figure.colorbar(image, ax=maps, label=quantity, pad=0.02)
    drawing.plain_log_ticks(bar.ax.yaxis)
    spread.set(xscale="log", xlim=(floor, top), xlabel=quantity, ylabel="states below (%)")
    spread.set_title("Held-out states")
    drawing.plain_log_ticks(spread.xaxis)
    if len(measured) > 1:
        spread.legend(loc="upper left")
    caption = (
        "The distance from the manifold after one optimal step. States that have no plan, or "
        "that step out of the trained region, are not counted, and are grey in the map. The "
        "policy was not trained out there, so a low count is no failure."
    )
    return [
        drawing.embed(figure, "Invariance error", caption),
        page.table(["Held-out states", "Root mean square", "Worst", "Counted"], rows),
    ]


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
    if all(each.policy.all() and each.lqr.all() for _, each in cases):
        text = (
            "On the model, the policy and LQR both converge from all of twice the trained region."
        )
        return [page.paragraph(text)]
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
        f"at zero. Dashed: {plane.region_name}. A rollout fails if it leaves the states that the "
        "model covers, or has not converged in twice the gates' steps."
    )
    return [
        drawing.embed(figure, "Regions of attraction", caption),
        page.table(["Starts that converge", "Policy", "Saturated LQR"], rows),
    ]
