"""Where the robot may go, in motion capture's frame with z up: a goal, waypoints, and the arena."""

from __future__ import annotations

import bisect
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

from robot.csv_table import Table
from robot.elementwise import Pair
from robot.errors import BadInputError

_COLUMNS = ("t", "x", "y")
_COLUMN_NAME = re.compile(r"(?:(t)(?:ime)?(?:[\W_]*s)?|([xy])(?:[\W_]*m)?)\W*")

# A robot that is outside comes back to this far within the edge.
_RETURN_DEPTH_M = 0.25


@dataclass(frozen=True)
class Route:
    """The goal jumps to each point at its time, or with `glide` moves straight to it by then."""

    times_s: tuple[float, ...] = ()
    points_m: tuple[Pair, ...] = ()
    glide: bool = False

    def goal_at(self, time_s: float) -> Pair | None:
        """None before the first point."""
        passed = bisect.bisect_right(self.times_s, time_s)
        if not (self.glide and 0 < passed < len(self.times_s)):
            return self.points_m[passed - 1] if passed else None
        start_s, end_s = self.times_s[passed - 1 : passed + 1]
        (x, y), (next_x, next_y) = self.points_m[passed - 1 : passed + 1]
        share = (time_s - start_s) / (end_s - start_s)
        return x + share * (next_x - x), y + share * (next_y - y)

    def aim_at(self, time_s: float, lookahead_s: float) -> Pair | None:
        """Where the law is to aim: `lookahead_s` ahead of a goal that glides."""
        goal_m = self.goal_at(time_s)
        return self.goal_at(time_s + lookahead_s) if goal_m and self.glide else goal_m


def route_to(x_m: float, y_m: float, arena_radius_m: float) -> Route:
    """A single goal, which must lie in the arena."""
    if not math.hypot(x_m, y_m) <= arena_radius_m:
        raise BadInputError(
            f"the goal ({x_m:g}, {y_m:g}) is not within {arena_radius_m:g} m of the origin "
            "(flight.arena_radius_m)"
        )
    return Route((0.0,), ((x_m, y_m),))


def read_waypoints(path: str | Path, arena_radius_m: float) -> Route:
    """Rows of time_s, x_m and y_m. A header may give another order, and more columns."""
    table = Table(path, _has_more_columns)
    if not table.first_row:
        raise BadInputError(f"{path} has no waypoints: write rows of time_s, x_m, y_m")
    times_s: list[float] = []
    points_m: list[Pair] = []
    for line, (time_s, x_m, y_m) in _rows(table):
        if not 0 <= time_s < math.inf or (times_s and time_s <= times_s[-1]):
            raise table.error(line, f"the time is {time_s:g} s; times must rise, from 0 or later")
        try:
            points_m += route_to(x_m, y_m, arena_radius_m).points_m
        except BadInputError as error:
            raise table.error(line, str(error)) from error
        times_s.append(time_s)
    return Route(tuple(times_s), tuple(points_m))


def _rows(table: Table) -> Iterator[tuple[int, list[float]]]:
    """Each row's line, and its time, x and y."""
    places = _places(table.header or list(_COLUMNS))
    if not places:
        # That line may be a mistyped row, or name other units.
        raise table.error(
            next(table.rows)[0],
            f"the line above this row, {table.header}, is neither numbers nor the header "
            "time_s, x_m, y_m, with each of them once. Begin titles and remarks with #.",
        )
    for row in table.rows:
        if _has_more_columns(table.header):
            yield row[0], table.numbers(row, places)
        elif len(numbers := table.numbers(row)) == len(_COLUMNS):
            yield row[0], [numbers[place] for place in places]
        else:
            raise table.error(
                row[0],
                f"the row has {len(numbers)} numbers, and needs time_s, x_m and y_m. Name any more "
                "columns in a header. With decimal commas, separate them by semicolons.",
            )


def _places(header: list[str]) -> list[int]:
    """Where the header has time, x and y. Empty unless it has each once."""
    matches = [_COLUMN_NAME.fullmatch(cell.lower()) for cell in header]
    names = [(match[1] or match[2]) if match else "" for match in matches]
    once = all(names.count(name) == 1 for name in _COLUMNS)
    return [names.index(name) for name in _COLUMNS] if once else []


def _has_more_columns(header: list[str]) -> bool:
    return len(header) > len(_COLUMNS) and bool(_places(header))


@dataclass(frozen=True)
class Arena:
    """A disc around the origin. Goals lie within it. `margin_m` beyond it, a robot is stopped."""

    radius_m: float
    margin_m: float

    def place_to_hold(self, place_m: Pair) -> Pair:
        """This place, or if it is outside, one just within the nearest edge."""
        distance_m = math.hypot(*place_m)
        if distance_m <= self.radius_m:
            return place_m
        share = max(self.radius_m - _RETURN_DEPTH_M, 0.5 * self.radius_m) / distance_m
        return share * place_m[0], share * place_m[1]

    def why_too_far(self, distance_m: float) -> str:
        """Empty within the margin."""
        if distance_m <= self.radius_m + self.margin_m:
            return ""
        return (
            f"the robot is {distance_m:.2f} m from the origin, beyond flight.arena_radius_m "
            f"({self.radius_m:g}) and flight.arena_margin_m ({self.margin_m:g})"
        )
