"""One flight, from arming on: the goal, and the law that steers to it."""

from __future__ import annotations

import math

import numpy as np

from robot.archer import FALLEN_TILT_RAD
from robot.controller import Command, Controller
from robot.elementwise import Pair
from robot.errors import ZdpError
from robot.runtime.flyable import Flyable
from robot.runtime.goals import Route
from robot.state import State

_FALLBACK_POSITION_GAIN, _FALLBACK_VELOCITY_GAIN = 0.1, 0.25
_FALLBACK_ERROR_M = 0.5


def fallback_law(z: np.ndarray) -> np.ndarray:
    """A Raibert law, gentle in position: enough to hop in place when the policy has failed."""
    error_m = np.clip(z[:, :2], -_FALLBACK_ERROR_M, _FALLBACK_ERROR_M)
    return -_FALLBACK_POSITION_GAIN * error_m - _FALLBACK_VELOCITY_GAIN * z[:, 2:]


class Pilot:
    """`failure` says how the policy failed, if it has; the fallback law flies from then on."""

    def __init__(self, flyable: Flyable, route: Route, state: State) -> None:
        self.flyable, self.failure = flyable, ""
        self.goal_m: Pair = state.position_m[:2]
        self._controller = Controller(flyable.controller)
        self._state = state
        self.follow(route)

    def follow(self, route: Route) -> None:
        self._route, self._route_s = route, 0.0
        self.holding = False
        self.goal_m = route.goal_at(0.0) or self.goal_m

    def hold(self, state: State | None = None) -> None:
        """Make this place the goal. The route's clock stands still while `holding`."""
        self.goal_m, self.holding = (state or self._state).position_m[:2], True

    def swap(self, flyable: Flyable) -> None:
        self.flyable, self.failure = flyable, ""
        self._controller = Controller(flyable.controller, self._controller.yaw_rad)

    def step(self, state: State) -> Command:
        if not self.holding:
            self._route_s += state.time_s - self._state.time_s
            self.goal_m = self._route.goal_at(self._route_s) or self.goal_m
        self._state = state
        if not self.failure:
            try:
                command = self._controller.step(state, self.goal_m, self.flyable.law)
                if math.hypot(*command.lean_rad) < FALLEN_TILT_RAD:  # false for NaN
                    return command
                self.failure = "it asked for a lean of ({:.3g}, {:.3g}) rad".format(
                    *command.lean_rad
                )
            except ZdpError as error:
                self.failure = str(error)
            self.hold(state)
        return self._controller.step(state, self.goal_m, fallback_law)
