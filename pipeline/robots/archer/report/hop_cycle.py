"""Wheel speed, torque and attitude error over one hop, as the mean and spread of many."""

from typing import NamedTuple

import numpy as np

from pipeline.pages import drawing, page
from pipeline.pages.page import Html
from pipeline.robots.archer.twin import Trace, hops_of
from robot.elementwise import ARRAYS
from robot.rotations import attitude_error

_STANCE_POINTS, _FLIGHT_POINTS = 50, 100
_WHEELS = ("wheel 1", "wheel 2", "wheel 3")
_LINES = (drawing.BLUE, drawing.ORANGE, drawing.PURPLE)
_PANELS = (
    ("wheel speed (rad/s)", _WHEELS),
    ("commanded torque (N m)", _WHEELS),
    ("attitude error (rad)", ("roll", "pitch", "yaw")),
)


class Cycle(NamedTuple):
    """Every hop, stretched so that its stance and its flight last as long as the median ones."""

    time_s: np.ndarray  # [points], from touchdown
    stance_s: float
    values: np.ndarray  # [quantity, axis, hops, points]


def cycle_of(trace: Trace) -> Cycle | None:
    """None with under two whole hops, which have no spread."""
    hops = hops_of(trace)
    if len(hops) < 2:
        return None
    in_stance = np.append(np.linspace(0, 1, _STANCE_POINTS), np.ones(_FLIGHT_POINTS))
    in_flight = np.append(np.zeros(_STANCE_POINTS), np.linspace(0, 1, _FLIGHT_POINTS + 1)[1:])
    times = np.outer(hops.stance_s, in_stance) + np.outer(hops.flight_s, in_flight)
    times += hops.time_s[:, None]
    error = attitude_error(ARRAYS, tuple(trace.desired_quat_wxyz.T), tuple(trace.quat_wxyz.T))
    quantities = trace.wheel_speeds_rad_s.T, trace.torques_nm.T, error
    # An hour has 6,000 hops, so this is the page's largest array.
    values = np.empty((len(quantities), 3, *times.shape), np.float32)
    for quantity, axis in np.ndindex(values.shape[:2]):
        values[quantity, axis] = np.interp(times, trace.time_s, quantities[quantity][axis])
    stance_s, flight_s = float(np.median(hops.stance_s)), np.median(hops.flight_s)
    return Cycle(stance_s * in_stance + flight_s * in_flight, stance_s, values)


def hop_cycle(trace: Trace, source: str) -> Html:
    cycle = cycle_of(trace)
    if cycle is None:
        return page.paragraph(f"There are under two whole hops in {source}.")
    figure, axes = drawing.panels(1, 3, 3.1)
    for panel, quantity, (name, lines) in zip(axes, cycle.values, _PANELS, strict=True):
        panel.axvspan(0, cycle.stance_s, color=drawing.GREEN, alpha=0.12, linewidth=0)
        for values, line, colour in zip(quantity, lines, _LINES, strict=True):
            mean, spread = values.mean(axis=0), 2 * values.std(axis=0, ddof=1)
            band = mean - spread, mean + spread
            panel.fill_between(cycle.time_s, *band, color=colour, alpha=0.16, linewidth=0)
            panel.plot(cycle.time_s, mean, color=colour, label=line)
        panel.set(xlabel="time since touchdown (s)", ylabel=name, xlim=(0, cycle.time_s[-1]))
        panel.legend(ncols=3, handlelength=1, columnspacing=0.8, handletextpad=0.4, **drawing.ABOVE)
    caption = (
        f"Mean and 2 standard deviations over the {cycle.values.shape[2]} hops of {source}. "
        "Stance is shaded green. A band may pass a limit that no sample does."
    )
    return drawing.embed(figure, "Over a hop", caption)
