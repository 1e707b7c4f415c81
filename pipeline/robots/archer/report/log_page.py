"""The page of flight logs."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from pipeline.pages import drawing, page
from pipeline.pages.page import Html
from pipeline.robots.archer.flight_logs import Flight
from pipeline.robots.archer.report.hop_cycle import hop_cycle
from pipeline.robots.archer.report.judging import (
    Prediction,
    falls_s,
    legs_of,
    prediction,
)
from pipeline.robots.archer.twin import hops_of
from pipeline.robots.archer.twin.flight import SETTLED_M
from pipeline.robots.archer.twin.trace import stances_of
from robot.rotations import up_axis

_MOST_EVENTS, _MOST_HOPS = 200, 1000
_FACTS = {
    "duration_s": ("Duration", "s"),
    "falls": ("Falls", ""),
    "tracking_error_m": ("Distance from the goal, rms", "m"),
    "final_error_m": ("Distance from the goal at the end", "m"),
    "goals": ("Jumps of the goal", ""),
    "goals_settled": ("Jumps after which it settled", ""),
    "settling_s": ("Median settling time of those", "s"),
    "prediction_error_m_s": ("The model's miss in the next velocity, median", "m/s"),
    "touchdowns": ("Touchdowns", ""),
    "hop_period_s": ("Median time of a hop", "s"),
    "fastest_m_s": ("Highest horizontal speed", "m/s"),
    "largest_tilt_rad": ("Largest tilt", "rad"),
    "fastest_wheel_rad_s": ("Fastest wheel", "rad/s"),
    "largest_torque_nm": ("Largest commanded torque", "N m"),
    "lean_error_rad": ("Error of the lean at touchdown, rms", "rad"),
    "trim_rad": ("Trim at the end", "rad"),
}


def flight_figures(flight: Flight, predicted: Prediction | None = None) -> dict[str, Any]:
    """The page's main numbers. None for what the log cannot tell."""
    trace, hops = flight.trace, hops_of(flight.trace)
    misses = np.linalg.norm(hops.lean_rad - hops.desired_lean_rad, axis=1)
    upright = up_axis(tuple(trace.quat_wxyz.T))[2]
    legs = legs_of(flight)
    settled_s = [leg.settling_s for leg in legs if leg.settling_s is not None]
    figures = {
        "duration_s": trace.time_s[-1] - trace.time_s[0],
        "hop_period_s": np.median(hops.stance_s + hops.flight_s) if len(hops) else np.nan,
        "fastest_m_s": np.linalg.norm(trace.velocity_m_s[:, :2], axis=1).max(),
        "largest_tilt_rad": np.arccos(np.clip(upright.min(), -1, 1)),
        "fastest_wheel_rad_s": np.abs(trace.wheel_speeds_rad_s).max(),
        "largest_torque_nm": np.abs(trace.torques_nm).max(),
        "lean_error_rad": np.sqrt(np.mean(misses**2)) if len(hops) else np.nan,
        "final_error_m": trace.distance_m[-1] if flight.has_goal else np.nan,
        "tracking_error_m": np.sqrt(np.mean(trace.distance_m**2)) if flight.has_goal else np.nan,
        "settling_s": np.median(settled_s) if settled_s else np.nan,
        "prediction_error_m_s": np.median(predicted.misses_m_s) if predicted else np.nan,
    }
    counts = {
        "touchdowns": len(stances_of(trace)[0]),
        "falls": len(falls_s(flight)),
        "goals": len(legs) if flight.has_goal else None,
        "goals_settled": len(settled_s) if flight.has_goal else None,
    }
    finite = {key: round(float(v), 5) if np.isfinite(v) else None for key, v in figures.items()}
    given = {"trim_rad": flight.trim_rad, "notes": list(flight.notes)}
    return {**counts, **finite, **given}


class Judged(NamedTuple):
    """One log's part of a page."""

    location: str
    figures: dict[str, Any]
    sections: list[page.Section]


def judged(flight: Flight, location: str, model: Mapping[str, Any] | None = None) -> Judged:
    """Positions and velocities are what the robot estimated, since a log holds no others."""
    predicted = prediction(flight, model)
    with drawing.styled():
        sections: list[page.Section] = [
            ("Motion", [_motion(flight)]),
            ("Goals", _goals(flight)),
            ("Hops beside the model", [_beside_the_model(predicted)]),
            ("Events", _events(flight)),
            ("Touchdowns", _touchdowns(flight)),
            ("Trim", _trim(flight)),
            ("Over a hop", [hop_cycle(flight.trace, "this log")]),
        ]
    return Judged(location, flight_figures(flight, predicted), sections)


def flight_page(flight: Flight, location: str) -> bytes:
    return flights_page([judged(flight, location)])


def flights_page(flights: Sequence[Judged]) -> bytes:
    """The summaries side by side, and then each section for every log."""
    several = len(flights) > 1
    names = [f"Log {number}" if several else "" for number in range(1, len(flights) + 1)]
    top = [
        page.banner(f"About {name.lower() or 'this log'}", " ".join(each.figures["notes"]))
        for name, each in zip(names, flights, strict=True)
        if each.figures["notes"]
    ]
    summary = page.table(["", *names] if several else [], _summary(flights))
    sections: dict[str, list[Html]] = {"Summary": [summary]}
    for name, each in zip(names, flights, strict=True):
        for title, parts in each.sections:
            heading = [page.subheading(name)] if several and parts else []
            sections.setdefault(title, []).extend([*heading, *parts])
    title = f"{len(flights)} flights" if several else f"Flight {PurePath(flights[0].location).name}"
    return page.document(title, top, list(sections.items()))


def _summary(flights: Sequence[Judged]) -> list[list[str]]:
    def text(value: Any, unit: str) -> str:
        if isinstance(value, tuple):
            return "({:.4f}, {:.4f}) ".format(*value) + unit
        return "-" if value is None else page.number(value, unit, 6 if type(value) is int else 4)

    return [["Log", *(each.location for each in flights)]] + [
        [name, *(text(each.figures[key], unit) for each in flights)]
        for key, (name, unit) in _FACTS.items()
        if any(each.figures[key] is not None for each in flights)
    ]


def _goals(flight: Flight) -> list[Html]:
    legs = legs_of(flight)
    rows = [
        (
            f"{leg.time_s:.1f}",
            f"{leg.distance_m:.2f}",
            "not settled" if leg.settling_s is None else f"{leg.settling_s:.2f}",
            f"{leg.final_error_m:.3f}",
        )
        for leg in legs[:_MOST_EVENTS]
    ]
    text = (
        f"The goal jumped {len(legs)} times. The robot has settled once it stays within "
        f"{SETTLED_M:g} m of the goal, for a hop or more, until the next jump."
    )
    header = ["Time (s)", "Distance (m)", "Settles in (s)", "Ends within (m)"]
    return (
        [page.paragraph(text), page.folded("Each jump", page.table(header, rows))] if legs else []
    )


def _beside_the_model(found: Prediction | None) -> Html:
    if found is None:
        return page.paragraph("This log has no hop with a known model. Give one with --model RUN.")
    figure, axes = drawing.panels(3, 1, 4.8, sharex=True)
    shown = slice(None, None, -(-len(found.time_s) // _MOST_HOPS))
    time_s, flown, predicted = (each[shown] for each in found)
    for index, (panel, name) in enumerate(zip(axes, "xy", strict=False)):
        panel.plot(time_s, predicted[:, index], "o", c=drawing.ORANGE, mfc="none", label="model")
        panel.plot(time_s, flown[:, index], ".", color=drawing.BLUE, label="flown")
        panel.set_ylabel(f"next v{name} (m/s)")
    axes[0].legend(ncols=2, **drawing.ABOVE)
    axes[2].plot(time_s, found.misses_m_s[shown], ".", color=drawing.GREY)
    axes[2].set(xlabel="time (s)", ylabel="miss (m/s)", ylim=(0, None))
    caption = (
        "The velocity at the next touchdown, and what the model predicts from the lean and the "
        "velocity at this one. A push, or a first hop that is still low, makes a large miss."
    )
    return drawing.embed(figure, "Hops beside the model", caption)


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
    hops = flight.hops()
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
    if flight.hops_hold_the_trim:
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
