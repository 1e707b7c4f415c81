"""Horizontal motion from leg and IMU alone, less a bias that is learned while poses come.

An IMU that sits askew by 0.04 rad turns the leg's push at lift-off into 0.1 m/s sideways, and a
robot with no poses would travel to cancel that. So this filter always runs without poses. While
there are some, it is compared with the true velocity at each apex.
"""

from __future__ import annotations

import math

from robot.controller_settings import Geometry
from robot.elementwise import FLOATS
from robot.estimator import Estimator
from robot.rotations import yaw_of
from robot.state import BoardReading, RobotState

_LONGEST_RISE_S = 0.6
# The error is the mean of the first hops, and later of the last ten. A shove moves it little.
_LAST_GAIN, _LARGEST_MISS_M_S = 0.1, 0.1
_FASTEST_M_S = 0.2


class DeadReckoning:
    """Call `update` with every state. Level vectors are complex numbers here, x + iy."""

    def __init__(self, geometry: Geometry) -> None:
        self._estimator = Estimator(geometry=geometry)
        self._error_m_s, self._hops = 0j, 0  # the error turns with the body
        self._liftoff_s = -math.inf
        self.state: RobotState | None = None  # what `update` last gave

    def update(self, reading: BoardReading, state: RobotState, tracked: bool) -> RobotState:
        """The state as it is while `tracked`, and otherwise with the motion that is reckoned."""
        wheel_speeds, rate, _, contact, leg_m, leg_rate = reading
        reading = BoardReading(wheel_speeds, rate, state.quat_wxyz, contact, leg_m, leg_rate)
        own_vx, own_vy, _ = self._estimator.update(state.time_s, reading).velocity_m_s
        if not tracked:
            self._liftoff_s = -math.inf
            self.state = self._reckoned(state, complex(own_vx, own_vy))
            return self.state
        self.state, (vx, vy, climb) = state, state.velocity_m_s
        if state.contact:
            self._liftoff_s = state.time_s if climb > 0.0 else -math.inf
        elif climb <= 0.0 and state.time_s - self._liftoff_s < _LONGEST_RISE_S:
            self._liftoff_s = -math.inf
            if math.hypot(vx, vy) < _FASTEST_M_S:
                self._learn(complex(own_vx - vx, own_vy - vy) / _heading(state))
        return state

    def _reckoned(self, state: RobotState, own_m_s: complex) -> RobotState:
        before, velocity = self.state or state, own_m_s - self._error_m_s * _heading(state)
        place = complex(*before.position_m[:2]) + velocity * (state.time_s - before.time_s)
        return state._replace(
            position_m=(place.real, place.imag, state.position_m[2]),
            velocity_m_s=(velocity.real, velocity.imag, state.velocity_m_s[2]),
        )

    def _learn(self, seen_m_s: complex) -> None:
        self._hops += 1
        miss = seen_m_s - self._error_m_s
        share = _LARGEST_MISS_M_S / max(abs(miss), _LARGEST_MISS_M_S)
        self._error_m_s += max(1.0 / self._hops, _LAST_GAIN) * share * miss


def _heading(state: RobotState) -> complex:
    yaw_rad = yaw_of(FLOATS, state.quat_wxyz)
    return complex(math.cos(yaw_rad), math.sin(yaw_rad))
