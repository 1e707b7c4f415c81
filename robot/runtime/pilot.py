"""One flight, from arming on: the goal, and the law that steers to it."""

from __future__ import annotations

import math

from robot.archer import FALLEN_TILT_RAD
from robot.controller import Command, Controller
from robot.elementwise import Pair
from robot.errors import ZdpError
from robot.raibert import RaibertLaw
from robot.runtime.bundles import LoadedBundle
from robot.runtime.gamepad import CENTRED, Sticks
from robot.runtime.goals import Arena, Route
from robot.state import RobotState
from robot.trim_learner import TrimLearner

# Gentle in position: enough to hop in place when the policy has failed.
fallback_law = RaibertLaw(position_gain=0.1, velocity_gain=0.25, error_clip_m=0.5)
# A sudden turn would take all the wheels' torque from the lean.
_TURN_RAD_S = 0.6


class Pilot:
    """`goal_m` is `place_m`, which the route or the operator gives, plus the gamepad's stick.

    `failure` says how the policy failed, if it has; the fallback law flies from then on.
    """

    def __init__(
        self,
        bundle: LoadedBundle,
        route: Route,
        state: RobotState,
        learner: TrimLearner,
        arena: Arena,
    ) -> None:
        self._state, self._learner, self._arena = state, learner, arena
        self.place_m = self._arena.place_to_hold(state.position_m[:2])
        self._turned_rad = 0.0
        self._take_up(bundle, None)
        self.follow(route)

    def _take_up(self, bundle: LoadedBundle, yaw_rad: float | None) -> None:
        self.bundle, self.failure = bundle, ""
        self._controller = Controller(bundle.controller, yaw_rad)
        self._controller.learner = self._learner

    def follow(self, route: Route) -> None:
        self._route, self._route_s = route, 0.0
        self.holding = False
        self._aim_m = self.goal_m = self.place_m = route.goal_at(0.0) or self.place_m

    def hold(self, state: RobotState | None = None) -> None:
        """Make this place the goal, or from outside the arena a place just within it.

        While `holding`, the route and the sticks are not followed.
        """
        place_m = self._arena.place_to_hold((state or self._state).position_m[:2])
        self._aim_m = self.goal_m = self.place_m = place_m
        self.holding = True

    def brake(self, state: RobotState) -> None:
        """Call at every tick to hold with no position error, so that the law only slows down."""
        self._aim_m = self.goal_m = self.place_m = state.position_m[:2]
        self.holding = True

    def keep_heading(self) -> None:
        """Hold the heading of the next tick. The estimate of the yaw may have jumped."""
        self._controller.yaw_rad = None

    def swap(self, bundle: LoadedBundle) -> None:
        self._take_up(bundle, self._controller.yaw_rad)

    def step(self, state: RobotState, sticks: Sticks, learning: bool) -> Command:
        if not self.holding:
            self._steer(state.time_s - self._state.time_s, sticks)
        self._state, self._controller.learning = state, learning
        if not self.failure:
            try:
                command = self._controller.step(state, self._aim_m, self.bundle.law)
                if math.hypot(*command.lean_rad) < FALLEN_TILT_RAD:  # false for NaN
                    return command
                a, b = command.lean_rad
                self.failure = f"it asked for a lean of ({a:.3g}, {b:.3g}) rad"
            except ZdpError as error:
                self.failure = str(error)
            self.hold(state)
        return self._controller.step(state, self.goal_m, fallback_law)

    def _steer(self, elapsed_s: float, sticks: Sticks) -> None:
        self._route_s += elapsed_s
        self.goal_m = self.place_m = self._route.goal_at(self._route_s) or self.place_m
        self._aim_m = self._route.aim_at(self._route_s, self.bundle.lookahead_s) or self.place_m
        if sticks != CENTRED:
            self.goal_m = self._moved(self.goal_m, sticks)
            self._aim_m = self._moved(self._aim_m, sticks)
        if sticks.yaw_rad != self._turned_rad and self._controller.yaw_rad is not None:
            most_rad, was_rad = _TURN_RAD_S * elapsed_s, self._turned_rad
            self._turned_rad = min(max(sticks.yaw_rad, was_rad - most_rad), was_rad + most_rad)
            self._controller.yaw_rad += self._turned_rad - was_rad

    def _moved(self, place_m: Pair, sticks: Sticks) -> Pair:
        x_m, y_m = place_m[0] + sticks.x_m, place_m[1] + sticks.y_m
        edge_m = max(self._arena.radius_m, math.hypot(*place_m))
        share = edge_m / max(math.hypot(x_m, y_m), edge_m)
        return share * x_m, share * y_m
