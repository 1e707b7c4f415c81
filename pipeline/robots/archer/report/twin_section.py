"""The policy on the twin: the 2 m set point, the square, and an average hop."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from pipeline.pages import drawing, page
from pipeline.pages.page import Html
from pipeline.robots.archer.report.hop_cycle import hop_cycle
from pipeline.robots.archer.twin import Hops, Outcome, Trial, TwinConfig, fly, hops_of, scenarios
from pipeline.robots.archer.twin.flight import SETTLED_M
from pipeline.twin.interface import Law, Points, Showcase, Shown
from robot.controller import ControllerSettings

_RECORD_EVERY = 2


class Flown(NamedTuple):
    name: str
    colour: str
    outcome: Outcome


def showcase(twin: TwinConfig, settings: ControllerSettings, law: Law, lqr_law: Law) -> Showcase:
    """With noise and the estimator, as in the gates."""

    def flown(pilot: Law, *trials: Trial) -> list[Outcome]:
        return fly(twin, settings, pilot, trials, estimator=True, record_every=_RECORD_EVERY)

    def touchdowns(*names: str) -> Points:
        hops = Hops.join([hops_of(outcomes[name].trace, settings.trim_rad) for name in names])
        return np.hstack([hops.position_m - hops.goal_m, hops.velocity_m_s]), hops.lean_rad

    set_point, two_laps = scenarios.set_point(0), scenarios.square(0)
    first, second = flown(law, set_point, replace(two_laps, duration_s=two_laps.duration_s / 2))
    outcomes = {"set_point": first, "lqr_set_point": flown(lqr_law, set_point)[0], "square": second}
    return Showcase(outcomes, {}, touchdowns("set_point", "square"), touchdowns("lqr_set_point"))


def twin_section(runs: Sequence[Shown]) -> list[Html]:
    set_points, squares = (
        [Flown(name, colour, shown.outcomes[trial]) for name, colour, shown in runs]
        for trial in ("set_point", "square")
    )
    lqr = "LQR" if len(runs) == 1 else f"LQR of {runs[0].name}"
    set_points.append(Flown(lqr, drawing.LQR_COLOUR, runs[0].showcase.outcomes["lqr_set_point"]))
    return [
        page.paragraph(
            "The exported file on the full-body twin, through the robot's controller and "
            "estimator, with sensor noise. Each is a single trial, and a cross marks a fall."
        ),
        _set_point(set_points),
        _square(squares),
        *(
            hop_cycle(each.outcome.trace, f"{each.name}'s square" if runs[1:] else "the square")
            for each in squares
        ),
    ]


def _draw_set_point(panel: Axes, flights: Sequence[Flown]) -> None:
    trial = flights[0].outcome.trial
    goal_m = trial.goals[0][1]
    panel.axhspan(goal_m - SETTLED_M, goal_m + SETTLED_M, color=drawing.GREY, alpha=0.12, lw=0)
    panel.axhline(goal_m, **drawing.GOAL)
    for flown in flights:
        trace = flown.outcome.trace
        _draw(panel, flown, trace.time_s, trace.position_m[:, 0])
    panel.set(xlabel="time (s)", ylabel="x (m)", xlim=(0, trial.duration_s), title="2 m set point")
    panel.legend(loc="lower right")


def _draw_square(panel: Axes, flights: Sequence[Flown]) -> None:
    panel.plot(*np.array(flights[0].outcome.trial.goals)[:, 1:].T, **drawing.GOAL)
    for flown in flights:
        trace = flown.outcome.trace
        _draw(panel, flown, *trace.position_m[:, :2].T)
        panel.plot(*hops_of(trace).position_m.T, "o", color=flown.colour, markersize=3)
    panel.set(xlabel="x (m)", ylabel="y (m)", title="1 m square, from above")
    panel.set_aspect("equal", "datalim")
    panel.legend(loc="center")


def _ending(outcome: Outcome) -> str:
    trace = outcome.trace
    if not outcome.upright:
        return f"falls at {trace.time_s[-1]:.1f} s"
    if np.isinf(outcome.settling_s):
        return f"ends {trace.distance_m[-1]:.2f} m from the goal"
    return f"stays within {SETTLED_M} m of the goal from {outcome.settling_s:.1f} s"


def _draw(panel: Axes, flown: Flown, across: np.ndarray, up: np.ndarray) -> None:
    _, points = drawing.thinned(flown.outcome.trace.time_s, np.column_stack([across, up]))
    name = flown.name if flown.outcome.upright else f"{flown.name} (falls)"
    panel.plot(*points.T, color=flown.colour, label=name)
    if not flown.outcome.upright:
        panel.plot(across[-1], up[-1], "X", color=flown.colour, markersize=9, clip_on=False)


def _set_point(flights: Sequence[Flown]) -> Html:
    figure, (place, speed, wheels) = drawing.panels(1, 3, 3.0, sharex=True)
    _draw_set_point(place, flights)
    for flown in flights:
        trace = flown.outcome.trace
        _draw(speed, flown, trace.time_s, trace.velocity_m_s[:, 0])
        _draw(wheels, flown, trace.time_s, np.abs(trace.wheel_speeds_rad_s).max(axis=1))
    speed.set(xlabel="time (s)", ylabel="vx (m/s)")
    wheels.set(xlabel="time (s)", ylabel="fastest wheel (rad/s)")
    caption = " ".join(f"{flown.name} {_ending(flown.outcome)}." for flown in flights)
    return drawing.embed(figure, "2 m set point", caption)


def _square(flights: Sequence[Flown]) -> Html:
    figure = drawing.blank(3.9)
    axes = figure.subplot_mosaic("ax;ay", width_ratios=(2, 3))
    _draw_square(axes["a"], flights)
    trial = flights[0].outcome.trial
    times = np.linspace(0, trial.duration_s, 481)
    for index, name in enumerate("xy"):
        goal_speed = np.gradient(trial.goals_at(times)[:, index], times)
        axes[name].plot(times, goal_speed, **drawing.GOAL)
        for flown in flights:
            trace = flown.outcome.trace
            _draw(axes[name], flown, trace.time_s, trace.velocity_m_s[:, index])
        axes[name].set(ylabel=f"v{name} (m/s)", xlim=(0, trial.duration_s))
    axes["y"].set_xlabel("time (s)")
    endings = [
        f"{name} is at most {outcome.trace.distance_m.max():.2f} m from the moving goal."
        if outcome.upright
        else f"{name} {_ending(outcome)}."
        for name, _, outcome in flights
    ]
    return drawing.embed(
        figure, "The square", " ".join(["One lap; dots are touchdowns.", *endings])
    )
