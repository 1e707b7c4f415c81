"""A batch of simulated robots, which MuJoCo advances one tick at a time."""

from collections.abc import Sequence

import mujoco
import numpy as np
from mujoco import rollout

from pipeline.robots.rabbit.twin.controller import TICK_S, Settings
from pipeline.robots.rabbit.twin.linkage import HIP, Linkage
from pipeline.robots.rabbit.twin.model import FOOT_RADIUS_M, TIME_STEP_S
from pipeline.robots.rabbit.twin.outcome import joints_of
from pipeline.robots.rabbit.twin.trial import Trial

_SUBSTEPS = round(TICK_S / TIME_STEP_S)
_TOUCHING_N = 20.0
_LOWEST_HIP_M, _LOWEST_KNEE_M, _MOST_PITCH_RAD = 0.35, 0.02, 1.0
# The inputs are the four motors, and then a wrench for the world and for each body.
_INPUTS = mujoco.mjtState.mjSTATE_CTRL.value | mujoco.mjtState.mjSTATE_XFRC_APPLIED.value
_ON_THE_TORSO = 10


class Plant:
    """No robot affects another.

    Attributes:
        poses, rates: MuJoCo's qpos and qvel, [robots, 7].
        touching: Whether each foot is pressed to the ground, [robots, 2].
    """

    def __init__(
        self, models: Sequence[mujoco.MjModel], settings: Settings, trials: Sequence[Trial]
    ) -> None:
        self._models, self._data = models, mujoco.MjData(models[0])
        self._physics = rollout.Rollout(nthread=0)
        self._states, self._sound = np.zeros((len(trials), 15)), np.ones(len(trials), bool)
        self.poses, self.rates = self._states[:, 1:8], self._states[:, 8:]
        self.touching = np.zeros((len(trials), 2), bool)
        self._inputs = np.zeros((len(trials), _SUBSTEPS, mujoco.mj_stateSize(models[0], _INPUTS)))

        tibia, femur = Linkage(settings.torso_kg).standing(settings.height_m)
        hip_m = HIP[:2] @ np.cos([tibia, femur]) + FOOT_RADIUS_M
        self.poses[:, 1] = [hip_m + trial.drop_m for trial in trials]
        self.poses[:, 3:] = [femur, tibia - femur] * 2
        self.rates[:, 0] = [trial.velocity_m_s for trial in trials]

    def advance(self, robots: np.ndarray, torques_nm: np.ndarray, pushes_n: np.ndarray) -> None:
        """One tick of these robots. Torques and pushes are given for all."""
        self._inputs[:, :, :4] = torques_nm[:, None]
        self._inputs[:, :, _ON_THE_TORSO] = pushes_n[:, None]
        states, forces = (np.empty((len(robots), _SUBSTEPS, size)) for size in (15, 2))
        self._physics.rollout(
            [self._models[robot] for robot in robots.tolist()],
            [self._data],
            self._states[robots],
            self._inputs[robots],
            control_spec=_INPUTS,
            skip_checks=True,
            nstep=_SUBSTEPS,
            state=states,
            sensordata=forces,
        )
        # MuJoCo answers a state that blows up by starting again, with its clock at 0.
        self._sound[robots] &= states[:, -1, 0] > self._states[robots, 0] + 0.9 * TICK_S
        self._states[robots], self.touching[robots] = states[:, -1], forces[:, -1] > _TOUCHING_N

    def standing(self) -> np.ndarray:
        """Whether each hip and knee is well above the lower foot, and the torso nearly upright."""
        heights = joints_of(self.poses)[..., 1]
        heights = heights - heights[:, [3, 5]].min(axis=1, keepdims=True)
        high = (heights[:, 1] > _LOWEST_HIP_M) & (heights[:, [2, 4]].min(axis=1) > _LOWEST_KNEE_M)
        return self._sound & high & (np.abs(self.poses[:, 2]) < _MOST_PITCH_RAD)

    def centre_m(self, robot: int) -> float:
        """Where its centre of mass is, along x."""
        self._data.qpos = self.poses[robot]
        mujoco.mj_kinematics(self._models[robot], self._data)
        mujoco.mj_comPos(self._models[robot], self._data)
        return float(self._data.subtree_com[1, 0])
