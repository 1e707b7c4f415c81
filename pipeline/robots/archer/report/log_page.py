"""The page of a flight log."""

from pathlib import PurePath
from typing import Any

import numpy as np

from pipeline.pages import drawing, page
from pipeline.pages.page import Html
from pipeline.robots.archer.flight_logs import Flight
from pipeline.robots.archer.flight_logs.flight import HiddenTrimTrace, with_trim
from pipeline.robots.archer.report.hop_cycle import hop_cycle
from pipeline.robots.archer.twin import hops_of
from pipeline.robots.archer.twin.trace import stances_of
from robot.rotations import up_axis

_MOST_EVENTS = 200
_FACTS = {
    "duration_s": ("Duration", "s"),
    "touchdowns": ("Touchdowns", ""),
    "hop_period_s": ("Median time of a hop", "s"),
    "fastest_m_s": ("Highest horizontal speed", "m/s"),
    "largest_tilt_rad": ("Largest tilt", "rad"),
    "fastest_wheel_rad_s": ("Fastest wheel", "rad/s"),
    "largest_torque_nm": ("Largest commanded torque", "N m"),
    "lean_error_rad": ("Error of the lean at touchdown, rms", "rad"),
    "final_error_m": ("Distance from the goal at the end", "m"),
}


def flight_figures(flight: Flight) -> dict[str, Any]:
    """The page's main numbers, from every sample. None for what the log cannot tell."""
    trace, hops = flight.trace, hops_of(flight.trace)
    misses = np.linalg.norm(hops.lean_rad - hops.desired_lean_rad, axis=1)
    upright = up_axis(tuple(trace.quat_wxyz.T))[2]
    figures = {
        "duration_s": trace.time_s[-1] - trace.time_s[0],
        "hop_period_s": np.median(hops.stance_s + hops.flight_s) if len(hops) else np.nan,
        "fastest_m_s": np.linalg.norm(trace.velocity_m_s[:, :2], axis=1).max(),
        "largest_tilt_rad": np.arccos(np.clip(upright.min(), -1, 1)),
        "fastest_wheel_rad_s": np.abs(trace.wheel_speeds_rad_s).max(),
        "largest_torque_nm": np.abs(trace.torques_nm).max(),
        "lean_error_rad": np.sqrt(np.mean(misses**2)) if len(hops) else np.nan,
        "final_error_m": trace.distance_m[-1] if flight.has_goal else np.nan,
    }
    finite = {key: round(float(v), 5) if np.isfinite(v) else None for key, v in figures.items()}
    given = {"trim_rad": flight.trim_rad, "notes": list(flight.notes)}
    return {"touchdowns": len(stances_of(trace)[0]), **finite, **given}


def flight_page(flight: Flight, location: str) -> bytes:
    """Positions and velocities are what the robot estimated, since a log holds no others."""
    figures = flight_figures(flight)
    facts = [("Log", location)] + [
        (name, page.number(figures[key], unit, digits=6 if key == "touchdowns" else 4))
        for key, (name, unit) in _FACTS.items()
        if figures[key] is not None
    ]
    if flight.trim_rad:
        facts.append(("Trim at the end", "({:.4f}, {:.4f}) rad".format(*flight.trim_rad)))
    top = [page.banner("About this log", " ".join(flight.notes))] if flight.notes else []
    with drawing.styled():
        sections = [
            ("Summary", [page.table([], facts)]),
            ("Events", _events(flight)),
            ("Motion", [_motion(flight)]),
            ("Touchdowns", _touchdowns(flight)),
            ("Trim", _trim(flight)),
            ("Over a hop", [hop_cycle(flight.trace, "this log")]),
        ]
    return page.document(f"Flight {PurePath(location).name}", top, sections)


def _events(flight: Flight) -> list[Html]:
    """The last ones, since it is a flight's end that needs explaining. Trims have a figure."""
    events = [event for event in flight.events if event["event"] != "trim"]
    rows = [
        (f"{event['time_s']:.2f}", str(event["event"]), str(event["message"]))
        for event in events[-_MOST_EVENTS:]
    ]
    parts = [page.table(["Time (s)", "Event", ""], rows)] if rows else []
    if earlier := len(events) - len(rows):
        parts.insert(0, page.paragraph(f"{earlier} earlier events are left out."))
    return parts


def _motion(flight: Flight) -> Html:
    trace, figure = flight.trace, drawing.blank(5.2)
    axes = figure.subplot_mosaic("ap;av;ah", width_ratios=(2, 3))
    time_s, place = drawing.thinned(trace.time_s, trace.position_m)
    _, velocity = drawing.thinned(trace.time_s, trace.velocity_m_s)
    if flight.has_goal:
        _, goal = drawing.thinned(trace.time_s, trace.goal_m)
        axes["a"].plot(*goal.T, **drawing.GOAL)
        axes["p"].plot(time_s, goal[:, 0], **drawing.GOAL)
        axes["p"].plot(time_s, goal[:, 1], ":", color=drawing.GREY)
    axes["a"].plot(*place[:, :2].T, color=drawing.BLUE, label="torso")
    axes["a"].plot(*place[0, :2], "o", color=drawing.GREEN, label="start")
    axes["a"].set(xlabel="x (m)", ylabel="y (m)", title="From above")
    axes["a"].set_aspect("equal", "datalim")
    axes["a"].legend(loc="upper right")
    for index, (name, colour) in enumerate((("x", drawing.BLUE), ("y", drawing.ORANGE))):
        axes["p"].plot(time_s, place[:, index], color=colour, label=name)
        axes["v"].plot(time_s, velocity[:, index], color=colour)
    axes["h"].plot(time_s, place[:, 2], color=drawing.GREY, linewidth=0.8)
    axes["p"].legend(ncols=3, **drawing.ABOVE)
    axes["p"].set_ylabel("position (m)")
    axes["v"].set_ylabel("velocity (m/s)")
    axes["h"].set(ylabel="height (m)", xlabel="time (s)")
    caption = "As the robot estimated it. A long log is thinned here, and not in the summary."
    return drawing.embed(figure, "Motion", caption)


def _touchdowns(flight: Flight) -> list[Html]:
    trims = flight.trim_rad if flight.trims_rad is None else flight.trims_rad
    trace = flight.trace
    hops = hops_of(trace if trims is None else with_trim(trace, np.array(trims), take_out=True))
    if not len(hops):
        return []
    figure, axes = drawing.panels(1, 2, 2.9, sharey=True)
    for index, (panel, name) in enumerate(zip(axes, "ab", strict=True)):
        commanded, reached = hops.desired_lean_rad[:, index], hops.lean_rad[:, index]
        panel.plot(hops.time_s, commanded, "o", c=drawing.ORANGE, mfc="none", label="commanded")
        panel.plot(hops.time_s, reached, ".", color=drawing.BLUE, label="reached")
        panel.set(xlabel="time (s)", ylabel=f"lean {name} (rad)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    trim = "with the trim subtracted"
    if trims is None and not isinstance(trace, HiddenTrimTrace):
        trim = "including the trim, which the log does not give"
    return [drawing.embed(figure, "Touchdowns", f"The lean just before each touchdown, {trim}.")]


def _trim(flight: Flight) -> list[Html]:
    if flight.trims_rad is None:
        return []
    figure, (axes,) = drawing.panels(1, 1, 2.4)
    time_s, trims = drawing.thinned(flight.trace.time_s, flight.trims_rad.round(5))
    for values, name, colour in zip(trims.T, "ab", (drawing.BLUE, drawing.ORANGE), strict=True):
        axes.plot(time_s, values, color=colour, label=name, drawstyle="steps-post")
    axes.set(xlabel="time (s)", ylabel="trim (rad)")
    axes.legend(ncols=2, **drawing.ABOVE)
    return [drawing.embed(figure, "Trim", "The trim in force, in the body's frame.")]
