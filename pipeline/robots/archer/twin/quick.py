"""The quick twin: `equations` and the robot's own estimator and controller, all compiled.

It never serves a gate. It always has sensor noise, and knows only the generated model on level
ground. A law is asked every 8 ms, and not at every tick.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pipeline.robots.archer.config.twin import NoiseConfig, TwinConfig
from pipeline.robots.archer.twin import equations
from pipeline.robots.archer.twin.compiled import BRANCHLESS, Compiled
from pipeline.robots.archer.twin.flight import PARKING_WINDOW_S, SETTLED_M
from pipeline.robots.archer.twin.loop import Rows, warm_up
from pipeline.robots.archer.twin.model import Model, build_model, randomised
from pipeline.robots.archer.twin.plant import board_controls
from pipeline.robots.archer.twin.trial import Ground, Trial
from robot import archer
from robot.controller import Controller, ControllerSettings, Law
from robot.elementwise import ARRAYS, Number
from robot.errors import BadInputError
from robot.estimator import Estimator, EstimatorSettings
from robot.rotations import from_yaw, multiply, up_axis
from robot.state import BoardReading, Pose, RobotState

_TICKS, _LARGEST_BATCH = 8, 1024
_FRAME_S = _TICKS * archer.TICK_S
# A tick's noise is a random slice of one pool of numbers, which is far quicker than drawing it.
_CHANNELS, _POOL = 13, 2**21


class QuickOutcome(NamedTuple):
    """The fields are those of `Outcome`."""

    trial: Trial
    upright: bool
    settling_s: float
    parking_m: float
    hops: int


def fly_quickly(
    twin: TwinConfig,
    settings: ControllerSettings,
    law: Law,
    trials: Sequence[Trial],
    randomise: bool | Sequence[bool] = True,
) -> list[QuickOutcome]:
    """As `fly` with the estimator. A trial has the same robot as there, but other noise.

    Hundreds of trials of the same length run best.
    """
    if refusal := why_not(twin, trials):
        raise BadInputError(f"the quick twin cannot run this: {refusal}")
    batches = np.array_split(np.arange(len(trials)), -(-len(trials) // _LARGEST_BATCH) or 1)
    varied = np.broadcast_to(randomise, len(trials))
    return [
        outcome
        for batch in batches
        if len(batch)
        for outcome in _fly(twin, settings, law, [trials[i] for i in batch], [*varied[batch]])
    ]


def why_not(twin: TwinConfig, trials: Sequence[Trial] = ()) -> str:
    """What only MuJoCo can simulate of this, or nothing."""
    if twin.mjcf:
        return "the model in twin.mjcf"
    if any(trial.ground != Ground() or trial.glide for trial in trials):
        return "uneven or moving ground, or a goal that glides"
    return ""


def _fly(
    twin: TwinConfig,
    settings: ControllerSettings,
    law: Law,
    trials: list[Trial],
    randomise: list[bool],
) -> list[QuickOutcome]:
    count, noise, rng = len(trials), twin.noise, np.random.default_rng([trials[0].seed, 9])
    robots = Compiled(_Robots(twin, settings, trials, randomise, rng), count)
    events, ends = _events(trials), np.array([trial.duration_s for trial in trials]) // _FRAME_S
    given = np.zeros((7, count))
    hidden_until_s, unsettled_s, parking_m, last_contact_s = np.zeros((4, count))
    upright, far, hops = np.ones(count, bool), np.ones(count, bool), np.zeros(count, int)
    for frame in range(int(ends.max())):
        now_s, flying = frame * _FRAME_S, upright & (frame < ends)
        for row, robot, change in events.get(frame, ()):
            given[row : row + 2, robot] += change
        hidden_until_s[rng.random(count) < noise.dropouts_per_s * _FRAME_S] = (
            now_s + noise.dropout_s
        )
        poses = np.diff((frame * _TICKS + np.arange(_TICKS + 1)) * noise.pose_rate_hz // 1000)
        offsets = rng.integers(_POOL - _CHANNELS * count, size=_TICKS)
        # The rows of `given` are the lean, the goal, the push, and whether a pose is seen.
        for offset, pose in zip(offsets.tolist(), poses.tolist(), strict=True):
            given[6] = pose and hidden_until_s <= now_s
            draws = _pool()[offset : offset + _CHANNELS * count].reshape(_CHANNELS, count)
            told = robots.run(_Robots.tick, given, draws)

        upright &= ~flying | (told[4] > math.cos(archer.FALLEN_TILT_RAD))
        far[flying] = told[5, flying] > SETTLED_M
        unsettled_s[flying & far] = now_s + _FRAME_S
        parked = flying & (frame >= ends - PARKING_WINDOW_S / _FRAME_S)
        parking_m[parked] = np.maximum(parking_m, told[5])[parked]
        landed = flying & (told[6] > 0)
        hops += landed & (now_s - last_contact_s > archer.SHORTEST_FLIGHT_S)
        last_contact_s[landed] = now_s
        given[:2] = law(np.where(upright, told[:4], 0.0).T.astype(np.float32)).T
    settling_s = np.where(upright & ~far, unsettled_s, np.inf)
    columns = upright, settling_s, np.where(upright, parking_m, np.inf), hops
    return list(map(QuickOutcome, trials, *(each.tolist() for each in columns)))


def _events(trials: Sequence[Trial]) -> dict[int, list[tuple[int, int, np.ndarray]]]:
    """By frame: the row of `given` that changes, for which robot, and by how much."""
    events = defaultdict(list)
    for robot, trial in enumerate(trials):
        goals = np.array(trial.goals)
        for time_s, change in zip(
            [0, *goals[1:, 0]], np.diff(goals[:, 1:], axis=0, prepend=0), strict=True
        ):
            events[round(time_s / _FRAME_S)].append((2, robot, change))
        for push in trial.pushes:
            first, frames = round(push.time_s / _FRAME_S), math.ceil(push.duration_s / _FRAME_S)
            force_n = np.divide(push.impulse_n_s, frames * _FRAME_S)
            events[first].append((4, robot, force_n))
            events[first + frames].append((4, robot, -force_n))
    return events


class _Robots:
    """All that lasts from one tick to the next. Each number is an array over the robots."""

    def __init__(
        self,
        twin: TwinConfig,
        settings: ControllerSettings,
        trials: Sequence[Trial],
        randomise: Sequence[bool],
        rng: np.random.Generator,
    ) -> None:
        pairs = zip(trials, randomise, strict=True)
        bodies = [_body(twin, trial.seed if varied else None) for trial, varied in pairs]
        columns = (np.array(each, float).T for each in zip(*bodies, strict=True))
        self._body = body = equations.Body._make(x if x.ndim == 1 else tuple(x) for x in columns)
        rows = [(*t.position_m, t.height_m, *t.velocity_m_s, t.yaw_rad) for t in trials]
        x, y, z, vx, vy, yaw = np.array(rows, float).T
        zero, noise = np.zeros(len(trials)), twin.noise
        quat = multiply(from_yaw(ARRAYS, yaw), (1.0, zero, zero, zero))
        self._motion = equations.released(body, (x, y, z), (vx, vy, zero), quat)
        self._truth = equations.state_of(body, self._motion, zero)
        self._noise = noise
        self._estimator = Estimator(EstimatorSettings.of(settings), BRANCHLESS)
        self._controller = Controller(settings, ops=BRANCHLESS)
        self._controller.learning = twin.learn_trim
        self._in_transit = ((zero, zero, zero),) * round(noise.torque_delay_s / archer.TICK_S)

        def read(state: RobotState) -> tuple[BoardReading, Pose]:
            return _sensed(noise, state, rng.standard_normal((_CHANNELS, len(trials))), zero == 0)

        warm_up(self._estimator, self._truth, read)

    def tick(self, given: Rows, draws: Rows) -> Rows:
        """Tells the law's input, the leg's uprightness, the distance from the goal, and contact."""
        a, b, goal_x, goal_y, push_x, push_y, seen = given
        ops, body, truth = BRANCHLESS, self._body, self._truth
        state = self._estimator.update(truth.time_s, *_sensed(self._noise, truth, draws, seen > 0))
        law_input = self._controller.law_input(state, (goal_x, goal_y))
        torques, *later = *self._in_transit, self._controller.command(state, (a, b)).torques_nm
        self._in_transit = tuple(later)

        limit_nm = body.torque_limit_nm
        set_point_m, p, q, r = board_controls(ops, truth, torques, limit_nm, body.preload_m)
        drive = equations.Drive(equations.leg_force_n(ops, body, truth, set_point_m), (p, q, r))
        self._motion = equations.advanced(ops, body, self._motion, truth, drive, (push_x, push_y))
        self._truth = truth = equations.state_of(body, self._motion, truth.time_s + archer.TICK_S)
        x, y, _ = truth.position_m
        distance_m = ops.sqrt((x - goal_x) ** 2 + (y - goal_y) ** 2)
        return *law_input, up_axis(truth.quat_wxyz)[2], distance_m, truth.contact


@cache
def _model(twin: TwinConfig) -> Model:
    return build_model(twin, Ground())


@cache
def _body(twin: TwinConfig, seed: int | None) -> equations.Body:
    model = _model(twin)
    return equations.body_of(model if seed is None else randomised(model, twin.spread, seed))


@cache
def _pool() -> np.ndarray:
    return np.random.default_rng(0).standard_normal(_POOL)


def _sensed(
    noise: NoiseConfig, truth: RobotState, draws: Any, seen: Number
) -> tuple[BoardReading, Pose]:
    """As `Sensors`, but the IMU's yaw does not drift, and a late pose is extrapolated backward."""

    def noisy(values: Sequence[Number], size: float, first: int) -> Any:
        return tuple(value + size * draws[first + i] for i, value in enumerate(values))

    a, b, c = noisy((0.0, 0.0, 0.0), 0.5 * noise.imu_attitude_rad, 0)
    board = BoardReading(
        noisy(truth.wheel_speeds_rad_s, noise.wheel_speed_rad_s, 3),
        noisy(truth.rate_rad_s, noise.gyro_rad_s, 6),
        multiply((1.0, a, b, c), truth.quat_wxyz),
        truth.contact,
        truth.leg_m,
        *noisy([truth.leg_rate_m_s], noise.leg_rate_m_s, 9),
    )
    (x, y, z), (vx, vy, vz), age = truth.position_m, truth.velocity_m_s, noise.pose_delay_s
    then = x - age * vx, y - age * vy, z - age * (vz + 0.5 * archer.GRAVITY_M_S2 * age)
    return board, Pose(noisy(then, noise.pose_position_m, 10), truth.quat_wxyz, age, seen)
