"""A batch of simulated robots, which MuJoCo advances one tick of their controller at a time."""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import mujoco
import numpy as np
from mujoco import rollout

from pipeline.twin.trials import Trial
from pipeline.twin.world import World
from robot.errors import BadInputError

_STATE = mujoco.mjtState.mjSTATE_FULLPHYSICS.value
# The inputs are the actuators, and then a wrench for the world and for each body.
_INPUTS = mujoco.mjtState.mjSTATE_CTRL.value | mujoco.mjtState.mjSTATE_XFRC_APPLIED.value
_MOST_TILT_RAD = 1.0


@contextmanager
def untimed() -> Iterator[None]:
    """Give MuJoCo a clock that stands still, for the block. Only `MjData.timer` depends on it.

    MuJoCo times each stage of each step, which takes a quarter of a small robot's step.
    """
    before = mujoco.get_mjcb_time()
    # Any C function from nothing to a double will do. One in Python would be slower than the clock.
    mujoco.set_mjcb_time(ctypes.pythonapi.PyFloat_GetMin)
    try:
        yield
    finally:
        mujoco.set_mjcb_time(before)


@contextmanager
def unlogged() -> Iterator[None]:
    """Keep MuJoCo from writing MUJOCO_LOG.TXT when a trial blows up. The fall tells of that."""
    before = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda _: None)
    try:
        yield
    finally:
        mujoco.set_mju_user_warning(before)


@dataclass(frozen=True)
class TwinState:
    """What the controller of a batch of robots reads at one tick. Each array has a row a robot.

    Attributes:
        time_s: The time since the trials began.
        qpos, qvel, sensordata: As in MuJoCo, with the twin's sensor noise.
        command: Each trial's current command.
        model: The nominal model, without any randomised parameters.
        running: The rows whose trials have not ended.
    """

    time_s: float
    qpos: np.ndarray
    qvel: np.ndarray
    sensordata: np.ndarray
    command: np.ndarray
    model: mujoco.MjModel
    running: np.ndarray

    def sensor(self, name: str) -> np.ndarray:
        """The readings of one of the model's sensors, as [robots, its dimension]."""
        place = mujoco.mj_name2id(self.model, mujoco.mjtObj.mjOBJ_SENSOR, name)
        if place < 0:
            names = ", ".join(self.model.sensor(i).name for i in range(self.model.nsensor))
            raise BadInputError(f"the model has no sensor {name!r}. It has {names or 'none'}")
        start = self.model.sensor_adr[place]
        return self.sensordata[:, start : start + self.model.sensor_dim[place]]


class Plant:
    """The true state of robots on one ground. No robot affects another.

    Attributes:
        qpos, qvel, sensordata: As in MuJoCo, with a row for each robot.
        blown_up: Whose simulation has diverged. Such a robot keeps its last sound state.
    """

    def __init__(
        self,
        world: World,
        trials: Sequence[Trial],
        tick_s: float,
        spread: float,
        delay_s: float = 0,
    ) -> None:
        self.world, self.trials, self.tick_s = world, trials, tick_s
        self._models = models = [world.randomised(spread, trial.seed) for trial in trials]
        model, count = world.model, len(trials)
        self._substeps = round(tick_s / model.opt.timestep)
        if not np.isclose(self._substeps * model.opt.timestep, tick_s, rtol=1e-9, atol=0):
            raise BadInputError(
                f"the twin's tick_s is {tick_s:g} s, which is no multiple of the model's timestep "
                f"of {model.opt.timestep:g} s. Change either"
            )
        # The controls of each substep that is still to come. The first ones start the queue.
        self._late, self._queue = (
            round(delay_s / model.opt.timestep),
            np.zeros((count, 0, model.nu)),
        )
        self._physics, self._data = rollout.Rollout(nthread=0), world.at_start()
        self._up = self._data.xmat[world.torso, 6:].copy()
        self._states = np.zeros((count, mujoco.mj_stateSize(model, _STATE)))
        self._inputs = np.zeros((count, self._substeps, mujoco.mj_stateSize(model, _INPUTS)))
        self.qpos = self._states[:, 1 : 1 + model.nq]
        self.qvel = self._states[:, 1 + model.nq : 1 + model.nq + model.nv]
        self.sensordata = np.zeros((count, model.nsensordata))
        self.blown_up = np.zeros(count, bool)
        for robot, trial in enumerate(trials):
            data = world.at_start()
            mujoco.mj_integratePos(model, data.qpos, trial.drop_m * world.translation[2], 1.0)
            data.qvel += trial.velocity_m_s * world.translation[0]
            mujoco.mj_forward(models[robot], data)
            mujoco.mj_getState(model, data, self._states[robot], _STATE)
            self.sensordata[robot] = data.sensordata

    def advance(self, robots: np.ndarray, ctrl: np.ndarray, forces_n: np.ndarray) -> None:
        """One tick of these robots. The controls and the forces on the torso are given for all."""
        model = self.world.model
        torso = model.nu + 6 * self.world.torso
        fresh = self._late + self._substeps - self._queue.shape[1]
        queue = np.concatenate([self._queue, ctrl[:, None].repeat(fresh, axis=1)], axis=1)
        self._inputs[:, :, : model.nu] = queue[:, : self._substeps]
        self._queue = queue[:, self._substeps :]
        self._inputs[:, :, torso : torso + 3] = forces_n[:, None]
        before = self._states[robots]
        states = np.empty((len(robots), self._substeps, before.shape[1]))
        readings = np.empty((len(robots), self._substeps, model.nsensordata))
        self._physics.rollout(
            [self._models[robot] for robot in robots.tolist()],
            [self._data],
            before,
            self._inputs[robots],
            control_spec=_INPUTS,
            skip_checks=True,
            nstep=self._substeps,
            state=states,
            sensordata=readings,
        )
        # MuJoCo answers a state that blows up by setting its clock to 0, or by stopping it.
        sound = states[:, -1, 0] > before[:, 0] + self.tick_s - model.opt.timestep / 2
        if not sound.all():
            self.blown_up[robots[~sound]] = True
            robots, states, readings = robots[sound], states[sound], readings[sound]
        self._states[robots], self.sensordata[robots] = states[:, -1], readings[:, -1]

    def posed(self, robot: int) -> mujoco.MjData:
        """One robot's frames and centres of mass. They are valid until the next call."""
        self._data.qpos = self.qpos[robot]
        mujoco.mj_kinematics(self._models[robot], self._data)
        mujoco.mj_comPos(self._models[robot], self._data)
        return self._data

    def torso_down(self) -> dict[str, np.ndarray]:
        """Whose torso touches the ground, and whose has tilted too far from how it started."""
        world, count = self.world, len(self.qpos)
        geoms = np.flatnonzero(world.model.geom_bodyid == world.torso)
        places, turns = np.zeros((count, len(geoms), 3)), np.zeros((count, len(geoms), 9))
        upness, touches = np.zeros(count), np.zeros(count, bool)
        for robot in range(count):
            data = self.posed(robot)
            places[robot], turns[robot] = data.geom_xpos[geoms], data.geom_xmat[geoms]
            upness[robot] = data.xmat[world.torso, 6:] @ self._up
        for i, geom in enumerate(geoms.tolist()):
            points = places[:, i, :, None] + turns[:, i].reshape(-1, 3, 3) @ world.outlines[geom].T
            touches |= (points[:, 2] <= world.height_m(points[:, 0])).any(axis=1)
        tilted = upness < np.cos(_MOST_TILT_RAD)
        return {
            f"the {world.torso_name} touched the ground": touches,
            f"the {world.torso_name} tilted by more than {_MOST_TILT_RAD:g} rad": tilted,
        }
