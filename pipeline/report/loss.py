"""The loss, the fraction of samples that it leaves out, and the held-out rollouts."""

from collections.abc import Sequence

import numpy as np

from pipeline.pages import drawing, page
from pipeline.pages.page import Html
from pipeline.report.run_results import NamedRun
from zdp_core import System

_MOST_POINTS = 300


def output_unit(system: System) -> str:
    """The unit of |eta|, for an axis label."""
    units = dict.fromkeys(coordinate.unit or "no unit" for coordinate in system.actuated)
    return page.printable(", ".join(units))


def loss_section(runs: Sequence[NamedRun]) -> list[Html]:
    trained = [run for run in runs if run.results.metrics]
    if not trained:
        return [page.paragraph("No training step has been taken.")]
    figure, (losses, unsolved, watched) = drawing.panels(1, 3, 3.0, width_ratios=(3, 2, 2))
    watched.set(xlabel="step", ylabel="held-out rollouts that converge (%)", ylim=(0, 105))
    lines = []
    for name, colour, results in trained:
        rows = np.array([(m.step, m.loss, 100 * m.unsolved_share) for m in results.metrics], float)
        groups = np.array_split(rows, min(len(rows), _MOST_POINTS))
        step, loss, share = np.array([group.mean(axis=0) for group in groups]).T
        style = ".-" if len(rows) < 30 else "-"
        losses.plot(step, np.where(loss > 0, loss, np.nan), style, color=colour, label=name)
        unsolved.plot(step, share, style, color=colour)
        runs_at = [m for m in results.metrics if m.held_out_converged is not None]
        shares = [100 * (m.held_out_converged or 0) for m in runs_at]
        watched.plot([m.step for m in runs_at], shares, ".-", color=colour)
        last = results.metrics[-1]
        lines.append(
            f"{name}: {last.step:,} steps and {last.samples:,} samples in {last.elapsed_s:.0f} s, "
            f"ending at a loss of {page.number(last.loss)}."
        )
    if any((m.loss or 0) > 0 for run in trained for m in run.results.metrics):
        drawing.log_y(losses)
    unit = output_unit(trained[0].results.problem.system)
    squared = f"{unit}²" if unit.isalpha() else f"{unit}; squared"
    if trained[0].results.problem.config.train.price_error:
        squared = "weighted by LQR cost"
    losses.set(xlabel="step", ylabel=f"mean |η - ψ(z)|² ({squared})")
    unsolved.set(
        xlabel="step", ylabel="samples with no plan (%)", ylim=(0, max(1, unsolved.get_ylim()[1]))
    )
    if len(runs) > 1:
        losses.legend(loc="upper right")
    caption = "Samples for which iLQR finds no plan are left out of the loss and its gradient."
    if trained[0].results.problem.system.push_region:
        caption += " A pushed sample at the iteration limit is drawn among them, but still counts."
    return [drawing.embed(figure, "Loss", " ".join([*lines, caption]))]
