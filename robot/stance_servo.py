"""Steering in stance: the wheels tilt the body about its foot, toward the policy's next velocity.

The target comes from the lean that the policy chose for this touchdown. So the policy still sets
the pace, and a hop is still a function of the lean and the velocity at touchdown.
"""

from __future__ import annotations

from robot import archer
from robot.controller_settings import ControllerSettings
from robot.elementwise import Number, Ops, Pair, Quaternion, Vector, select
from robot.rotations import inverse, rotate, up_axis
from robot.state import RobotState

# For each radian that the body leans already, this much more velocity is counted on.
_TO_COME_M_S = 0.5
# The target's gains suit a stance of this length. In a longer one, the leg sweeps farther, so a
# steady speed needs more lean. That is this many rad for each m/s and each second more.
_USUAL_STANCE_S, _LONGEST_STANCE_S, _SWEEP_RAD_M = (0.11, 0.145), 0.3, 0.9


class StanceServo:
    """Call `aim` at every tick, and `torque` in stance. Velocities are level, in the world."""

    def __init__(self, ops: Ops, settings: ControllerSettings) -> None:
        self._ops, self._settings = ops, settings
        self._target_m_s: Pair = (0.0, 0.0)  # until the first descent
        self._landed_s: Number = -1.0
        self._contact_s: Number = -1.0
        self._stance_s: Number = _USUAL_STANCE_S[0]

    def aim(self, state: RobotState, lean_rad: Pair) -> None:
        """Follow the policy during the descent. The last target before touchdown is kept."""
        (a, b), (vx, vy, climb) = lean_rad, state.velocity_m_s
        by_lean, by_speed = self._settings.servo_target
        by_speed = by_speed + by_lean * _SWEEP_RAD_M * self._unusual_s(state)
        target = by_lean * a + by_speed * vx, by_lean * b + by_speed * vy
        descends = (state.contact ^ True) & (climb < 0.0)
        self._target_m_s = select(self._ops, descends, target, self._target_m_s)

    def _unusual_s(self, state: RobotState) -> Number:
        """How much longer than usual the last stance was. A shorter one gives a negative time."""
        ops, now_s, (shortest_s, longest_s) = self._ops, state.time_s, _USUAL_STANCE_S
        if ops.any(state.contact):
            landed = state.contact & (now_s - self._contact_s > archer.SHORTEST_FLIGHT_S)
            self._landed_s = ops.where(landed, now_s, self._landed_s)
            self._contact_s = ops.where(state.contact, now_s, self._contact_s)
            # A foot that only grazed an edge, or a robot that stood, says nothing about a hop.
            lasted_s = self._contact_s - self._landed_s
            is_hop = (lasted_s > shortest_s / 2) & (lasted_s < _LONGEST_STANCE_S)
            self._stance_s = ops.where(is_hop, lasted_s, shortest_s)
        return self._stance_s - ops.minimum(ops.maximum(self._stance_s, shortest_s), longest_s)

    def torque(self, state: RobotState, upright: Quaternion) -> Pair:
        """Roll and pitch torque on the body. `upright` is the attitude for a lean of zero."""
        (tx, ty), (vx, vy, _) = self._target_m_s, state.velocity_m_s
        (x, y, _), (x0, y0, _) = up_axis(state.quat_wxyz), up_axis(upright)
        along_x, along_y = tx - vx - _TO_COME_M_S * (x - x0), ty - vy - _TO_COME_M_S * (y - y0)
        gain = self._settings.servo_gain_nm_s_m
        roll, pitch, _ = rotate(inverse(state.quat_wxyz), (-gain * along_y, gain * along_x, 0.0))
        return roll, pitch

    def spin_down_nm_s_rad(self, speeds_rad_s: Vector) -> Number:
        """The wheels' braking, which is weak until they are fast, and then overrules the servo.

        A steady push or a wrong trim keeps the target away from the velocity, hop after hop. The
        servo would then run the wheels up to their top speed, and the robot would fall.
        """
        ops, settings, (p, q, r) = self._ops, self._settings, speeds_rad_s
        free = settings.servo_free_speed_rad_s
        excess = 1.0 - free / ops.maximum(ops.sqrt(p * p + q * q + r * r), free)
        return settings.servo_spin_down_nm_s_rad + excess * settings.spin_down_nm_s_rad
