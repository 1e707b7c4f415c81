"""How well a logged flight went: its settling, its falls, and the model's predictions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pipeline.robots.archer.flight_logs import Flight
from pipeline.robots.archer.twin.flight import SETTLED_M
from robot.archer import FALLEN_TILT_RAD
from robot.errors import BadInputError
from robot.rotations import up_axis

# A goal that moves this far between two samples has jumped. Gliding and sticks move it by less.
_JUMP_M = 2 * SETTLED_M
# A robot that only passes through the goal has not settled. This is about one hop.
_STAYS_S = 0.6
_UPRIGHT_AGAIN_RAD = 0.5


class Leg(NamedTuple):
    """From one jump of the goal to the next. `settling_s` is None if the robot did not settle."""

    time_s: float
    distance_m: float
    settling_s: float | None
    final_error_m: float


def legs_of(flight: Flight) -> list[Leg]:
    """The start counts as a jump if the robot is not at its goal."""
    trace, distance_m = flight.trace, flight.trace.distance_m
    if not flight.has_goal:
        return []
    moves_m = np.append(distance_m[0], np.linalg.norm(np.diff(trace.goal_m, axis=0), axis=1))
    starts, legs = np.flatnonzero(moves_m > _JUMP_M), []
    for start, end in zip(starts, [*starts[1:], len(moves_m)], strict=False):
        time_s, away_m = trace.time_s[start:end], distance_m[start:end]
        inside_s = time_s[np.flatnonzero(away_m > SETTLED_M).max(initial=-1) + 1 :]
        stays = len(inside_s) and inside_s[-1] - inside_s[0] >= _STAYS_S
        settling_s = float(inside_s[0] - time_s[0]) if stays else None
        legs.append(Leg(float(time_s[0]), float(away_m[0]), settling_s, float(away_m[-1])))
    return legs


def falls_s(flight: Flight) -> list[float]:
    """When the robot fell: as the runtime told it, or else whenever its tilt passed the limit."""
    if told := [event["time_s"] for event in flight.events if event["event"] == "fall"]:
        return told
    upright = up_axis(tuple(flight.trace.quat_wxyz.T))[2]
    fallen = upright < np.cos(FALLEN_TILT_RAD)
    # Only samples that are clearly the one or the other count, so one fall is not seen as many.
    clear = np.flatnonzero(fallen | (upright > np.cos(_UPRIGHT_AGAIN_RAD)))
    return flight.trace.time_s[clear[1:][fallen[clear[1:]] & ~fallen[clear[:-1]]]].tolist()


class Prediction(NamedTuple):
    """For each hop, the velocity at the next touchdown, [n, 2]."""

    time_s: np.ndarray
    flown_m_s: np.ndarray
    predicted_m_s: np.ndarray

    @property
    def misses_m_s(self) -> np.ndarray:
        return np.linalg.norm(self.flown_m_s - self.predicted_m_s, axis=1)


def prediction(flight: Flight, model: Mapping[str, Any] | None = None) -> Prediction | None:
    """By `model`, which is a manifest's, or else by that of the bundle that flew each hop.

    None if the log has no hop with a known model.
    """
    from pipeline.robots.archer.calibration.hop_map import next_velocity_m_s

    hops = flight.hops()
    flown = [(e["time_s"], e.get("model")) for e in flight.events if e["event"] == "bundle"]
    models = [(-np.inf, model)] if model else flown
    places = np.searchsorted([time_s for time_s, _ in models], hops.time_s, side="right") - 1
    predicted = np.full_like(hops.velocity_m_s, np.nan)
    for place, (_, own) in enumerate(models):
        if own and (rows := places == place).any():
            try:
                trim_rad = own["trim_rad"] if flight.hops_hold_the_trim else (0.0, 0.0)
                predicted[rows] = next_velocity_m_s(own, hops[rows], trim_rad)
            except (KeyError, TypeError, ValueError) as error:
                if model:
                    raise BadInputError("--model has no model of a hop") from error
    known = np.isfinite(predicted + hops.next_velocity_m_s).all(axis=1)
    found = Prediction(hops.time_s[known], hops.next_velocity_m_s[known], predicted[known])
    return found if known.any() else None
