"""Running trials on the twin, all in step, each as it would run alone."""

import math
from collections.abc import Iterator, Sequence

import mujoco
import numpy as np
from mujoco import rollout

from pipeline.robots.rabbit.config import BodyConfig
from pipeline.robots.rabbit.twin.controller import TICK_S, Controller, Settings
from pipeline.robots.rabbit.twin.linkage import HIP, Linkage
from pipeline.robots.rabbit.twin.model import FOOT_RADIUS_M, TIME_STEP_S, build_model
from pipeline.robots.rabbit.twin.outcome import Outcome, Touchdowns, joints_of
from pipeline.robots.rabbit.twin.trial import PUSH_S, Trial
from pipeline.twin import Conditions
from pipeline.twin.interface import Law
from robot.errors import BadInputError

_SUBSTEPS = round(TICK_S / TIME_STEP_S)
_RECORD_EVERY, _NOISE_TICKS = 10, 250
_TOUCHING_N = 20.0
_LOWEST_HIP_M, _LOWEST_KNEE_M, _MOST_PITCH_RAD = 0.35, 0.02, 1.0
# In MuJoCo's state, and among its inputs: the motors, and then a wrench for each body.
_POSE, _RATES, _TORQUES, _PUSH = slice(1, 8), slice(8, 15), slice(0, 4), 10
_INPUTS = mujoco.mjtState.mjSTATE_CTRL.value | mujoco.mjtState.mjSTATE_XFRC_APPLIED.value


def walk(
    body: BodyConfig, settings: Settings, law: Law, trials: Sequence[Trial], conditions: Conditions
) -> list[Outcome]:
    """One outcome for each trial, in order."""
    outcomes = {}
    for ground in {trial.ground for trial in trials}:
        places = [i for i, trial in enumerate(trials) if trial.ground == ground]
        batch, usual = [trials[i] for i in places], build_model(body, ground)
        models = [
            build_model(body, ground, t.seed) if conditions.randomise else usual for t in batch
        ]
        noise = _noise(body, batch, 0.0 if conditions.exact else 1.0)
        outcomes |= dict(zip(places, _run(models, settings, law, batch, noise), strict=True))
    return [outcomes[i] for i in range(len(trials))]


def _run(
    models: list[mujoco.MjModel],
    settings: Settings,
    law: Law,
    trials: list[Trial],
    noise: Iterator[np.ndarray],
) -> list[Outcome]:
    count, data = len(trials), [mujoco.MjData(models[0])]
    controller, schedule = Controller(settings, count), _schedule(trials)
    states = np.array([_start(settings, trial) for trial in trials])
    inputs = np.zeros((count, _SUBSTEPS, mujoco.mj_stateSize(models[0], _INPUTS)))
    asked, touching, before = np.zeros((count, 2)), np.zeros((count, 2), bool), np.zeros((count, 6))
    poses, steps = [], [[] for _ in trials]  # type: ignore[var-annotated]
    upright, running, records = np.ones(count, bool), np.arange(count), np.zeros(count, int)
    last_tick = np.array([round(trial.duration_s / TICK_S) for trial in trials])
    most_steps = np.array([trial.steps or math.inf for trial in trials])

    with rollout.Rollout(nthread=0) as physics:
        for tick, errors in enumerate(noise):
            for robot, column, value in schedule.get(tick, ()):
                asked[robot, column] += value
            joints, rates = states[:, _POSE][:, 2:], states[:, _RATES][:, 2:]
            landed = controller.sense(joints + errors[:, :5], rates + errors[:, 5:], touching)
            for robot in np.flatnonzero(landed & (records == 0)):
                centre_m = _centre_m(models[robot], data[0], states[robot])
                foothold_m = -controller.seen[robot, 0] - settings.trim[0]
                steps[robot].append([tick * TICK_S, centre_m, *before[robot, :5], foothold_m])

            z = controller.law_input(asked[:, 0])
            before[:, :4], before[running, 4] = z, _ask(law, z[running])
            upright &= np.isfinite(before[:, 4])
            inputs[:, :, _TORQUES] = controller.torques(np.nan_to_num(before[:, 4]))[:, None]
            inputs[:, :, _PUSH] = asked[:, 1:]

            if tick % _RECORD_EVERY == 0:
                poses.append(states[:, _POSE].copy())
                upright &= _stands(poses[-1]) | (records > 0)
                done = ~upright | (tick >= last_tick) | (list(map(len, steps)) >= most_steps)
                records[done & (records == 0)] = len(poses)
                if not len(running := np.flatnonzero(records == 0)):
                    break
                moving = [models[robot] for robot in running]
                after = np.empty((len(running), _SUBSTEPS, states.shape[1]))
                forces = np.empty((len(running), _SUBSTEPS, 2))
            options = {
                "skip_checks": True,
                "nstep": _SUBSTEPS,
                "state": after,
                "sensordata": forces,
            }
            physics.rollout(
                moving, data, states[running], inputs[running], control_spec=_INPUTS, **options
            )
            states[running], touching[running] = after[:, -1], forces[:, -1] > _TOUCHING_N

    time_s, table = _RECORD_EVERY * TICK_S * np.arange(len(poses)), np.array(poses)
    return [
        Outcome(trial, bool(upright[i]), time_s[:end], table[:end, i], _touchdowns(steps[i]))
        for i, (trial, end) in enumerate(zip(trials, records, strict=True))
    ]


def _start(settings: Settings, trial: Trial) -> list[float]:
    """MuJoCo's state: the time, qpos and qvel."""
    tibia, femur = Linkage(settings.torso_kg).standing(settings.height_m)
    hip_m = HIP[:2] @ np.cos([tibia, femur]) + FOOT_RADIUS_M + trial.drop_m
    return [0.0, 0.0, hip_m, 0.0, *[femur, tibia - femur] * 2, trial.velocity_m_s, *[0.0] * 6]


def _schedule(trials: Sequence[Trial]) -> dict[int, list[tuple[int, int, float]]]:
    """By tick, the changes of each robot's command (column 0) and of the force on it (1)."""
    changes: dict[int, list[tuple[int, int, float]]] = {}
    for robot, trial in enumerate(trials):
        speeds = np.diff([speed for _, speed in trial.commands], prepend=0.0)
        events = [(time_s, 0, by) for (time_s, _), by in zip(trial.commands, speeds, strict=True)]
        for time_s, impulse in trial.pushes:
            start_s = TICK_S * round(time_s / TICK_S)
            events += [(start_s, 1, impulse / PUSH_S), (start_s + PUSH_S, 1, -impulse / PUSH_S)]
        for time_s, column, by in events:
            changes.setdefault(round(time_s / TICK_S), []).append((robot, column, by))
    return changes


def _noise(body: BodyConfig, trials: Sequence[Trial], share: float) -> Iterator[np.ndarray]:
    """For each tick, the errors of five angles and five rates, [robots, 10]."""
    sizes = share * np.repeat([body.angle_noise_rad, body.rate_noise_rad_s], 5)
    generators = [np.random.default_rng([trial.seed, 3]) for trial in trials]
    while True:
        yield from sizes * np.stack([rng.normal(size=(_NOISE_TICKS, 10)) for rng in generators], 1)


def _ask(law: Law, z: np.ndarray) -> np.ndarray:
    footholds = np.asarray(law(z), float)
    if footholds.shape != (len(z), 1):
        raise BadInputError(
            f"RABBIT's law maps [n, 4] to [n, 1], but {z.shape} gave {footholds.shape}"
        )
    return footholds[:, 0]


def _stands(poses: np.ndarray) -> np.ndarray:
    """Heights are from the lower foot. A body that lies on the ground has none that is lower."""
    heights = joints_of(poses)[..., 1]
    heights = heights - heights[:, [3, 5]].min(axis=1, keepdims=True)
    knees_clear = heights[:, [2, 4]].min(axis=1) > _LOWEST_KNEE_M
    return knees_clear & (heights[:, 1] > _LOWEST_HIP_M) & (np.abs(poses[:, 2]) < _MOST_PITCH_RAD)


def _centre_m(model: mujoco.MjModel, data: mujoco.MjData, state: np.ndarray) -> float:
    data.qpos = state[_POSE]
    mujoco.mj_kinematics(model, data)
    mujoco.mj_comPos(model, data)
    return float(data.subtree_com[1, 0])


def _touchdowns(rows: list[list[float]]) -> Touchdowns:
    table = np.reshape(rows, (-1, 8))
    return Touchdowns(table[:, 0], table[:, 1], table[:, 2:6], table[:, 6], table[:, 7])
