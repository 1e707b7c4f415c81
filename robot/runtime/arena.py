"""The disc around motion capture's origin in which the robot may hop."""

from __future__ import annotations

import math
from dataclasses import dataclass

from robot.elementwise import Pair

# A robot that is outside comes back to this far within the edge.
_RETURN_DEPTH_M = 0.25


@dataclass(frozen=True)
class Arena:
    """Goals lie within `radius_m`. A robot that is `margin_m` beyond that must be stopped."""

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
