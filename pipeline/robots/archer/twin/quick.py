"""The quick twin: `equations` and the robot's own estimator and controller, compiled by JAX.

It serves searches and the counting of rare falls, and never a gate. It always has sensor noise, and
knows only the generated model on level ground. A law is asked every 8 ms, and not at every tick.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pipeline.robots.archer.config.twin import NoiseConfig, TwinConfig
from pipeline.robots.archer.twin import equations
from pipeline.robots.archer.twin.flight import PARKING_WINDOW_S, SETTLED_M
from pipeline.robots.archer.twin.loop import warm_up
from pipeline.robots.archer.twin.model import build_model, randomised
from pipeline.robots.archer.twin.plant import board_controls
from pipeline.robots.archer.twin.trial import Ground, Trial
from robot import archer
from robot.controller import Controller, ControllerSettings, Law
from robot.elementwise import ARRAYS, Number, Ops, Pair, Vector
from robot.errors import BadInputError
from robot.estimator import Estimator, EstimatorSettings
from robot.rotations import from_yaw, multiply, up_axis
from robot.stance_servo import StanceServo
from robot.state import BoardReading, Pose, RobotState
from robot.trackers import BezierTracker, TouchdownPredictor
from robot.trim_learner import HopMeter, TrimLearner

_TICKS, _LARGEST_BATCH = 8, 1024
_FRAME_S = _TICKS * archer.TICK_S
# A tick's noise is a random slice of one pool of numbers, which is far quicker than drawing it.
_CHANNELS, _POOL = 13, 2**21
# The clock is a float32, which tells ticks apart well enough for this long.
LONGEST_S = 120.0


def _always(_: Number) -> bool:
    """Compiled code cannot skip a branch that no robot takes."""
    return True


_JAX = Ops(jnp.where, _always, jnp.minimum, jnp.maximum, jnp.sqrt, jnp.sin, jnp.cos, jnp.arctan2)
_NUMPY = ARRAYS._replace(any=_always)


def _as_trees(*kinds: type) -> None:
    """Lets JAX carry the attributes of the robot's objects from tick to tick."""

    def parts(instance: Any) -> tuple[list[Any], tuple[str, ...]]:
        return [*vars(instance).values()], (*vars(instance),)

    def rebuilt(kind: type, names: tuple[str, ...], values: Sequence[Any]) -> Any:
        instance: Any = object.__new__(kind)
        vars(instance).update(zip(names, values, strict=True))
        return instance

    for kind in kinds:
        jax.tree_util.register_pytree_node(kind, parts, partial(rebuilt, kind))


_as_trees(Controller, BezierTracker, TouchdownPredictor, StanceServo)
_as_trees(Estimator, TrimLearner, HopMeter)


class QuickOutcome(NamedTuple):
    """The fields are those of `Outcome`."""

    trial: Trial
    upright: bool
    settling_s: float
    parking_m: float
    hops: int


class _Robots(NamedTuple):
    """All that lasts from one tick to the next. Each number is an array over the robots."""

    body: equations.Body
    motion: equations.Motion
    estimator: Estimator
    controller: Controller
    in_transit: tuple[Vector, ...]
    law_input: tuple[Number, ...]
    truth: RobotState


class _Given(NamedTuple):
    """What holds for the 8 ticks of a frame. `visible` is 0 where the markers are hidden."""

    lean_rad: Pair
    goal_m: Pair
    push_n: Pair
    visible: Number


def fly_quickly(
    twin: TwinConfig,
    settings: ControllerSettings,
    law: Law,
    trials: Sequence[Trial],
    randomise: bool = True,
) -> list[QuickOutcome]:
    """As `fly` with the estimator. A trial has the same robot as there, but other noise.

    Hundreds of trials of the same length run best. Each new number of them is compiled anew.
    """
    if refusal := why_not(twin, trials):
        raise BadInputError(f"the quick twin cannot run this: {refusal}")
    batches = np.array_split(np.arange(len(trials)), -(-len(trials) // _LARGEST_BATCH) or 1)
    with jax.default_device(jax.devices("cpu")[0]), jax.enable_x64(False):
        return [
            outcome
            for batch in batches
            if len(batch)
            for outcome in _fly(twin, settings, law, [trials[i] for i in batch], randomise)
        ]


def why_not(twin: TwinConfig, trials: Sequence[Trial] = ()) -> str:
    """What only MuJoCo can simulate of this, or nothing."""
    if twin.mjcf:
        return "the model in twin.mjcf"
    if any(trial.ground != Ground() or trial.glide for trial in trials):
        return "uneven or moving ground, or a goal that glides"
    too_long = any(trial.duration_s > LONGEST_S for trial in trials)
    return f"a trial of over {LONGEST_S:g} s" if too_long else ""


def _fly(
    twin: TwinConfig, settings: ControllerSettings, law: Law, trials: list[Trial], randomise: bool
) -> list[QuickOutcome]:
    count, noise, rng = len(trials), twin.noise, np.random.default_rng([trials[0].seed, 9])
    arrays, fixed = _parted(_released(twin, settings, trials, randomise, rng))
    events, ends = _events(trials), np.array([trial.duration_s for trial in trials]) // _FRAME_S
    # The rows are those of `_Given`.
    given = np.zeros((7, count), np.float32)
    hidden_until_s, unsettled_s, parking_m, last_contact_s = np.zeros((4, count))
    upright, far, hops = np.ones(count, bool), np.ones(count, bool), np.zeros(count, int)
    for frame in range(int(ends.max())):
        now_s, flying = frame * _FRAME_S, upright & (frame < ends)
        for row, robot, change in events.get(frame, ()):
            given[row : row + 2, robot] += change
        hidden_until_s[rng.random(count) < noise.dropouts_per_s * _FRAME_S] = (
            now_s + noise.dropout_s
        )
        given[6] = hidden_until_s <= now_s
        poses = np.diff((frame * _TICKS + np.arange(_TICKS + 1)) * noise.pose_rate_hz // 1000)
        offsets = rng.integers(_POOL - _CHANNELS * count, size=_TICKS)
        arrays, told = _frame(noise, fixed, arrays, given, _pool(), offsets, poses)

        told = np.asarray(told)
        upright &= ~flying | (told[4] > math.cos(archer.FALLEN_TILT_RAD))
        far[flying] = told[5, flying] > SETTLED_M
        unsettled_s[flying & far] = now_s + _FRAME_S
        parked = flying & (frame >= ends - PARKING_WINDOW_S / _FRAME_S)
        parking_m[parked] = np.maximum(parking_m, told[5])[parked]
        landed = flying & (told[6] > 0)
        hops += landed & (now_s - last_contact_s > archer.SHORTEST_FLIGHT_S)
        last_contact_s[landed] = now_s
        given[:2] = law(np.where(upright, told[:4], np.float32(0)).T).T
    settling_s = np.where(upright & ~far, unsettled_s, np.inf)
    columns = upright, settling_s, np.where(upright, parking_m, np.inf), hops
    return list(map(QuickOutcome, trials, *(each.tolist() for each in columns)))


def _events(trials: Sequence[Trial]) -> dict[int, list[tuple[int, int, np.ndarray]]]:
    """By frame: the row of `_Given` that changes, for which robot, and by how much."""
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


def _released(
    twin: TwinConfig,
    settings: ControllerSettings,
    trials: Sequence[Trial],
    randomise: bool,
    rng: np.random.Generator,
) -> _Robots:
    """The robots after their first ticks. These run in NumPy, and turn all state into arrays."""
    bodies = [_body(twin, trial.seed if randomise else None) for trial in trials]
    body = jax.tree.map(lambda *values: np.array(values), *bodies)
    rows = [
        (*t.position_m, t.height_m, *t.velocity_m_s, t.yaw_rad, *t.goals[0][1:]) for t in trials
    ]
    x, y, z, vx, vy, yaw, *goal = np.array(rows, float).T
    zero = np.zeros(len(trials))
    quat = multiply(from_yaw(ARRAYS, yaw), (1.0, zero, zero, zero))
    motion = equations.released(body, (x, y, z), (vx, vy, zero), quat)
    truth = equations.state_of(body, motion, zero)

    def draws() -> np.ndarray:
        return rng.standard_normal((_CHANNELS, len(trials)))

    estimator = Estimator(EstimatorSettings.of(settings), _NUMPY)
    controller = Controller(settings, ops=_NUMPY)
    controller.learning = twin.learn_trim
    warm_up(estimator, truth, lambda state: _sensed(twin.noise, state, draws(), zero == 0))
    in_transit = ((zero, zero, zero),) * round(twin.noise.torque_delay_s / archer.TICK_S)
    robots = _Robots(body, motion, estimator, controller, in_transit, (), truth)
    given = _Given((zero, zero), (goal[0], goal[1]), (zero, zero), zero == 0)
    for _ in range(2):
        robots = _tick(_NUMPY, twin.noise, robots, given, draws())
    return robots


@cache
def _body(twin: TwinConfig, seed: int | None) -> equations.Body:
    model = build_model(twin, Ground())
    return equations.body_of(model if seed is None else randomised(model, twin.spread, seed))


@cache
def _pool() -> jax.Array:
    return jnp.asarray(np.random.default_rng(0).standard_normal(_POOL, np.float32))


def _parted(robots: _Robots) -> tuple[list[Any], tuple[Any, ...]]:
    """The arrays, and all else. That is the tree's shape, and its leaves with None for an array."""
    leaves, shape = jax.tree.flatten(robots, is_leaf=lambda leaf: isinstance(leaf, Ops))
    arrays = [leaf for leaf in leaves if getattr(leaf, "ndim", 0)]
    others = (_JAX if isinstance(leaf, Ops) else leaf for leaf in leaves)
    return arrays, (shape, *(None if getattr(leaf, "ndim", 0) else leaf for leaf in others))


def _joined(arrays: Sequence[Any], fixed: tuple[Any, ...]) -> _Robots:
    (shape, *leaves), each = fixed, iter(arrays)
    robots: _Robots = shape.unflatten([next(each) if leaf is None else leaf for leaf in leaves])
    return robots


@partial(jax.jit, static_argnums=(0, 1))
def _frame(
    noise: NoiseConfig,
    fixed: tuple[Any, ...],
    arrays: list[jax.Array],
    given: jax.Array,
    pool: jax.Array,
    offsets: jax.Array,
    poses: jax.Array,
) -> tuple[list[jax.Array], jax.Array]:
    """The ticks of a frame. It tells the law's input, the leg's uprightness, the distance from the
    goal, and whether the foot is down. `poses` is 1 for each tick at which a pose arrives."""
    a, b, goal_x, goal_y, push_x, push_y, visible = given

    def tick(arrays: list[Any], now: tuple[jax.Array, jax.Array]) -> tuple[list[Any], None]:
        offset, pose = now
        draws = jax.lax.dynamic_slice(pool, (offset,), (_CHANNELS * len(a),)).reshape(_CHANNELS, -1)
        held = _Given((a, b), (goal_x, goal_y), (push_x, push_y), visible * pose > 0)
        return _parted(_tick(_JAX, noise, _joined(arrays, fixed), held, draws))[0], None

    arrays = jax.lax.scan(tick, arrays, (offsets, poses))[0]
    robots = _joined(arrays, fixed)
    (x, y, _), up = robots.truth.position_m, up_axis(robots.truth.quat_wxyz)[2]
    distance_m = jnp.hypot(x - goal_x, y - goal_y)
    return arrays, jnp.stack([*robots.law_input, up, distance_m, robots.truth.contact])


def _tick(ops: Ops, noise: NoiseConfig, robots: _Robots, given: _Given, draws: Any) -> _Robots:
    body, motion, estimator, controller, in_transit, _, truth = robots
    state = estimator.update(truth.time_s, *_sensed(noise, truth, draws, given.visible))
    law_input = controller.law_input(state, given.goal_m)
    torques, *later = *in_transit, controller.command(state, given.lean_rad).torques_nm

    set_point_m, p, q, r = board_controls(ops, truth, torques, body.torque_limit_nm, body.preload_m)
    drive = equations.Drive(equations.leg_force_n(ops, body, truth, set_point_m), (p, q, r))
    motion = equations.advanced(ops, body, motion, truth, drive, given.push_n)
    truth = equations.state_of(body, motion, truth.time_s + archer.TICK_S)
    return _Robots(body, motion, estimator, controller, tuple(later), law_input, truth)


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
