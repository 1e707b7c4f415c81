"""Which poses to believe, and how to take them up again after a loss."""

from __future__ import annotations

import math

from robot.estimator import Estimator
from robot.rotations import inverse, up_axis
from robot.state import BoardReading, Pose, State

_STEADY_S = 0.25
_LARGEST_JUMP_M = 0.15
_LARGEST_TILT_DISAGREEMENT_RAD = 0.35


class Tracking:
    """The estimator, guarded. While not `tracked`, the state is dead reckoning on leg and IMU.

    After a loss, poses go to a fresh filter, which takes over once they have been steady. The old
    one would take the distance that it drifted for a velocity, and the policy would lean into it.
    """

    def __init__(self, stale_after_s: float) -> None:
        self.tracked = False
        self.state: State | None = None
        self.doubt = ""  # why the last pose was not believed
        self._stale_after_s = stale_after_s
        self._estimator = Estimator()
        self._fresh: tuple[Estimator, State] | None = None
        self._pose_s = self._fresh_from_s = -math.inf

    def update(self, now_s: float, reading: BoardReading, pose: Pose | None) -> State:
        if now_s - self._pose_s > self._stale_after_s:
            self.tracked, self._fresh = False, None
        if pose is not None:
            expected = self.state if self.tracked else self._fresh and self._fresh[1]
            self.doubt = _doubt(now_s, pose, reading, expected)
            if self.doubt:
                pose = None
            else:
                self._pose_s = now_s
        self.state = self._estimator.update(now_s, reading, pose if self.tracked else None)
        if self._fresh is not None:
            fresh = self._fresh[0]
            self._fresh = fresh, fresh.update(now_s, reading, pose)
            if pose is not None and now_s - self._fresh_from_s >= _STEADY_S:
                (self._estimator, self.state), self._fresh, self.tracked = self._fresh, None, True
        elif pose is not None and not self.tracked:
            fresh = Estimator()
            self._fresh, self._fresh_from_s = (fresh, fresh.update(now_s, reading, pose)), now_s
        return self.state


def _doubt(now_s: float, pose: Pose, reading: BoardReading, expected: State | None) -> str:
    # The world's up in the body's frame, which is the same whatever the IMU's yaw.
    a, b, c = up_axis(inverse(pose.quat_wxyz))
    x, y, z = up_axis(inverse(reading.imu_quat_wxyz))
    if a * x + b * y + c * z < math.cos(_LARGEST_TILT_DISAGREEMENT_RAD):
        return "poses disagree with the IMU on the tilt: check mocap.up_axis and the rigid body"
    if expected is not None:
        (x, y, z), (vx, vy, vz) = expected.position_m, expected.velocity_m_s
        dt = now_s - pose.age_s - expected.time_s
        if math.dist(pose.position_m, (x + vx * dt, y + vy * dt, z + vz * dt)) > _LARGEST_JUMP_M:
            return "poses jump: Motive may be tracking the wrong markers"
    return ""
