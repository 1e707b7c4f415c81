"""Checks of the robot's state: whether it may be armed there, and when it must give up its goal."""

from __future__ import annotations

import math

from robot.rotations import up_axis
from robot.runtime.goals import Arena
from robot.runtime.pilot import Pilot
from robot.runtime.recorder import Report
from robot.state import RobotState

_ARMING_TILT_RAD = 0.3
# Of the torso, from standing on its foot to held overhead. A wrong up axis rarely gives these.
_LOWEST_M, _HIGHEST_M = 0.2, 1.5
# A robot whose goal is on the arena's edge has not left the arena by this much.
_OVERSHOOT_M = 0.1
# A leg that hops changes its reading more often than this.
_STILL_LEG_S = 0.6


def why_badly_placed(state: RobotState, arena: Arena) -> str:
    """Why a robot in this pose may not be armed, or ""."""
    x_m, y_m, height_m = state.position_m
    if not up_axis(state.quat_wxyz)[2] > math.cos(_ARMING_TILT_RAD):
        return f"the robot leans more than {_ARMING_TILT_RAD} rad"
    if not _LOWEST_M <= height_m <= _HIGHEST_M:
        return (
            f"the torso is {height_m:.2f} m above the floor, not {_LOWEST_M} to {_HIGHEST_M} m: "
            "check mocap.up_axis and Motive's ground plane"
        )
    return arena.why_too_far(math.hypot(x_m, y_m))


class Failsafes:
    """Watches one flight, from the state at arming on. `blind` is true while poses are missing."""

    def __init__(self, pilot: Pilot, state: RobotState, arena: Arena, report: Report) -> None:
        self._pilot, self._arena, self._report = pilot, arena, report
        self.blind = self._gamepad_lost = self._outside = False
        # The leg's last reading, and when it last changed: inf until the robot has landed.
        self._leg_m, self._leg_s = state.leg_m, math.inf

    def check_arena(self, state: RobotState) -> str:
        """Why the robot must be stopped, or "". Warns once each time that it leaves the arena."""
        arena, (x_m, y_m, _) = self._arena, state.position_m
        if (distance_m := math.hypot(x_m, y_m)) <= arena.radius_m:
            self._outside = False
        elif cause := arena.why_too_far(distance_m):
            return cause
        elif distance_m > arena.radius_m + _OVERSHOOT_M and not self._outside:
            self._outside = True
            message = f"outside the arena; {arena.margin_m:g} m beyond it, the robot stops"
            self._report("left_arena", message)
        return ""

    def hold_if_needed(self, state: RobotState, pose_problem: str, gamepad_problem: str) -> None:
        """Make the pilot hop in place when poses return, or the gamepad or the leg falls silent."""
        if self.blind and not pose_problem:
            self._pilot.hold(state)
            self._pilot.keep_heading()
            self._report("poses_back", "poses are back; hopping in place until you type resume")
        elif pose_problem and not self.blind:
            self._report("poses_stale", f"hopping in place on leg and IMU: {pose_problem}")
        if gamepad_problem and not self._gamepad_lost:
            self._hold(state, "gamepad_lost", gamepad_problem)
        if state.leg_m != self._leg_m:
            self._leg_m = state.leg_m
            if state.contact or self._leg_s < math.inf:
                self._leg_s = state.time_s
        elif state.time_s - self._leg_s > _STILL_LEG_S:
            self._leg_s = math.inf
            cause = "the leg's reading stands still, so the robot is held or the foot's board froze"
            self._hold(state, "leg_still", cause)
        self.blind, self._gamepad_lost = pose_problem != "", gamepad_problem != ""

    def _hold(self, state: RobotState, event: str, cause: str) -> None:
        self._pilot.hold(state)
        self._report(event, f"hopping in place until you type resume: {cause}")
