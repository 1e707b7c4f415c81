"""Three ways to turn the body toward the policy's attitude in flight. Each gives a body torque.

The plain PD needs only the present state. The others also need the time left to touchdown.
"""

from __future__ import annotations

import math

from robot import archer, wheels
from robot.controller_settings import ARCHER, ControllerSettings, Geometry
from robot.elementwise import Number, Ops, Quaternion, Vector, select
from robot.rotations import attitude_error, cross
from robot.state import RobotState

_ROOT_3 = math.sqrt(3.0)
# The Riccati solution of a double integrator with unit weights is P = [[sqrt 3, 1], [1, sqrt 3]];
# the decay rate that it guarantees is 1 / (its largest eigenvalue).
_DECAY = 1.0 / (_ROOT_3 + 1.0)
# The curve ends this share of the way through the flight, since touchdown may come early.
_ARRIVAL = 0.9
_SHORTEST_CURVE_S = 0.05


def pd_torque(
    ops: Ops, settings: ControllerSettings, state: RobotState, desired: Quaternion
) -> Vector:
    """The paper's law: -Kp log(q_d^-1 q) - Kd omega."""
    ex, ey, ez = attitude_error(ops, desired, state.quat_wxyz)
    wx, wy, wz = state.rate_rad_s
    (px, py, pz), (dx, dy, dz) = settings.kp_nm_rad, settings.kd_nm_s_rad
    return -px * ex - dx * wx, -py * ey - dy * wy, -pz * ez - dz * wz


def scheduled_torque(
    ops: Ops, settings: ControllerSettings, state: RobotState, desired: Quaternion, gap_s: Number
) -> Vector:
    """A PD that stiffens toward touchdown, so that the body arrives just then, and at rest.

    With t the time to touchdown plus a margin, it asks for the rate -power * error / t. The error
    then falls as t^power. The wheels have the whole flight for the turn, and so stay slower.
    """
    ex, ey, ez = attitude_error(ops, desired, state.quat_wxyz)
    (wx, wy, wz), (yaw_kp, yaw_kd) = state.rate_rad_s, settings.schedule_yaw_gains
    time_s = gap_s + settings.schedule_margin_s
    kd = ops.minimum(settings.schedule_kd_nm_s_rad, settings.schedule_inertia_kg_m2 / time_s)
    kp = settings.schedule_power * kd / time_s
    return -kp * ex - kd * wx, -kp * ey - kd * wy, -yaw_kp * ez - yaw_kd * wz


def res_clf_acceleration(ops: Ops, error: Vector, error_rate: Vector, epsilon_s: float) -> Vector:
    """The least acceleration that makes dV/dt <= -(decay / epsilon) V.

    V = x' P x with x = (error / epsilon, error rate) is a rapidly exponentially stabilising
    control Lyapunov function, and its one-constraint quadratic program has a closed form.
    """
    a, b, c = error[0] / epsilon_s, error[1] / epsilon_s, error[2] / epsilon_s
    u, v, w = error_rate
    mixed, speed = a * u + b * v + c * w, u * u + v * v + w * w
    value = _ROOT_3 * (a * a + b * b + c * c + speed) + 2.0 * mixed
    shortfall = (2.0 * (_ROOT_3 * mixed + speed) + _DECAY * value) / epsilon_s
    x, y, z = a + _ROOT_3 * u, b + _ROOT_3 * v, c + _ROOT_3 * w
    # Where the gradient (x, y, z) vanishes the shortfall is not positive, so 0 is right there.
    scale = -0.5 * ops.maximum(shortfall, 0.0) / (x * x + y * y + z * z + 1e-30)
    return scale * x, scale * y, scale * z


class BezierTracker:
    """Lemma 1's controller: a cubic Bezier curve from lift-off to rest at the target attitude.

    The curve lives in log coordinates about the target, whose rate is taken to be the body rate:
    exact for a turn about one axis, and good to second order in the angle otherwise.
    """

    def __init__(self, ops: Ops, epsilon_s: float) -> None:
        self._ops, self._epsilon_s = ops, epsilon_s
        self._on_ground: Number = True
        self._start_s: Number = 0.0
        self._start_quat: Quaternion = (1.0, 0.0, 0.0, 0.0)
        self._start_rate: Vector = (0.0, 0.0, 0.0)

    def torque(self, state: RobotState, desired: Quaternion, time_left_s: Number) -> Vector:
        """Call at every tick, so that lift-off is seen."""
        ops, rate = self._ops, state.rate_rad_s
        self._start_s = ops.where(self._on_ground, state.time_s, self._start_s)
        self._start_quat = select(ops, self._on_ground, state.quat_wxyz, self._start_quat)
        self._start_rate = select(ops, self._on_ground, rate, self._start_rate)
        self._on_ground = state.contact

        elapsed = state.time_s - self._start_s
        span = ops.maximum(_ARRIVAL * (elapsed + time_left_s), _SHORTEST_CURVE_S)
        s = ops.minimum(elapsed / span, 1.0)
        r = 1.0 - s
        # Control points (p, p + v span / 3, 0, 0): the weights of p and of v in the curve and in
        # its first two time derivatives.
        p0, v0 = r * r * (1.0 + 2.0 * s), s * r * r * span
        p1, v1 = -6.0 * s * r / span, r * (1.0 - 3.0 * s)
        moving = (s < 1.0) / span
        p2, v2 = moving * (12.0 * s - 6.0) / span, moving * (6.0 * s - 4.0)

        px, py, pz = attitude_error(ops, desired, self._start_quat)
        vx, vy, vz = self._start_rate
        ex, ey, ez = attitude_error(ops, desired, state.quat_wxyz)
        wx, wy, wz = rate
        ax, ay, az = res_clf_acceleration(
            ops,
            (ex - p0 * px - v0 * vx, ey - p0 * py - v0 * vy, ez - p0 * pz - v0 * vz),
            (wx - p1 * px - v1 * vx, wy - p1 * py - v1 * vy, wz - p1 * pz - v1 * vz),
            self._epsilon_s,
        )
        jx, jy, jz = archer.INERTIA_KG_M2
        hx, hy, hz = wheels.momentum(state.wheel_speeds_rad_s)
        gx, gy, gz = cross(rate, (jx * wx + hx, jy * wy + hy, jz * wz + hz))
        return (
            jx * (ax + p2 * px + v2 * vx) + gx,
            jy * (ay + p2 * py + v2 * vy) + gy,
            jz * (az + p2 * pz + v2 * vz) + gz,
        )


class TouchdownPredictor:
    """Ballistic flight down to the torso's height at the last touchdown.

    Remembering that height follows stairs and ramps, one hop late, with no map of the ground.
    """

    def __init__(self, ops: Ops, geometry: Geometry = ARCHER) -> None:
        self._ops = ops
        self._height_m: Number = geometry.leg_length_m
        self._in_flight: Number = False
        # How far the present is from the expected touchdown, before it or after it.
        self.gap_s: Number = 0.0

    def time_left_s(self, state: RobotState) -> Number:
        """Call at every tick. Zero in stance, and once the touchdown is overdue."""
        ops, height, climb = self._ops, state.position_m[2], state.velocity_m_s[2]
        # A foot that chatters at lift-off touches while the body rises: that is no touchdown.
        landed = state.contact & self._in_flight & (climb < 0.0)
        self._height_m = ops.where(landed, height, self._height_m)
        self._in_flight = state.contact ^ True
        gravity = archer.GRAVITY_M_S2
        speed_squared = climb * climb + 2.0 * gravity * (height - self._height_m)
        time_left = (climb + ops.sqrt(ops.maximum(speed_squared, 0.0))) / gravity
        # A robot that is held below that height never reaches it, and must not seem about to land.
        self.gap_s = abs(climb + ops.sqrt(abs(speed_squared))) / gravity
        return ops.maximum(time_left, 0.0) * self._in_flight
