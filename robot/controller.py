"""The 1 kHz attitude controller. The robot and the twin run this same code."""

from __future__ import annotations

from typing import Callable, NamedTuple

import numpy as np

from robot import wheels
from robot.controller_settings import ControllerSettings
from robot.elementwise import FLOATS, Number, Ops, Pair, Quaternion, Vector, select
from robot.rotations import from_lean, from_yaw, inverse, multiply, yaw_of
from robot.stance_servo import StanceServo
from robot.state import RobotState
from robot.trackers import BezierTracker, TouchdownPredictor, pd_torque, scheduled_torque
from robot.trim_learner import TrimLearner

__all__ = ["Command", "Controller", "ControllerSettings", "Law"]

# float32[n, 4] of (x - goal, y - goal, vx, vy) in the world frame, to [n, 2] of leans (a, b).
Law = Callable[[np.ndarray], np.ndarray]

# The look-ahead is read off the law at this speed, and at so many lags up to the longest.
_SPEED_M_S, _POINTS, _LONGEST_S = 0.25, 21, 2.0


class Command(NamedTuple):
    """The wheel torques to send, the attitude that they aim at, and the law's own lean."""

    torques_nm: Vector
    desired_quat_wxyz: Quaternion
    lean_rad: Pair


class Controller:
    """Tracks psi(z) in flight and spins the wheels down in stance. Make a new one for each flight.

    It holds the heading `yaw_rad`, or else the one that it finds at its next tick. The trim is
    `learner`'s, which starts from the settings' and learns from each hop while `learning` is set.
    """

    def __init__(
        self, settings: ControllerSettings, yaw_rad: Number | None = None, ops: Ops = FLOATS
    ) -> None:
        self.settings = settings
        self.yaw_rad = yaw_rad
        self.learner = TrimLearner(settings.trim_rad, settings.geometry, ops)
        self.learning = False
        self._ops = ops
        # The attitude for a lean of zero, and the yaw and the trim that it was made from.
        self._upright_quat: Quaternion = (1.0, 0.0, 0.0, 0.0)
        self._for_yaw_rad: Number = None
        self._for_trim_rad: Pair | None = None
        self._touchdown = TouchdownPredictor(ops, settings.geometry)
        self._time_left_s: Number = 0.0
        self._saturate = wheels.clip if settings.saturation == "clipped" else wheels.saturate
        self._bezier = None
        if settings.tracker == "bezier":
            self._bezier = BezierTracker(ops, settings.clf_epsilon_s)
        self._servo = StanceServo(ops, settings) if settings.stance == "servo" else None
        self._law_input = np.zeros((1, 4), np.float32)

    def step(self, state: RobotState, goal_m: Pair, law: Law) -> Command:
        """One tick of one robot. A lean that is not finite gives torques that are NaN."""
        self._law_input[0] = self.law_input(state, goal_m)
        a, b = law(self._law_input)[0].tolist()
        # Adding 0 * x turns an infinity, on which math.sin raises, into NaN.
        return self.command(state, (a + 0.0 * a, b + 0.0 * b))

    def law_input(self, state: RobotState, goal_m: Pair) -> tuple[Number, Number, Number, Number]:
        """The first half of a tick: z now for the plain PD, and z at touchdown for the others."""
        if self.learning and self.yaw_rad is not None:
            steering_m_s = 0.0 if self._servo is None else self.settings.servo_target[0]
            self.learner.update(state, goal_m, self.yaw_rad, steering_m_s)
        else:
            self.learner.pause()
        (x, y, _), (vx, vy, _) = state.position_m, state.velocity_m_s
        if self.settings.tracker != "pd":
            self._time_left_s = self._touchdown.time_left_s(state)
            x, y = x + vx * self._time_left_s, y + vy * self._time_left_s
        error = x - goal_m[0], y - goal_m[1]
        if self.settings.stance == "by_velocity":
            error = select(self._ops, state.contact, (-vx, -vy), error)
        return error[0], error[1], vx, vy

    def command(self, state: RobotState, lean_rad: Pair) -> Command:
        """The second half of a tick, given the law's answer to `law_input`."""
        ops, settings = self._ops, self.settings
        (a, b), (steady_a, steady_b) = lean_rad, self.learner.steady_rad
        desired = multiply(from_lean(ops, (a + steady_a, b + steady_b)), self._upright(state))
        tracking = self._tracking(state, desired)
        torques = wheels.allocate(tracking)
        if self._servo is not None:
            # Without the steady lean: on a treadmill, that would ask for a speed without end.
            self._servo.aim(state, lean_rad)
        if ops.any(state.contact):
            torques = select(ops, state.contact, self._in_stance(state, desired, tracking), torques)
        return Command(self._saturate(ops, torques, settings.torque_limit_nm), desired, lean_rad)

    def _tracking(self, state: RobotState, desired: Quaternion) -> Vector:
        """The tracker's torque on the body."""
        if self._bezier is not None:
            return self._bezier.torque(state, desired, self._time_left_s)
        if self.settings.tracker == "scheduled":
            return scheduled_torque(self._ops, self.settings, state, desired, self._touchdown.gap_s)
        return pd_torque(self._ops, self.settings, state, desired)

    def _in_stance(self, state: RobotState, desired: Quaternion, tracking: Vector) -> Vector:
        """The wheels' torques: spin-down, on top of whatever else the stance rule asks for."""
        gain, (p, q, r) = self.settings.spin_down_nm_s_rad, state.wheel_speeds_rad_s
        # The speed that the wheels have in common is momentum about the leg, which a point foot
        # cannot pass to the ground. Braking it would use up the torque that sheds the rest.
        kept = (1.0 - self.settings.spin_down_yaw_share) * (p + q + r) / 3.0
        p, q, r = p - kept, q - kept, r - kept
        if self.settings.stance == "spin_down":
            return -gain * p, -gain * q, -gain * r
        if self._servo is not None:
            gain = self._servo.spin_down_nm_s_rad((p, q, r))
            x, y = self._servo.torque(state, self._upright_quat)
            tracking = x, y, tracking[2]
        elif self.settings.tracker != "pd":
            tracking = pd_torque(self._ops, self.settings, state, desired)
        a, b, c = wheels.allocate(tracking)
        return a - gain * p, b - gain * q, c - gain * r

    def _upright(self, state: RobotState) -> Quaternion:
        """The attitude for a lean of zero. The trim comes last, so it turns with the body."""
        ops, trim_rad = self._ops, self.learner.trim_rad
        if self._for_yaw_rad is not self.yaw_rad or self._for_trim_rad is not trim_rad:
            trim = from_lean(ops, trim_rad)
            if self.yaw_rad is None:
                self.yaw_rad = yaw_of(ops, multiply(state.quat_wxyz, inverse(trim)))
            self._for_yaw_rad, self._for_trim_rad = self.yaw_rad, trim_rad
            self._upright_quat = multiply(from_yaw(ops, self.yaw_rad), trim)
        return self._upright_quat


def lookahead_s(law: Law, cruise_lean_s_m: float) -> float:
    """How far ahead in time to aim, so that the robot follows a moving goal without lag.

    A law holds a speed only while its goal is some way ahead, so it trails a moving goal by a
    nearly fixed time. Aiming where the goal will be after that time feeds the goal's velocity
    forward. The law still sees just a goal and the true velocity, so it keeps the speeds that it
    was gated at. `cruise_lean_s_m` is the backward lean, per m/s, that keeps a speed constant.
    """
    if not cruise_lean_s_m:
        return 0.0
    times_s = np.linspace(0.0, _LONGEST_S, _POINTS)
    z = np.zeros((_POINTS, 4), np.float32)
    z[:, 0], z[:, 2] = -_SPEED_M_S * times_s, _SPEED_M_S
    leans = np.asarray(law(z), float)
    if leans.shape != (_POINTS, 2) or not np.isfinite(leans).all():
        return 0.0  # the first tick will say what is wrong with this law
    surplus_rad = leans[:, 0] + cruise_lean_s_m * _SPEED_M_S
    return float(np.interp(0.0, np.maximum.accumulate(surplus_rad), times_s))
