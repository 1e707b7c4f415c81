"""From what a real humanoid reports to the motion of its body. It reports no speed and no force."""

from typing import NamedTuple

import mujoco
import numpy as np

from pipeline.robots.humanoid.control.settings import TICK_S, Settings


class Readings(NamedTuple):
    """The sensors of a batch of robots, with a row for each.

    Attributes:
        angles_rad, speeds_rad_s: Of the joints.
        attitude_wxyz, gyro_rad_s, accelerometer_m_s2: From the IMU in the pelvis, in its frame.
    """

    angles_rad: np.ndarray
    speeds_rad_s: np.ndarray
    attitude_wxyz: np.ndarray
    gyro_rad_s: np.ndarray
    accelerometer_m_s2: np.ndarray


class Motion(NamedTuple):
    """The estimate for a batch of robots. The axes are the IMU's world's, and the pelvis is at 0.

    The stance foot comes first, and then the swinging one. A foot's six rows are its sole's
    velocity and its rate of turning.

    Attributes:
        qvel: MuJoCo's velocities, [robots, nv].
        mass_matrix, bias: M and h of M q'' + h = torques + J^T wrench.
        jacobians, drifts: J and J' q' of each foot, [robots, 2, 6, nv] and [robots, 2, 6].
        soles_m, centre_m: The middle of each sole, and the centre of mass.
        sole_axes, pelvis_axes: Rotations from each one's own frame.
    """

    angles_rad: np.ndarray
    qvel: np.ndarray
    mass_matrix: np.ndarray
    bias: np.ndarray
    jacobians: np.ndarray
    drifts: np.ndarray
    soles_m: np.ndarray
    centre_m: np.ndarray
    sole_axes: np.ndarray
    pelvis_axes: np.ndarray


class Estimator:
    """The pelvis's velocity is the stance leg's odometry, blended with the accelerometer."""

    def __init__(self, settings: Settings, count: int) -> None:
        self._limbs, self._blend = settings.limbs, TICK_S / settings.gains.blend_s
        self._data, self._velocity = mujoco.MjData(self._limbs.model), np.zeros((count, 3))
        feet = [(sole, int(self._limbs.model.site_bodyid[sole])) for sole in self._limbs.soles]
        self._feet_by_stance = feet, feet[::-1]

    def keep(self, rows: np.ndarray) -> None:
        """Drop all other robots from the batch."""
        self._velocity = self._velocity[rows]

    def estimate(self, readings: Readings, stance: np.ndarray) -> Motion:
        """`stance` is 0 for each robot that stands on its left foot, and 1 for the right."""
        motion = self._without_travel(readings, stance)
        odometry = -np.matvec(motion.jacobians[:, 0, :3], motion.qvel)
        acceleration = np.matvec(motion.pelvis_axes, readings.accelerometer_m_s2)
        acceleration[:, 2] -= self._limbs.gravity_m_s2
        predicted = self._velocity + TICK_S * acceleration
        self._velocity = motion.qvel[:, :3] = predicted + self._blend * (odometry - predicted)
        return motion

    def _without_travel(self, readings: Readings, stance: np.ndarray) -> Motion:
        """With a pelvis that only turns. No term but `qvel` depends on its travel."""
        model, data, count, nv = self._limbs.model, self._data, len(stance), self._limbs.model.nv
        origin = np.zeros((count, 3))
        qpos = np.concatenate([origin, readings.attitude_wxyz, readings.angles_rad], axis=1)
        qvel = np.concatenate([origin, readings.gyro_rad_s, readings.speeds_rad_s], axis=1)
        mass, bias = np.empty((count, nv, nv)), np.empty((count, nv))
        jacobians, rates = np.empty((2, count, 2, 2, 3, nv))
        # Of the two soles. The third place is the centre of mass, and the third frame the pelvis's.
        places, frames = np.empty((count, 3, 3)), np.empty((count, 3, 9))
        site_places, site_frames = data.site_xpos, data.site_xmat
        centre, pelvis = data.subtree_com[1], data.xmat[1]
        for k, side in enumerate(stance.tolist()):
            data.qpos, data.qvel = qpos[k], qvel[k]
            mujoco.mj_kinematics(model, data)
            mujoco.mj_comPos(model, data)
            mujoco.mj_makeM(model, data)
            mujoco.mj_fullM(model, data, mass[k])
            mujoco.mj_comVel(model, data)
            mujoco.mj_rne(model, data, 0, bias[k])
            places[k, 2], frames[k, 2] = centre, pelvis
            for i, (sole, body) in enumerate(self._feet_by_stance[side]):
                places[k, i], frames[k, i] = site_places[sole], site_frames[sole]
                mujoco.mj_jacSite(model, data, jacobians[k, i, 0], jacobians[k, i, 1], sole)
                mujoco.mj_jacDot(model, data, rates[k, i, 0], rates[k, i, 1], places[k, i], body)
        drifts = np.matvec(rates.reshape(count, 2, 6, nv), qvel[:, None])
        axes, dynamics = frames.reshape(count, 3, 3, 3), (mass, bias)
        geometry = places[:, :2], places[:, 2], axes[:, :2], axes[:, 2]
        feet = jacobians.reshape(count, 2, 6, nv), drifts
        return Motion(readings.angles_rad, qvel, *dynamics, *feet, *geometry)
