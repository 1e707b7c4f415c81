"""The simulated robot: wheel torques in, true state out. `Fleet` steps many in lockstep."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import mujoco
import numpy as np
from numpy.typing import ArrayLike

from pipeline.robots.archer.config.twin import TwinConfig
from pipeline.robots.archer.twin.ground import BELT_JOINT
from pipeline.robots.archer.twin.model import Model, build_model
from pipeline.robots.archer.twin.trial import Trial
from robot import archer
from robot.elementwise import ARRAYS, FLOATS, Number, Ops, Vector
from robot.rotations import from_yaw
from robot.state import RobotState

_BELT_UPDATE_TICKS = 10


class _Change(NamedTuple):
    """What to add to a part of one of MuJoCo's arrays."""

    array: np.ndarray
    place: int | slice
    amount: Any


def board_controls(
    ops: Ops, state: RobotState, torques_nm: Vector, limit_nm: Number, preload_m: Number
) -> list[Number]:
    """What the robot's own boards do: the leg's set point, and the torques the motors deliver."""
    preload = 0.5 * (3 * preload_m - state.leg_m) - 0.05 * state.leg_rate_m_s
    controls = [ops.where(state.contact, 0.0, preload)]
    start, end = archer.TORQUE_FADE_RAD_S
    minimum, maximum = ops.minimum, ops.maximum
    for torque, speed in zip(torques_nm, state.wheel_speeds_rad_s, strict=True):
        # Back EMF takes away the torque that would speed a wheel up, never the braking torque.
        forward = minimum(maximum((end - speed) / (end - start), 0.0), 1.0)
        backward = minimum(maximum((end + speed) / (end - start), 0.0), 1.0)
        controls.append(minimum(maximum(torque, -limit_nm * backward), limit_nm * forward))
    return controls


def state_in(row: Sequence[Number], level_m: float) -> RobotState:
    """From the time, whether the foot touches, and the robot's parts of qpos and of qvel."""
    time_s, contact, x, y, z, qw, qx, qy, qz, leg, vx, vy, vz, wx, wy, wz, leg_rate, p, q, r = row
    pose = (x, y, z - level_m), (vx, vy, vz), (qw, qx, qy, qz)
    return RobotState(time_s, contact > 0, *pose, (wx, wy, wz), (p, q, r), leg, leg_rate)


def _make(changes: Iterable[_Change]) -> None:
    for array, place, amount in changes:
        array[place] += amount


class Plant:
    """One robot. `state` is the truth, in floats; `step` advances it by 1 ms."""

    def __init__(self, twin: TwinConfig, trial: Trial, model: Model | None = None) -> None:
        self.model = model = model or build_model(twin, trial.ground)
        self.data = data = mujoco.MjData(model.mj)
        # Each attribute access on MjData builds a new view, so they are kept.
        self.qpos, self.qvel, self.ctrl = data.qpos, data.qvel, data.ctrl
        self._pick_qpos = itemgetter(*model.qpos_index)
        self._pick_qvel = itemgetter(*model.qvel_index)
        heading = from_yaw(FLOATS, trial.yaw_rad)
        longer_m = model.leg_length_m - archer.LEG_LENGTH_M
        wider_m = model.geometry.foot_radius_m - archer.FOOT_RADIUS_M
        height_m = trial.height_m + longer_m + wider_m + model.floor.level_m
        self.qpos[list(model.qpos_index)] = (*trial.position_m, height_m, *heading, 0.0)
        self.qvel[list(model.qvel_index[:2])] = trial.velocity_m_s
        mujoco.mj_forward(model.mj, data)
        self._tick = 0
        self.changes = self._schedule(trial)
        self.state = self._read(self.foot_touches())

    def step(self, torques_nm: Vector, leg_driven: bool = True) -> RobotState:
        """Hold these wheel torques for one tick. A leg that is not driven is a bare spring."""
        ctrl, model = self.ctrl, self.model
        leg, first, second, third = model.ctrl_index
        controls = board_controls(
            FLOATS, self.state, torques_nm, model.torque_limit_nm, model.preload_m
        )
        ctrl[leg], ctrl[first], ctrl[second], ctrl[third] = controls
        if not leg_driven:
            ctrl[leg] = 0.0
        self.state = self._read(self.advance())
        return self.state

    def advance(self) -> bool:
        """One tick of physics under `ctrl`, leaving `state` behind. True if the foot touches."""
        _make(self.changes.get(self._tick, ()))
        self._tick += 1
        mujoco.mj_step(self.model.mj, self.data, self.model.steps_per_tick)
        return self.foot_touches()

    def sunk(self) -> bool:
        """Whether the robot has dropped through the world."""
        return self.model.floor.is_above(self.state.position_m)

    def foot_touches(self) -> bool:
        if not self.data.ncon:
            return False
        return self.model.only_foot_collides or not self.model.foot_geoms.isdisjoint(
            self.data.contact.geom.ravel().tolist()
        )

    def _read(self, contact: bool) -> RobotState:
        qpos, qvel = self._pick_qpos(self.qpos.tolist()), self._pick_qvel(self.qvel.tolist())
        row = self._tick * archer.TICK_S, contact, *qpos, *qvel
        return state_in(row, self.model.floor.level_m)

    def _schedule(self, trial: Trial) -> dict[int, list[_Change]]:
        """Pushes and the treadmill, as additions to MuJoCo's arrays at given ticks."""
        changes: dict[int, list[_Change]] = defaultdict(list)
        applied = self.data.xfrc_applied[self.model.torso]
        for push in trial.pushes:
            start = round(push.time_s / archer.TICK_S)
            ticks = max(1, round(push.duration_s / archer.TICK_S))
            force_n = np.array(push.impulse_n_s) / (ticks * archer.TICK_S)
            changes[start].append(_Change(applied, slice(2), force_n))
            changes[start + ticks].append(_Change(applied, slice(2), -force_n))
        if trial.ground.belt:
            times, speeds = np.transpose(trial.ground.belt)
            belt = int(self.model.mj.joint(BELT_JOINT).dofadr[0])
            updates = np.arange(0, round(times[-1] / archer.TICK_S) + 1, _BELT_UPDATE_TICKS)
            gains = np.diff(np.interp(updates * archer.TICK_S, times, speeds), prepend=0.0)
            for tick, gain in zip(updates.tolist(), gains, strict=True):
                changes[tick].append(_Change(self.qvel, belt, gain))
        return dict(changes)


class Fleet:
    """Plants of one model layout. `rows` is their truth for `state_in`, [numbers, robots]."""

    def __init__(self, plants: Sequence[Plant]) -> None:
        self._plants = plants
        self.model = model = plants[0].model
        self.limits_nm = np.array([plant.model.torque_limit_nm for plant in plants])
        self.preloads_m = np.array([plant.model.preload_m for plant in plants])
        self._views = [array.data for plant in plants for array in (plant.qpos, plant.qvel)]
        self._columns = np.array([*model.qpos_index, *np.add(model.qvel_index, model.mj.nq)])
        self._ctrl = np.zeros((len(plants), model.mj.nu))
        self._ctrl_index = np.array(model.ctrl_index)
        # All that a robot's step needs is looked up once. Memory views copy faster than arrays.
        self._moving = {
            index: (index, plant.model.mj, plant.data, plant.ctrl.data, row.data)
            for index, (plant, row) in enumerate(zip(plants, self._ctrl, strict=True))
        }
        self._changes: dict[int, dict[int, list[_Change]]] = defaultdict(dict)
        for index, plant in enumerate(plants):
            for tick, changes in plant.changes.items():
                self._changes[tick][index] = changes
        self.rows = np.zeros((2 + len(self._columns), len(plants)))
        self.rows[1] = [plant.foot_touches() for plant in plants]
        self._contacts, self._tick = self.rows[1].data, 0
        self._read()

    @property
    def state(self) -> RobotState:
        """With arrays in place of floats."""
        return state_in([*self.rows.copy()], self.model.floor.level_m)

    def plant(self, index: int) -> Plant:
        """One of the plants, with its `state` brought up to date."""
        plant = self._plants[index]
        plant.state = state_in(self.rows[:, index].tolist(), self.model.floor.level_m)
        return plant

    def stop(self, index: int) -> None:
        """Spend no more physics on this robot: its state stays as it is."""
        del self._moving[index]

    def step(self, torques_nm: Vector) -> RobotState:
        self.advance(
            board_controls(ARRAYS, self.state, torques_nm, self.limits_nm, self.preloads_m)
        )
        return self.state

    def advance(self, controls: ArrayLike) -> None:
        """One tick of physics under these `board_controls`."""
        self._ctrl.T[self._ctrl_index] = controls
        for index, changes in self._changes.pop(self._tick, {}).items():
            _make(changes if index in self._moving else ())
        mj_step, steps, contacts = mujoco.mj_step, self.model.steps_per_tick, self._contacts
        for index, mj, data, ctrl, row in self._moving.values():
            ctrl[:] = row
            mj_step(mj, data, steps)
            contacts[index] = data.ncon > 0 and self._plants[index].foot_touches()
        self._tick += 1
        self._read()

    def _read(self) -> None:
        # Joining bytes takes a third of the time of joining as many small arrays.
        values = np.frombuffer(b"".join(self._views)).reshape(len(self._plants), -1)
        self.rows[0], self.rows[2:] = self._tick * archer.TICK_S, values.T[self._columns]
