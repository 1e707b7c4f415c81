"""The loss, the fraction of samples that it leaves out, and the held-out rollouts."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from pipeline.pages import drawing, page
from pipeline.pages.page import Html
from pipeline.report.run_results import NamedRun
from pipeline.runs.metrics import StepMetrics
from zdp_core import System

_MOST_POINTS = 300
_VISIBLE_SHARE = 0.01


def output_unit(system: System) -> str:
    """The unit of |eta|, for an axis label."""
    units = dict.fromkeys(coordinate.unit or "no unit" for coordinate in system.actuated)
    return page.printable(", ".join(units))


def loss_section(runs: Sequence[NamedRun]) -> list[Html]:
    """The loss, and each other panel only if it has something to show."""
    trained = [run for run in runs if run.results.metrics]
    if not trained:
        return [page.paragraph("No training step has been taken.")]
    rows = [row for run in trained for row in run.results.metrics]
    any_unsolved = any(row.unsolved_share >= _VISIBLE_SHARE for row in rows)
    any_lost = any((row.held_out_converged or 0) < 1 for row in _watched(rows))
    figure, (losses, *others) = drawing.panels(1, 1 + any_unsolved + any_lost, 3.0)
    captions = [_draw_losses(losses, trained, len(runs) > 1)]
    if any_unsolved:
        captions.append(_draw_unsolved(others[0], trained))
    if any_lost:
        captions.append(_draw_watched(others[-1], trained))
    return [drawing.embed(figure, "Loss", " ".join(captions))]


def _watched(rows: Sequence[StepMetrics]) -> list[StepMetrics]:
    return [row for row in rows if row.held_out_converged is not None]


def _plot_means(panel: Axes, run: NamedRun, values: Sequence[float | None]) -> None:
    rows = np.column_stack([[row.step for row in run.results.metrics], np.array(values, float)])
    groups = np.array_split(rows, min(len(rows), _MOST_POINTS))
    step, mean = np.array([group.mean(axis=0) for group in groups]).T
    panel.plot(step, mean, ".-" if len(rows) < 30 else "-", color=run.colour, label=run.name)


def _draw_losses(panel: Axes, runs: Sequence[NamedRun], with_legend: bool) -> str:
    for run in runs:
        _plot_means(panel, run, [row.loss or None for row in run.results.metrics])
    if any((row.loss or 0) > 0 for run in runs for row in run.results.metrics):
        drawing.log_y(panel)
    problem = runs[0].results.problem
    unit = output_unit(problem.system)
    squared = f"{unit}²" if unit.isalpha() else f"{unit}; squared"
    squared = "weighted by LQR cost" if problem.config.train.price_error else squared
    panel.set(xlabel="step", ylabel=f"mean |η - ψ(z)|² ({squared})")
    if with_legend and len(runs) <= len(drawing.RUN_COLOURS):
        panel.legend(loc="upper right", ncols=-(-len(runs) // 4))
    ends = [(run.name, run.results.metrics[-1]) for run in runs]
    return " ".join(
        f"{name}: {last.step:,} steps and {last.samples:,} samples in {last.elapsed_s:.0f} s, "
        f"ending at a loss of {page.number(last.loss)}."
        for name, last in ends
    )


def _draw_unsolved(panel: Axes, runs: Sequence[NamedRun]) -> str:
    for run in runs:
        _plot_means(panel, run, [100 * row.unsolved_share for row in run.results.metrics])
    top = max(1, panel.get_ylim()[1])
    panel.set(xlabel="step", ylabel="samples with no plan (%)", ylim=(0, top))
    caption = "Samples for which iLQR finds no plan are left out of the loss and its gradient."
    if runs[0].results.problem.system.push_region:
        caption += " A pushed sample at the iteration limit is drawn among them, but still counts."
    return caption


def _draw_watched(panel: Axes, runs: Sequence[NamedRun]) -> str:
    for _, colour, results in runs:
        rows = _watched(results.metrics)
        shares = [100 * (row.held_out_converged or 0) for row in rows]
        panel.plot([row.step for row in rows], shares, ".-", color=colour)
    panel.set(xlabel="step", ylabel="held-out rollouts that converge (%)", ylim=(0, 105))
    return (
        "The held-out rollouts start in the posture that the first guess asks for, so that all "
        "steps face the same starts. Such a posture can be beyond saving. The gate "
        "`convergence` starts in the policy's own postures, and so can be higher."
    )
