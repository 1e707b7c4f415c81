"""A tick's arithmetic on made-up readings, run between ticks to keep the processor's caches warm.

After a millisecond of idling, the interpreter's code and the policy's weights have left the caches,
and the next command leaves that much later.
"""

from __future__ import annotations

from robot.archer import TICK_S
from robot.flight_log import pack_tick
from robot.runtime import packets
from robot.runtime.bundles import Bundles
from robot.runtime.goals import Route
from robot.runtime.pilot import Pilot
from robot.runtime.tracking import Tracking
from robot.state import Pose

_LEVEL_WXYZ = (1.0, 0.0, 0.0, 0.0)
_STATE_PACKET = packets.STATE.pack(*[0.0] * 6, *_LEVEL_WXYZ, *[0.0] * 3)
_POSE = Pose((0.0, 0.0, 0.5), _LEVEL_WXYZ)


class DryRun:
    """Has a filter and a pilot of its own, and no link: nothing it computes can reach the robot."""

    def __init__(self, bundles: Bundles) -> None:
        self._bundles, self._time_s = bundles, 0.0
        self._tracking = Tracking(stale_after_s=1.0)
        self._pilot: Pilot | None = None

    def __call__(self) -> None:
        self._time_s += TICK_S
        reading = packets.decode_state(_STATE_PACKET)
        assert reading
        state = self._tracking.update(self._time_s, reading, _POSE)
        if self._pilot is None or self._pilot.flyable is not self._bundles.in_use:
            self._pilot = Pilot(self._bundles.in_use, Route(), state)
        command = self._pilot.step(state)
        packets.encode_command(_LEVEL_WXYZ, state.rate_rad_s, command.torques_nm, 1.0)
        pack_tick(state, command, self._pilot.goal_m, 0, True)
