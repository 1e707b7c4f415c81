"""The whole-body controller: one quadratic program a tick, from a step's targets to the motors.

The robot always stands on one foot. The unknowns are the accelerations of the pelvis, both legs and
a few joints of the upper body. The other joints follow a spring to their posture. In

    M q'' + h = torques + J^T wrench

the pelvis's six rows have no torque, so they give the stance foot's wrench, and the other rows then
give the torques. Both are linear in the unknowns, and the program has no equalities.

Every linear expression below is a row with one more entry than there are unknowns: its constant.
A direction on the ground is a complex number x + i y of length 1.
"""

import itertools
from typing import NamedTuple

import daqp
import numpy as np

from pipeline.robots.humanoid.control.estimator import Motion
from pipeline.robots.humanoid.control.gains import spring
from pipeline.robots.humanoid.control.settings import TICK_S, Settings

# A joint brakes for the end of its range, and for its top speed, this long ahead.
_RANGE_AHEAD_S, _SPEED_AHEAD_S = 0.06, 0.02
# Above about this speed, a joint's dry friction is made up for in full.
_SLIDING_RAD_S = 0.5
_MOST_LOAD = 2.5
_UNBOUNDED, _SOFT = 1e30, 8


class Targets(NamedTuple):
    """What a step asks of the body at one tick, for a batch of robots, in the world's axes.

    Attributes:
        pressure_m: The centre of pressure, from the middle of the stance sole, as x + i y.
        swing_m_s2, lift_m_s2: The swinging sole's acceleration, as x + i y, and upward.
        rise_m_s2: The upward acceleration of the centre of mass.
        facing, turning_rad_s: The pelvis's direction, and how that turns.
        sole_facing: The swinging foot's direction.
    """

    pressure_m: np.ndarray
    swing_m_s2: np.ndarray
    lift_m_s2: np.ndarray
    rise_m_s2: np.ndarray
    facing: np.ndarray
    turning_rad_s: np.ndarray
    sole_facing: np.ndarray


class MotorCommand(NamedTuple):
    """Each motor gives torque_nm + damping_nm_s (speed_rad_s - its speed), as Unitree's do.

    The damping steadies the joint between ticks, and while a torque is on its way.
    """

    torque_nm: np.ndarray
    speed_rad_s: np.ndarray
    damping_nm_s: np.ndarray


def level(vectors: np.ndarray) -> np.ndarray:
    """x + i y of vectors on the last axis."""
    return vectors[..., 0] + 1j * vectors[..., 1]


def facing_of(axes: np.ndarray) -> np.ndarray:
    """The direction of a frame's x axis."""
    return np.sign(level(axes[..., 0]))


def motor_damping(settings: Settings) -> np.ndarray:
    """`MotorCommand.damping_nm_s`, which never changes."""
    return settings.gains.motor_damping * settings.limbs.free_inertia


class WholeBody:
    """The program of one body, for a batch of robots."""

    def __init__(self, settings: Settings, count: int) -> None:
        self._settings, self._damping = settings, motor_damping(settings)
        self._limbs, self._gains = limbs, gains = settings.limbs, settings.gains
        self._joints = joints = np.sort(np.concatenate([*limbs.legs, limbs.balancing]))
        self._size, self._sprung = 6 + len(joints), ~np.isin(np.arange(limbs.model.nu), joints)
        self._qacc = np.zeros((count, limbs.model.nv, self._size + 1))
        self._qacc[:, np.r_[:6, 6 + joints], np.arange(self._size)] = 1
        self._planned_rad_s, self._planned_rad_s2 = np.zeros((2, count, limbs.model.nu))

        (travel, *turning), (way, height, attitude) = gains.stance_weights, gains.swing_weights
        angular, (tilt, yaw) = limbs.leg_m * np.array([limbs.rolls, 1, 1]), gains.pelvis_weights
        feet = np.r_[[travel] * 3, angular * turning, way, way, height, angular * attitude]
        forces = np.r_[[gains.pressure_weight / limbs.height_m] * 2, gains.height_weight]
        self._weights = np.r_[feet, forces / limbs.mass_kg][:, None]
        # Tasks on one unknown each. The smallest weights only keep the program strictly convex.
        upper = gains.upper_weight * np.sqrt(limbs.inertia[joints] / limbs.mass_kg)
        upper = np.where(np.isin(joints, limbs.balancing), upper, 5e-3)
        self._own = np.diag(np.r_[[1e-3] * 3, limbs.leg_m * np.r_[tilt, tilt, yaw], upper] ** 2)

        self._cone = np.vstack([_wrench_limits(settings), np.eye(6)[2]])
        weight_n, torque_nm = limbs.mass_kg * limbs.gravity_m_s2, limbs.torque_nm[joints]
        self._ends = np.c_[
            np.tile([[-_UNBOUNDED], [_UNBOUNDED]], self._size),
            np.tile([[-_UNBOUNDED], [0.0]], len(self._cone) - 1),
            weight_n * np.r_[gains.least_load, _MOST_LOAD],
            torque_nm.T,
        ]
        self._ranges_rad = limbs.ranges_rad[joints].T
        self._fastest_rad_s = limbs.speed_rad_s[joints]

    def keep(self, rows: np.ndarray) -> None:
        """Drop all other robots from the batch."""
        kept = (each[rows] for each in (self._qacc, self._planned_rad_s, self._planned_rad_s2))
        self._qacc, self._planned_rad_s, self._planned_rad_s2 = kept

    def command(self, motion: Motion, targets: Targets) -> MotorCommand:
        """The motors' commands that come nearest to the targets, within every limit."""
        limbs, gains, qacc, speeds = self._limbs, self._gains, self._qacc, motion.qvel[:, 6:]
        toward_posture = spring(gains.upper_frequency, limbs.posture - motion.angles_rad, speeds)
        qacc[:, 6:, -1] = toward_posture * self._sprung

        facings = facing_of(motion.sole_axes)
        jacobians, drifts = _in_own_axes(motion, facings)
        forces = motion.mass_matrix @ qacc
        forces[:, :, -1] += motion.bias + limbs.model.dof_damping * motion.qvel
        forces[:, 6:, -1] += limbs.model.dof_frictionloss[6:] * np.tanh(speeds / _SLIDING_RAD_S)
        wrench = np.linalg.inv(jacobians[:, :6, :6].mT) @ forces[:, :6]
        torques = forces[:, 6:] - jacobians[:, :6, 6:].mT @ wrench

        feet = jacobians @ qacc
        velocities = np.matvec(jacobians, motion.qvel)
        feet[:, :, -1] += drifts - self._feet_wanted(motion, targets, facings, velocities)
        tasks = np.concatenate([feet, self._force_tasks(targets, facings[:, 0], wrench)], axis=1)
        wanted = np.zeros((len(qacc), self._size))
        wanted[:, 3:6], wanted[:, 6:] = (
            self._upright(motion, targets),
            toward_posture[:, self._joints],
        )
        limited = np.concatenate([self._cone @ wrench, torques[:, self._joints]], axis=1)
        solution = self._solve(self._weights * tasks, wanted, limited, motion)

        # A speed is planned for the middle of the tick in which the motor will have it.
        speeds = speeds + self._settings.delay_s * self._planned_rad_s2
        speeds += gains.speed_memory * (self._planned_rad_s - speeds)
        self._planned_rad_s2 = np.matvec(qacc[:, 6:], solution)
        self._planned_rad_s = speeds + TICK_S * self._planned_rad_s2
        torque_nm = np.matvec(torques, solution).clip(*limbs.torque_nm.T)
        return MotorCommand(torque_nm, (speeds + self._planned_rad_s) / 2, self._damping)

    def _feet_wanted(
        self, motion: Motion, targets: Targets, facings: np.ndarray, velocities: np.ndarray
    ) -> np.ndarray:
        """Both feet's accelerations: one comes to rest, and the other swings with a level sole."""
        wanted, facing = -self._gains.stance_damping * velocities, facings[:, 1]
        way, up = targets.swing_m_s2 / facing, level(motion.sole_axes[:, 1, :, 2]) / facing
        error = np.array([up.imag, -up.real, np.angle(targets.sole_facing / facing)]).T
        wanted[:, 6], wanted[:, 7], wanted[:, 8] = way.real, way.imag, targets.lift_m_s2
        wanted[:, 9:] = spring(self._gains.swing_frequencies[1], error, velocities[:, 9:])
        return wanted

    def _force_tasks(self, targets: Targets, facing: np.ndarray, wrench: np.ndarray) -> np.ndarray:
        """Rows that should be 0: the moments about the centre of pressure, and the load's error."""
        pressure, load = (targets.pressure_m / facing)[:, None], wrench[:, 2]
        rows = wrench[:, [4, 3, 2]]
        rows[:, 0] += pressure.real * load
        rows[:, 1] -= pressure.imag * load
        rows[:, 2, -1] -= self._limbs.mass_kg * (self._limbs.gravity_m_s2 + targets.rise_m_s2)
        return rows

    def _upright(self, motion: Motion, targets: Targets) -> np.ndarray:
        """The pelvis's angular acceleration toward level and the heading, in its own frame."""
        axes = motion.pelvis_axes
        turn_rad = np.angle(targets.facing / facing_of(axes))
        error = np.vecmat(np.array([axes[:, 1, 2], -axes[:, 0, 2], turn_rad]).T, axes)
        rate = motion.qvel[:, 3:6] - targets.turning_rad_s[:, None] * axes[:, 2]
        return spring(self._gains.pelvis_frequency, error, rate)

    def _solve(
        self, tasks: np.ndarray, wanted: np.ndarray, limited: np.ndarray, motion: Motion
    ) -> np.ndarray:
        """The unknowns of each robot, and then a 1."""
        count, size = len(tasks), self._size
        squares = tasks[:, :, :size].mT @ tasks
        hessians, gradients = (
            squares[..., :size] + self._own,
            squares[..., size] - wanted @ self._own,
        )
        rows, ends = limited[:, :, :size].copy(), self._ends[None].repeat(count, axis=0)
        ends[:, :, size:] -= limited[:, None, :, size]

        angles = motion.angles_rad[:, None, self._joints]
        speeds = motion.qvel[:, None, 6 + self._joints]
        room = 2 / _RANGE_AHEAD_S**2 * (self._ranges_rad - angles - _RANGE_AHEAD_S * speeds)
        room = np.maximum(room, (-self._fastest_rad_s - speeds) / _SPEED_AHEAD_S)
        ends[:, :, 6:size] = np.minimum(room, (self._fastest_rad_s - speeds) / _SPEED_AHEAD_S)

        solutions = np.ones((count, size + 1))
        for k in range(count):
            program = hessians[k], gradients[k], rows[k], ends[k, 1], ends[k, 0]
            solution, _, status, _ = daqp.solve(*program)
            if status <= 0:
                # Where the limits contradict each other, as in a fall, all of them give a little.
                solution, _, status, _ = daqp.solve(*program, np.full(len(ends.T), _SOFT, np.intc))
            solutions[k, :size] = solution if status > 0 else 0.0
        return solutions


def _wrench_limits(settings: Settings) -> np.ndarray:
    """Rows that are at most 0 for a wrench under which a flat sole neither slides, tips nor twists.

    A sole bears less twist the nearer it is to the other two, as in Caron, Pham and Nakamura,
    "Stability of Surface Contacts for Humanoid Robots" (2015).
    """
    gains, (f_x, f_y, f_z, m_x, m_y, m_z) = settings.gains, np.eye(6)
    x, y = settings.limbs.sole_m + 1e-3
    mu, used = gains.grip * settings.friction, gains.sole_used
    limits = (f_x, mu), (f_y, mu), (m_x, used * y), (m_y, used * x)
    rows = [sign * part - most * f_z for part, most in limits for sign in (1, -1)]
    for way, a, b in itertools.product((1, -1), repeat=3):
        taken = a * (y * f_x + way * mu * m_x) + b * (x * f_y + way * mu * m_y)
        rows.append(way * m_z / gains.twist + taken - mu * (x + y) * f_z)
    return np.array(rows)


def _in_own_axes(motion: Motion, facings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both feet's J and J' q' as 12 rows, each in level axes that point where that foot does."""
    count = len(facings)
    to_own = np.zeros((count, 2, 1, 3, 3))
    to_own[..., 0, 0, 0] = to_own[..., 0, 1, 1] = facings.real
    to_own[..., 0, 0, 1], to_own[..., 0, 1, 0], to_own[..., 2, 2] = facings.imag, -facings.imag, 1
    jacobians = to_own @ motion.jacobians.reshape(count, 2, 2, 3, -1)
    drifts = np.matvec(to_own, motion.drifts.reshape(count, 2, 2, 3))
    return jacobians.reshape(count, 12, -1), drifts.reshape(count, 12)
