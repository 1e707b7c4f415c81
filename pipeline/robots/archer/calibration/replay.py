"""Logged bounces, flown again on a twin: from the same touchdown, under the same wheel torques.

A bounce runs from the last sample before a touchdown to about the top of the next hop. That is
short enough for the twin to stay near the log with no controller, and long enough to show the
stance and the wheels at work.
"""

from collections.abc import Sequence
from typing import NamedTuple

import mujoco
import numpy as np

from pipeline.robots.archer.config.twin import TwinConfig
from pipeline.robots.archer.twin import Hops, Trace, Trial
from pipeline.robots.archer.twin.model import build_model
from pipeline.robots.archer.twin.plant import Fleet, Plant
from pipeline.robots.archer.twin.trial import Ground
from robot import archer
from robot.archer import TICK_S
from robot.rotations import rotate

_TICKS, _EVERY = 300, 10
DURATION_S = _TICKS * TICK_S
_SAMPLES_S = TICK_S * np.arange(_EVERY, _TICKS + 1, _EVERY)
# After lift-off the foot rebounds from its stop, by an amount that no start can predict. The
# estimator trails a stance, and has caught up by the late samples.
_EARLY, _LATE = slice(12), slice(-5, None)
_DEEP, _SINKING = 0.5, 3
_LEG_RATE_OVER_S, _DESCENT_S = 0.004, 0.2


class Motion(NamedTuple):
    """Each is [bounces, samples, components].

    The leg has early samples only. The height, counted from the bounce's start, and the horizontal
    velocity have late ones only.
    """

    leg_m: np.ndarray
    height_m: np.ndarray
    velocity_m_s: np.ndarray
    rate_rad_s: np.ndarray
    wheel_speeds_rad_s: np.ndarray


class Bounce(NamedTuple):
    """`qpos` and `qvel` are the start, in the order of `Model`. The torques are [ticks, 3]."""

    qpos: np.ndarray
    qvel: np.ndarray
    torques_nm: np.ndarray
    logged: Motion


def bounces_of(trace: Trace, hops: Hops, delay_s: float) -> list[Bounce]:
    """One for each of these hops of the trace. A commanded torque acts `delay_s` later."""
    return [_bounce(trace, row, delay_s) for row in np.searchsorted(trace.time_s, hops.time_s)]


def _bounce(trace: Trace, row: int, delay_s: float) -> Bounce:
    start_s = trace.time_s[row]
    near = slice(*np.searchsorted(trace.time_s, [start_s - 0.1, start_s + DURATION_S + 0.1]))

    def at(values: np.ndarray, after_s: np.ndarray) -> np.ndarray:
        columns = values[near].reshape(len(values[near]), -1).T
        return np.column_stack(
            [np.interp(start_s + after_s, trace.time_s[near], each) for each in columns]
        )

    leg_rate = np.diff(at(trace.leg_m, np.array([-_LEG_RATE_OVER_S, 0]))[:, 0]) / _LEG_RATE_OVER_S
    quat = trace.quat_wxyz[row] / np.linalg.norm(trace.quat_wxyz[row])
    velocity = _landing_velocity(trace, row)
    speeds = velocity, trace.rate_rad_s[row], leg_rate, trace.wheel_speeds_rad_s[row]
    logged = Motion(
        at(trace.leg_m, _SAMPLES_S[_EARLY]),
        at(trace.position_m[:, 2], _SAMPLES_S[_LATE]) - trace.position_m[row, 2],
        at(trace.velocity_m_s[:, :2], _SAMPLES_S[_LATE]),
        at(trace.rate_rad_s, _SAMPLES_S),
        at(trace.wheel_speeds_rad_s, _SAMPLES_S),
    )
    qpos = np.array([0.0, 0.0, 0.0, *quat, trace.leg_m[row]])
    torques_nm = at(trace.torques_nm, TICK_S * np.arange(_TICKS) - delay_s)
    # The foot lands between two samples, so the contact flag places it no better than that.
    qpos[2] = -0.5 * (trace.time_s[row + 1] - start_s) * velocity[2]
    return Bounce(qpos, np.concatenate(speeds), torques_nm, logged)


def _landing_velocity(trace: Trace, row: int) -> np.ndarray:
    """From the whole descent. One sample's noise would make the robot seem lighter than it is."""
    rows = np.arange(np.searchsorted(trace.time_s, trace.time_s[row] - _DESCENT_S), row + 1)
    rows = rows[rows > rows[trace.contact[rows]].max(initial=-1)]
    about_origin = np.cross(trace.rate_rad_s[rows], archer.CENTRE_OF_MASS_M)
    swing = np.column_stack(rotate(tuple(trace.quat_wxyz[rows].T), tuple(about_origin.T)))
    still_to_fall = np.outer(trace.time_s[row] - trace.time_s[rows], (0, 0, -archer.GRAVITY_M_S2))
    return (trace.velocity_m_s[rows] + swing + still_to_fall).mean(axis=0) - swing[-1]


def largest_command_nm(bounces: Sequence[Bounce]) -> float:
    return max(float(np.abs(bounce.torques_nm).max()) for bounce in bounces)


def leg_deceleration_m_s2(bounces: Sequence[Bounce]) -> float:
    """While the leg is at its most compressed, when the foot has stopped sinking in."""
    leg_m = logged_motion(bounces).leg_m[:, :, 0]
    deep = leg_m[:, 1:-1] >= _DEEP * leg_m.max(axis=1, keepdims=True)
    deep[:, :_SINKING] = False
    changes = np.diff(leg_m, 2)[deep]
    return float(-np.median(changes) / (_EVERY * TICK_S) ** 2) if len(changes) else 0.0


def logged_motion(bounces: Sequence[Bounce]) -> Motion:
    return Motion(*map(np.stack, zip(*(bounce.logged for bounce in bounces), strict=True)))


def replayed(twin: TwinConfig, bounces: Sequence[Bounce]) -> Motion:
    """What this twin does in each bounce."""
    model = build_model(twin, Ground())
    plants = [Plant(twin, Trial(), model) for _ in bounces]
    for plant, bounce in zip(plants, bounces, strict=True):
        _place(plant, bounce)
    fleet, samples = Fleet(plants), []
    start_m = fleet.state.position_m[2]
    for tick, (a, b, c) in enumerate(np.stack([each.torques_nm for each in bounces], axis=-1), 1):
        state = fleet.step((a, b, c))
        if tick % _EVERY == 0:
            height_m, level = state.position_m[2] - start_m, state.velocity_m_s[:2]
            turning = state.rate_rad_s, state.wheel_speeds_rad_s
            samples.append(([state.leg_m], [height_m], level, *turning))
    motion = Motion(*(np.transpose(each, (2, 0, 1)) for each in zip(*samples, strict=True)))
    late = {name: getattr(motion, name)[:, _LATE] for name in ("height_m", "velocity_m_s")}
    return motion._replace(leg_m=motion.leg_m[:, _EARLY], **late)


def _place(plant: Plant, bounce: Bounce) -> None:
    """With its foot `qpos[2]` above the floor. A log's own heights may have any zero."""
    model, qpos = plant.model, bounce.qpos.copy()
    (x, y, z), (w, i, j, k) = model.geometry.foot_m, qpos[3:7]
    below_m = rotate((w, i, j, k), (x, y, z + qpos[7]))[2]
    qpos[2] += model.floor.level_m + model.geometry.foot_radius_m - below_m
    plant.qpos[list(model.qpos_index)], plant.qvel[list(model.qvel_index)] = qpos, bounce.qvel
    mujoco.mj_forward(model.mj, plant.data)
