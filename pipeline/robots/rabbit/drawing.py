"""RABBIT's walks as a GIF and as a figure of the report. Neither needs a display."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pipeline.pages import drawing, gif
from pipeline.pages.page import Html
from pipeline.robots.rabbit.twin.model import profile
from pipeline.robots.rabbit.twin.outcome import Outcome, joints_of
from pipeline.twin.interface import Shown

# Of `joints_of`: the far leg, and then the torso with the near leg.
_CHAINS = (([1, 4, 5], "#8fa6c2"), ([0, 1, 2, 3], gif.BODY))
_VIEW_M, _MARKS_M = 1.6, 0.5


def animate(outcome: Outcome, title: str) -> bytes:
    """From the side, with a camera that follows the hip."""
    figure = Figure(figsize=(6.0, 3.2), dpi=90, layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(-_VIEW_M, _VIEW_M), ylim=(-1.0, 0.8), aspect="equal")
    axes.set_axis_off()
    figure.suptitle(title, parse_math=False, fontsize=10)
    ground, joints = profile(outcome.trial.ground).reshape(-1, 2), joints_of(outcome.poses)
    floor = axes.plot([], [], color=gif.GROUND, linewidth=3)[0]
    marks = axes.plot([], [], "|", color=gif.BODY)[0]
    limbs = [axes.plot([], [], "o-", color=c, linewidth=4, markersize=5)[0] for _, c in _CHAINS]
    clock = axes.text(0.02, 0.96, "", transform=axes.transAxes, verticalalignment="top")

    def move(row: int) -> None:
        x, time_s = joints[row, 1, 0], outcome.time_s[row]
        climbed_m = np.interp(x, *ground.T) if outcome.trial.ground.slope_rad else 0.0
        camera = np.array([x, climbed_m + 0.7])
        places = _MARKS_M * (np.arange(-4, 5) + round(x / _MARKS_M))
        floor.set_data(*(ground - camera).T)
        marks.set_data(places - x, np.interp(places, *ground.T) - camera[1] - 0.06)
        for limb, (chain, _) in zip(limbs, _CHAINS, strict=True):
            limb.set_data(*(joints[row, chain] - camera).T)
        asked = [speed for at_s, speed in outcome.trial.commands if at_s <= time_s][-1]
        clock.set_text(f"{time_s:.1f} s, asked for {asked:.2f} m/s")

    return gif.film(figure, [floor, marks, *limbs, clock], gif.shown_rows(outcome.time_s), move)


def speeds_figure(runs: Sequence[Shown]) -> Html:
    names = list(runs[0].showcase.outcomes)
    figure, axes = drawing.panels(2, -(-len(names) // 2), 5.0)
    for panel, name in zip(axes, names, strict=False):
        for label, colour, showcase in runs:
            outcome = showcase.outcomes[name]
            if len(times_s := outcome.touchdowns.time_s):
                panel.stairs(outcome.speeds_m_s, times_s, baseline=None, color=colour, label=label)
        trial = outcome.trial
        at_s, speeds = zip(*trial.commands, strict=True)
        style: dict[str, Any] = drawing.GOAL | {"label": "command"}
        panel.stairs(speeds, [*at_s, trial.duration_s], baseline=None, **style)
        for time_s, _ in trial.pushes:
            panel.axvline(time_s, color=drawing.ORANGE, linewidth=0.8)
        panel.set(title=name, xlabel="time (s)", ylabel="speed (m/s)")
    axes[0].legend()
    caption = "The mean speed of each step on the twin, with sensor noise. Orange lines are pushes."
    return drawing.embed(figure, "Walking speed", caption)
