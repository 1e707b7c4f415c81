"""Running trials on the twin, all in step, each as it would run alone."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pipeline.robots.rabbit.config import BodyConfig
from pipeline.robots.rabbit.twin.controller import TICK_S, Controller, Settings
from pipeline.robots.rabbit.twin.model import build_model
from pipeline.robots.rabbit.twin.outcome import Outcome, Touchdowns
from pipeline.robots.rabbit.twin.plant import Plant
from pipeline.robots.rabbit.twin.trial import PUSH_S, Trial
from pipeline.twin import Conditions
from pipeline.twin.interface import Law
from pipeline.twin.physics import untimed
from robot.errors import BadInputError

_RECORD_EVERY, _NOISE_TICKS = 10, 250


@untimed()
def walk(
    body: BodyConfig, settings: Settings, law: Law, trials: Sequence[Trial], conditions: Conditions
) -> list[Outcome]:
    """One outcome for each trial, in order."""
    outcomes: dict[int, Outcome] = {}
    for ground in {trial.ground for trial in trials}:
        places = [i for i, trial in enumerate(trials) if trial.ground == ground]
        batch, usual = [trials[i] for i in places], build_model(body, ground)
        models = [
            build_model(body, ground, t.seed) if conditions.randomise else usual for t in batch
        ]
        noise = _noise(body, batch, 0.0 if conditions.exact else 1.0)
        found = _run(Plant(models, settings, batch), settings, law, batch, noise)
        outcomes |= dict(zip(places, found, strict=True))
    return [outcomes[i] for i in range(len(trials))]


def _run(
    plant: Plant, settings: Settings, law: Law, trials: list[Trial], noise: Iterator[np.ndarray]
) -> list[Outcome]:
    count, schedule = len(trials), _schedule(trials)
    controller = Controller(settings, count)
    orders, z, footholds = np.zeros((count, 2)), np.zeros((count, 4)), np.zeros(count)
    last_tick = np.array([round(trial.duration_s / TICK_S) for trial in trials])
    most_steps = np.array([trial.steps or math.inf for trial in trials])
    poses: list[np.ndarray] = []
    steps: list[list[list[float]]] = [[] for _ in trials]
    outcomes: dict[int, Outcome] = {}
    running, finite = np.arange(count), np.ones(count, bool)

    for tick, errors in enumerate(noise):
        for robot, column, change in schedule.get(tick, ()):
            orders[robot, column] += change
        joints, rates = plant.poses[:, 2:] + errors[:, :5], plant.rates[:, 2:] + errors[:, 5:]
        landed = controller.sense(joints, rates, plant.touching)
        for robot in running[landed[running]].tolist():
            reached_m = -controller.seen[robot, 0] - settings.trim[0]
            steps[robot].append(
                [tick * TICK_S, plant.centre_m(robot), *z[robot], footholds[robot], reached_m]
            )
        z = controller.law_input(orders[:, 0])
        footholds[running] = _ask(law, z[running])
        finite &= np.isfinite(footholds)

        if tick % _RECORD_EVERY == 0:
            poses.append(plant.poses.copy())
            upright = finite & plant.standing()
            done = ~upright | (tick >= last_tick) | (list(map(len, steps)) >= most_steps)
            for robot in running[done[running]].tolist():
                time_s = _RECORD_EVERY * TICK_S * np.arange(len(poses))
                motion = np.array([each[robot] for each in poses]), _touchdowns(steps[robot])
                outcomes[robot] = Outcome(trials[robot], bool(upright[robot]), time_s, *motion)
            if not len(running := running[~done[running]]):
                break
        plant.advance(running, controller.torques(np.where(finite, footholds, 0.0)), orders[:, 1])
    return [outcomes[robot] for robot in range(count)]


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


def _touchdowns(rows: list[list[float]]) -> Touchdowns:
    table = np.reshape(rows, (-1, 8))
    return Touchdowns(table[:, 0], table[:, 1], table[:, 2:6], table[:, 6], table[:, 7])
