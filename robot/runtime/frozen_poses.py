"""Telling poses that have frozen from the poses of a robot that is still.

Motive can go on sending new frames with an old pose. A filter that believes it takes the robot for
being at rest, and the policy then leans the wrong way. So each pose is judged before it is used.
"""

from __future__ import annotations

import math

from robot.elementwise import Vector
from robot.state import Pose

# Poses are judged once the robot should have moved this far. Their noise must be well below it.
_JUDGED_AFTER_M = 0.01
# They pass if they have moved by this share of that, or else by this distance.
_LEAST_SHARE, _SURELY_MOVED_M = 0.5, 0.03


class FrozenPoses:
    """Compares how far the poses have moved with how far the estimated velocity has taken us."""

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
