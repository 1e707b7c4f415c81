"""Which poses to believe, and how to take them up again after a loss."""

from __future__ import annotations

import math
from typing import NamedTuple

from robot.controller_settings import Geometry
from robot.elementwise import Quaternion, Vector
from robot.estimator import Estimator, EstimatorSettings
from robot.rotations import inverse, multiply, up_axis
from robot.runtime.dead_reckoning import DeadReckoning
from robot.runtime.link import OUTAGE_S
from robot.state import BoardReading, Pose, RobotState

_STEADY_S = 0.25
_LARGEST_JUMP_M = 0.15
# After a loss, a hopping robot is within this of where it is reckoned to be. That grows with time.
_RECKONING_ERROR_M, _RECKONING_DRIFT_M_S = 0.5, 0.5
# The leg hops for as long as its contact has changed within this time.
_LONGEST_FLIGHT_S = 1.0
_JUMP = "poses jump: Motive may be tracking the wrong markers"
_LARGEST_DISAGREEMENT_RAD = 0.35
# Without poses the IMU's yaw drifts, so more is allowed as time passes, but never a quarter turn.
_YAW_DRIFT_RAD_S, _LARGEST_YAW_DISAGREEMENT_RAD = 0.02, 1.2

# Poses are judged once the robot should have moved this far. Their noise must be well below it.
_JUDGED_AFTER_M = 0.01
# They pass if they have moved by this share of that, or else by this distance.
_LEAST_SHARE, _SURELY_MOVED_M = 0.5, 0.03


class _Fresh(NamedTuple):
    """A filter that is on probation, and its latest state."""

    estimator: Estimator
    state: RobotState


class GuardedEstimator:
    """The estimator, guarded. While not `tracked`, the state is dead reckoning on leg and IMU.

    After a loss, poses go to a fresh filter, which takes over once they have been steady. The old
    one would take the distance that it drifted for a velocity, and the policy would lean into it.
    The robot may have been carried anywhere by then, but the IMU still knows which way it faces.
    """

    def __init__(self, stale_after_s: float, geometry: Geometry) -> None:
        self._stale_after_s, self.settings = stale_after_s, EstimatorSettings()
        self.restart(geometry)

    def retune(self, settings: EstimatorSettings) -> None:
        """Filter the poses with these from now on. It forgets nothing, so it is safe in flight."""
        self.settings = self._estimator.settings = settings
        if self._fresh is not None:
            self._fresh.estimator.settings = settings

    def restart(self, geometry: Geometry) -> None:
        """Forget everything. A board that was restarted has another yaw."""
        self.geometry = geometry
        self.tracked = False
        self.state: RobotState | None = None
        self.doubt = ""  # why the last pose was not believed
        self._estimator = Estimator(self.settings, geometry=geometry)
        self._dead_reckoning = DeadReckoning(geometry)
        self._frozen = FrozenPoses()
        self._fresh: _Fresh | None = None
        self._waiting: tuple[float, Pose] | None = None
        self._pose_s = self._fresh_from_s = self._tracked_s = self._hopped_s = -math.inf

    def update(
        self, now_s: float, reading: BoardReading | None, pose: Pose | None
    ) -> RobotState | None:
        """None without a reading. A pose then waits for the next one, if that comes soon."""
        if pose is not None:
            self._waiting = now_s, pose
        if reading is None:
            return None
        if self._waiting is not None:
            (came_s, pose), self._waiting = self._waiting, None
            waited_s = now_s - came_s
            pose = pose._replace(age_s=pose.age_s + waited_s) if waited_s <= OUTAGE_S else None
        state = self._filter(now_s, reading, pose)
        return self._dead_reckoning.update(reading, state, self.tracked)

    def _filter(self, now_s: float, reading: BoardReading, pose: Pose | None) -> RobotState:
        if now_s - self._pose_s > self._stale_after_s:
            self.tracked, self._fresh = False, None
        if self.state is not None and reading.contact != self.state.contact:
            self._hopped_s = now_s
        if pose is not None:
            self.doubt = self._doubt(now_s, pose, reading)
            if self.doubt:
                pose = None
            else:
                self._pose_s = now_s
        self.state = self._estimator.update(now_s, reading, pose if self.tracked else None)
        if self._fresh is not None:
            fresh = self._fresh.estimator
            self._fresh = _Fresh(fresh, fresh.update(now_s, reading, pose))
            if pose is not None and now_s - self._fresh_from_s >= _STEADY_S:
                (self._estimator, self.state), self._fresh, self.tracked = self._fresh, None, True
        elif pose is not None and not self.tracked:
            fresh = Estimator(self.settings, geometry=self.geometry)
            self._fresh = _Fresh(fresh, fresh.update(now_s, reading, pose))
            self._fresh_from_s = now_s
        if self.tracked:
            self._tracked_s = now_s
        return self.state

    def _doubt(self, now_s: float, pose: Pose, reading: BoardReading) -> str:
        # The world's up in the body's frame, which is the same whatever the IMU's yaw.
        a, b, c = up_axis(inverse(pose.quat_wxyz))
        x, y, z = up_axis(inverse(reading.imu_quat_wxyz))
        if a * x + b * y + c * z < math.cos(_LARGEST_DISAGREEMENT_RAD):
            return "poses disagree with the IMU on the tilt: check mocap.up_axis and the rigid body"
        hopping = now_s - self._hopped_s < _LONGEST_FLIGHT_S
        reckoned = self._dead_reckoning.state if hopping else None
        if self._frozen.is_frozen(now_s, pose, reckoned and reckoned.velocity_m_s):
            return "poses are frozen: Motive sends new frames, but the robot does not move in them"
        expected = self.state if self.tracked else self._fresh and self._fresh.state
        known, allowed_rad = expected, _LARGEST_DISAGREEMENT_RAD
        if expected is None and math.isfinite(self._tracked_s):
            known, drift_rad = self.state, _YAW_DRIFT_RAD_S * (now_s - self._tracked_s)
            allowed_rad = min(allowed_rad + drift_rad, _LARGEST_YAW_DISAGREEMENT_RAD)
        if known and (turn_rad := _turn_rad(pose.quat_wxyz, known.quat_wxyz)) > allowed_rad:
            return (
                f"poses disagree with the IMU on the yaw, by {math.degrees(turn_rad):.0f} degrees: "
                "are the markers symmetric? If Motive is right, type reset while disarmed"
            )
        if expected is not None:
            (x, y, z), (vx, vy, vz) = expected.position_m, expected.velocity_m_s
            dt = now_s - pose.age_s - expected.time_s
            predicted_m = x + vx * dt, y + vy * dt, z + vz * dt
            if math.dist(pose.position_m, predicted_m) > _LARGEST_JUMP_M:
                return _JUMP
        elif reckoned is not None:
            allowed_m = _RECKONING_ERROR_M + _RECKONING_DRIFT_M_S * (now_s - self._tracked_s)
            if math.dist(pose.position_m[:2], reckoned.position_m[:2]) > allowed_m:
                return _JUMP
        return ""


def _turn_rad(one: Quaternion, other: Quaternion) -> float:
    """The angle between two attitudes about the vertical, from 0 to pi."""
    w, _, _, z = multiply(one, inverse(other))
    return 2.0 * math.atan2(abs(z), abs(w))


class FrozenPoses:
    """Tells poses that have frozen from the poses of a robot that is still.

    Motive can go on sending new frames with an old pose. A filter that believes it takes the robot
    for being at rest, and the policy then leans the wrong way. So this compares how far the poses
    have moved with how far the estimated velocity has taken the robot.
    """

    def __init__(self) -> None:
        self._last = Pose((math.inf, math.inf, math.inf), (0.0, 0.0, 0.0, 0.0))
        self._last_s = 0.0
        self._from_m, self._travel_m, self._expected_m = self._last.position_m, (0.0, 0.0, 0.0), 0.0

    def is_frozen(self, now_s: float, pose: Pose, velocity_m_s: Vector | None) -> bool:
        """Give the velocity only while the leg hops. In someone's hands it means nothing."""
        last, elapsed_s = self._last, now_s - self._last_s
        self._last, self._last_s = pose, now_s
        # Cameras are noisy, so a live pose never repeats to the last bit.
        if pose.position_m == last.position_m or pose.quat_wxyz == last.quat_wxyz:
            return True
        moved_m = math.dist(pose.position_m, self._from_m)
        if velocity_m_s is not None and moved_m < _SURELY_MOVED_M:
            (x, y, z), (vx, vy, vz) = self._travel_m, velocity_m_s
            self._travel_m = x + vx * elapsed_s, y + vy * elapsed_s, z + vz * elapsed_s
            # The farthest counts, since a hop in place comes back to where it began.
            self._expected_m = max(self._expected_m, math.hypot(*self._travel_m))
            if self._expected_m < _JUDGED_AFTER_M:
                return False
            if moved_m < _LEAST_SHARE * self._expected_m:
                return True
        self._from_m, self._travel_m, self._expected_m = pose.position_m, (0.0, 0.0, 0.0), 0.0
        return False
