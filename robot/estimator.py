"""A contact-aware Kalman filter on motion-capture poses, and the IMU with its yaw corrected."""

from __future__ import annotations

from dataclasses import dataclass

from robot import archer
from robot.controller_settings import ARCHER, ControllerSettings, Geometry
from robot.elementwise import FLOATS, Number, Ops, Pair, Quaternion, Vector
from robot.rotations import cross, rotate
from robot.state import BoardReading, Pose, RobotState, State

__all__ = ["BoardReading", "Estimator", "EstimatorSettings", "Pose", "RobotState", "State"]

# Nearer to its stop than this, the leg drags the foot off the ground, which is then no pivot.
_PLANTED_M = 0.01


@dataclass(frozen=True)
class EstimatorSettings:
    """Standard deviations that the filter assumes."""

    pose_noise_m: float = 0.001
    # How far the velocity strays in one second: from a projectile's, and in stance from constant.
    flight_noise_m_s: float = 0.05
    stance_noise_m_s: float = 2.0
    # The error of the velocity that the leg's motion implies in stance; feet slip, floors move.
    pivot_noise_m_s: float = 0.6
    # The share of the IMU's yaw error that each pose removes.
    yaw_gain: float = 0.02
    # The share of the error in the ground's velocity that each pose in stance removes.
    ground_gain: float = 0.0

    @classmethod
    def of(cls, controller: ControllerSettings) -> EstimatorSettings:
        """Those that a bundle was gated with."""
        return _ADAPTIVE if controller.estimator == "adaptive" else _FIXED


_FIXED = EstimatorSettings()
_ADAPTIVE = EstimatorSettings(flight_noise_m_s=0.12, ground_gain=0.04)


class Estimator:
    """Filters the centre of mass, and reports the torso's origin.

    In flight the model is a projectile. In stance the velocity is let loose, and the gyro and the
    leg's encoder measure it, so the estimate also carries through a bounce with no poses. The
    three axes share one 2 x 2 covariance of position and velocity. Until the first pose, position
    and yaw mean nothing.

    With a `ground_gain` it learns the ground's velocity. A treadmill would otherwise bias the
    velocity in stance, and a stance servo would spin the wheels up against that bias.
    """

    def __init__(
        self,
        settings: EstimatorSettings | None = None,
        ops: Ops = FLOATS,
        geometry: Geometry = ARCHER,
    ) -> None:
        self.settings = settings or EstimatorSettings()
        self._ops = ops
        self._geometry = geometry
        self._time_s: float | None = None
        self._position: Vector = (0.0, 0.0, 0.0)
        self._velocity: Vector = (0.0, 0.0, 0.0)
        self._covariance: Vector = (1e4, 0.0, 1.0)
        # Cosine and sine of half the yaw from the IMU's world to motion capture's.
        self._yaw: tuple[Number, Number] = (1.0, 0.0)
        self._yaw_gain: Number = 1.0
        self._ground_m_s: Pair = (0.0, 0.0)

    def update(self, time_s: float, board: BoardReading, pose: Pose | None = None) -> RobotState:
        """One tick. Pass each pose once, and None on the ticks between."""
        wheel_speeds, rate, imu_quat, contact, leg_m, leg_rate = board
        if pose is not None:
            self._correct_yaw(imu_quat, pose)
        (c, s), (w, x, y, z) = self._yaw, imu_quat
        quat = (c * w - s * z, c * x - s * y, c * y + s * x, c * z + s * w)

        self._predict(0.0 if self._time_s is None else time_s - self._time_s, contact)
        self._time_s = time_s
        if self._ops.any(contact):
            self._correct_by_leg(board, quat, pose is not None and pose.seen)
        ox, oy, oz = rotate(quat, self._geometry.centre_of_mass_m)
        ux, uy, uz = rotate(quat, cross(rate, self._geometry.centre_of_mass_m))
        if pose is not None:
            (x, y, z), age = pose.position_m, pose.age_s
            fall = 0.5 * archer.GRAVITY_M_S2 * age * age * (contact ^ True)
            centre = (x + ox - age * ux, y + oy - age * uy, z + oz - age * uz + fall)
            self._correct_by_pose(pose, centre)

        (x, y, z), (vx, vy, vz) = self._position, self._velocity
        position, velocity = (x - ox, y - oy, z - oz), (vx - ux, vy - uy, vz - uz)
        return RobotState(
            time_s, contact, position, velocity, quat, rate, wheel_speeds, leg_m, leg_rate
        )

    def _predict(self, dt: float, contact: Number) -> None:
        settings = self.settings
        (x, y, z), (vx, vy, vz), (pp, pv, vv) = self._position, self._velocity, self._covariance
        fall = archer.GRAVITY_M_S2 * dt * (contact ^ True)
        self._position = (x + vx * dt, y + vy * dt, z + (vz - 0.5 * fall) * dt)
        self._velocity = (vx, vy, vz - fall)
        noise = self._ops.where(contact, settings.stance_noise_m_s, settings.flight_noise_m_s)
        self._covariance = (pp + dt * (2.0 * pv + dt * vv), pv + dt * vv, vv + dt * noise * noise)

    def _correct_by_leg(self, board: BoardReading, quat: Quaternion, seen: Number) -> None:
        """Pivoting about a planted foot measures the velocity over the ground."""
        geometry = self._geometry
        (cx, cy, cz), (fx, fy, fz) = geometry.centre_of_mass_m, geometry.foot_m
        above_foot = cz - fz + geometry.foot_radius_m - board.leg_m
        a, b, c = cross(board.rate_rad_s, (cx - fx, cy - fy, above_foot))
        mx, my, mz = rotate(quat, (a, b, c - geometry.sprung_share * board.leg_rate_m_s))
        (vx, vy, vz), (_, pv, vv) = self._velocity, self._covariance
        planted = board.contact & (board.leg_m > _PLANTED_M)
        weight = planted / (vv + self.settings.pivot_noise_m_s**2)
        (gx, gy), gain = self._ground_m_s, self.settings.ground_gain * (planted & seen)
        ex, ey = mx + gx - vx, my + gy - vy
        self._ground_m_s = gx - gain * ex, gy - gain * ey
        self._absorb((ex, ey, mz - vz), pv, vv, weight)

    def _correct_by_pose(self, pose: Pose, measured_m: Vector) -> None:
        """A late pose measures position - age * velocity."""
        (x, y, z), (vx, vy, vz), (pp, pv, vv) = self._position, self._velocity, self._covariance
        (mx, my, mz), age = measured_m, pose.age_s
        with_p, with_v = pp - age * pv, pv - age * vv
        weight = pose.seen / (with_p - age * with_v + self.settings.pose_noise_m**2)
        surprise = (mx - x + age * vx, my - y + age * vy, mz - z + age * vz)
        self._absorb(surprise, with_p, with_v, weight)

    def _absorb(self, surprise: Vector, with_p: Number, with_v: Number, weight: Number) -> None:
        """Kalman's update, given P H' = (with_p, with_v) and 1 / (H P H' + R), or 0 to skip."""
        (x, y, z), (vx, vy, vz), (pp, pv, vv) = self._position, self._velocity, self._covariance
        (ex, ey, ez), kp, kv = surprise, with_p * weight, with_v * weight
        self._position = (x + kp * ex, y + kp * ey, z + kp * ez)
        self._velocity = (vx + kv * ex, vy + kv * ey, vz + kv * ez)
        self._covariance = (pp - kp * with_p, pv - kp * with_v, vv - kv * with_v)

    def _correct_yaw(self, imu_quat: Quaternion, pose: Pose) -> None:
        ops, (c, s) = self._ops, self._yaw
        (a, b, d, e), (w, x, y, z) = pose.quat_wxyz, imu_quat
        # The w and z parts of pose * imu^-1, with the sign that lies nearer to the estimate.
        seen_c, seen_s = a * w + b * x + d * y + e * z, e * w - a * z + d * x - b * y
        sign = ops.where(seen_c * c + seen_s * s < 0.0, -1.0, 1.0)
        gain = self._yaw_gain * pose.seen
        c, s = c + gain * (sign * seen_c - c), s + gain * (sign * seen_s - s)
        # The norm vanishes only if the two sensors disagree by half a turn about a level axis.
        norm = ops.sqrt(c * c + s * s) + 1e-30
        self._yaw = (c / norm, s / norm)
        self._yaw_gain = ops.where(pose.seen, self.settings.yaw_gain, self._yaw_gain)
