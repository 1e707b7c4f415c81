"""The closed loop of a policy, a tracking controller and MuJoCo, for a batch of trials in step."""

import itertools
import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import mujoco
import numpy as np

from pipeline.twin.interface import Law
from pipeline.twin.physics import Plant, TwinState, unlogged, untimed
from pipeline.twin.trials import PUSH_S, Fall, StepEnds, Trace, Trial
from pipeline.twin.viewer import Show
from robot.errors import BadInputError

Noise = Mapping[str, tuple[float, float]]
"""Standard deviations: by a joint's name, of its measured position and velocity. By a sensor's
name, of each reading's own error, and of an offset that stays for the whole trial."""

_RECORD_S, _NOISE_TICKS = 0.04, 250


class Controller(ABC):
    """The tracking controller of a `MujocoTwin`, for a batch of robots at once.

    At each tick the twin calls `sense`, `policy_input` and `control`, in that order. Every array
    has one row for each robot. Keep the rows independent, so that a trial runs as it would alone.

    Each method gets the `state`, which has `time_s`, MuJoCo's `qpos`, `qvel` and `sensor(name)`
    with the sensor noise, the trial's current `command` and the nominal `model`. Its `running`
    lists the rows whose trials go on. A costly controller may skip the others.

    A controller is made anew for each batch, with the number of robots as its one argument.
    """

    def __init__(self, count: int) -> None:  # noqa: B027
        """A subclass sets up its memory here, with a row for each of `count` robots."""

    @abstractmethod
    def sense(self, state: TwinState) -> np.ndarray:
        """Update the controller's memory. Return whose step has just ended, as bool[robots]."""

    @abstractmethod
    def policy_input(self, state: TwinState) -> np.ndarray:
        """The unactuated state z, predicted for the end of the current step: [robots, inputs]."""

    @abstractmethod
    def control(self, state: TwinState, eta: np.ndarray) -> np.ndarray:
        """MuJoCo's `ctrl`, [robots, actuators], that reaches the policy's eta as the step ends."""

    def reached(self, state: TwinState, eta: np.ndarray) -> np.ndarray:
        """The measured eta of the robots whose step has just ended. By default, the one asked for.

        The step map is fitted to it, and the report shows its distance from the policy's.
        """
        return eta


@untimed()
@unlogged()
def run_batch(
    plant: Plant,
    controller: Controller,
    law: Law,
    sizes: tuple[int, int],
    fallen: Callable[[Plant], Mapping[str, np.ndarray]],
    noise: Noise,
    show: Show | None,
) -> list[Trace]:
    """One trace for each of the plant's trials. `sizes` are the lengths of z and of eta.

    Falls are looked for whenever a pose is recorded.
    """
    trials, tick_s, model = plant.trials, plant.tick_s, plant.world.model
    count, record, every = len(trials), _Record(plant, sizes), max(round(_RECORD_S / tick_s), 1)
    z, eta, dither = (np.zeros((count, size)) for size in (*sizes, sizes[1]))
    dithering = [np.random.default_rng([trial.seed, 9]) for trial in trials]
    last_tick = np.array([round(trial.duration_s / tick_s) for trial in trials])
    running, faults, nq, nv = np.arange(count), record.faults, model.nq, model.nv
    ticks = zip(_orders(trials, tick_s), _errors(model, noise, trials), strict=True)

    for tick, ((command, forces_n), errors) in enumerate(ticks):
        measured = np.hstack([plant.qpos, plant.qvel, plant.sensordata]) + errors
        qpos, qvel, sensordata = measured[:, :nq], measured[:, nq : nq + nv], measured[:, nq + nv :]
        state = TwinState(tick * tick_s, qpos, qvel, sensordata, command, model, running)
        ended = _checked(controller.sense(state), (count,), "the controller's sense")
        for i in running[ended[running].astype(bool)].tolist():
            record.step(i, state.time_s, z[i], eta[i], controller.reached(state, eta)[i])
            dither[i] = dithering[i].normal(0.0, trials[i].dither or 0.0)

        z = _checked(controller.policy_input(state), z.shape, "the controller's policy_input")
        z = z.astype(np.float32)
        asked = _checked(law(z[running]), (len(running), sizes[1]), "the policy")
        eta[running] = asked + dither[running]
        _zero_faulty(eta, faults, "the policy's output was not finite")
        ctrl = controller.control(state, eta.copy())
        ctrl = _checked(ctrl, (count, model.nu), "the controller's control").astype(float)
        _zero_faulty(ctrl, faults, "the tracking controller's output was not finite")

        if tick % every == 0:
            for cause, who in {"the simulation blew up": plant.blown_up, **fallen(plant)}.items():
                for i in np.flatnonzero(who).tolist():
                    faults.setdefault(i, cause)
            over = (tick >= last_tick) | bool(show and record.closed(show, state.time_s))
            if not len(running := record.pose(state.time_s, running, over)):
                break
        plant.advance(running, ctrl, forces_n)
    return [record.traces[i] for i in range(count)]


class _Record:
    """Gathers poses, steps and the causes of falls, and makes each trial's trace when it ends."""

    def __init__(self, plant: Plant, sizes: tuple[int, int]) -> None:
        self._plant, self._shown, trials = plant, plant.world.at_start(), plant.trials
        self._no_steps = [np.zeros(0), *(np.zeros((0, size)) for size in (3, *sizes, sizes[1]))]
        self._times_s: list[float] = []
        self._poses: list[np.ndarray] = []
        self._steps: list[list[tuple[Any, ...]]] = [[] for _ in trials]
        self._start_m = [self._torso_m(robot) for robot in range(len(trials))]
        self.faults: dict[int, str] = {}
        self.traces: dict[int, Trace] = {}

    def step(self, robot: int, time_s: float, *rows: np.ndarray) -> None:
        world = self._plant.world
        centre_m = self._plant.posed(robot).subtree_com[world.model.body_rootid[world.torso]]
        self._steps[robot].append((time_s, *(np.array(row, float) for row in (centre_m, *rows))))

    def pose(self, time_s: float, running: np.ndarray, over: np.ndarray) -> np.ndarray:
        """Returns the robots that run on."""
        self._times_s.append(time_s)
        self._poses.append(self._plant.qpos.copy())
        for robot in running.tolist():
            trial, steps = self._plant.trials[robot], self._steps[robot]
            cause = self.faults.get(robot)
            if cause or over[robot] or len(steps) >= (trial.steps or math.inf):
                fall = Fall(time_s, len(steps) + 1, cause) if cause else None
                motion = np.array(self._times_s), np.array([each[robot] for each in self._poses])
                ends = map(np.array, zip(*steps, strict=True)) if steps else self._no_steps
                distance_m = self._torso_m(robot) - self._start_m[robot]
                self.traces[robot] = Trace(trial, fall, *motion, StepEnds(*ends), distance_m)
        return np.array([robot for robot in running.tolist() if robot not in self.traces])

    def closed(self, show: Show, time_s: float) -> bool:
        world = self._plant.world
        self._shown.qpos, self._shown.time = self._plant.qpos[0], time_s
        mujoco.mj_forward(world.model, self._shown)
        return show(world.model, self._shown, world.torso)

    def _torso_m(self, robot: int) -> float:
        return float(self._plant.posed(robot).xpos[self._plant.world.torso, 0])


def _orders(trials: Sequence[Trial], tick_s: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each tick, each robot's command and the force on its torso."""
    commands = np.array([trial.commands[0][1] for trial in trials], float)
    forces_n, push_ticks = np.zeros((len(trials), 3)), max(round(PUSH_S / tick_s), 1)
    new_commands, more_force = defaultdict(list), defaultdict(list)
    for robot, trial in enumerate(trials):
        for time_s, command in trial.commands:
            new_commands[round(time_s / tick_s)].append((robot, command))
        for time_s, impulse in trial.pushes:
            vector = np.array(impulse if np.ndim(impulse) else (impulse, 0, 0))
            start, force = round(time_s / tick_s), vector / (push_ticks * tick_s)
            more_force[start].append((robot, force))
            more_force[start + push_ticks].append((robot, -force))
    for tick in itertools.count():
        for robot, command in new_commands.get(tick, ()):
            commands[robot] = command
        for robot, change in more_force.get(tick, ()):
            forces_n[robot] += change
        yield commands.copy(), forces_n


def _errors(model: mujoco.MjModel, noise: Noise, trials: Sequence[Trial]) -> Iterator[np.ndarray]:
    """For each tick, the errors of qpos, qvel and sensordata, side by side in a row a robot."""
    joints = {model.joint(i).name: model.joint(i) for i in range(model.njnt)}
    joints = {name: joint for name, joint in joints.items() if len(joint.qpos0) == 1}
    sensors = {model.sensor(i).name: model.sensor(i) for i in range(model.nsensor)}
    if unknown := [name for name in noise if name not in joints | sensors]:
        names = ", ".join(filter(None, joints | sensors))
        known = f"the model's hinge and slide joints and its sensors are {names}"
        raise BadInputError(f"there is noise for {unknown[0]!r}, but {known}")
    noisy = [(joints[name], *noise[name]) for name in noise if name in joints]
    sizes = {joint.qposadr[0]: size for joint, size, _ in noisy}
    sizes |= {model.nq + joint.dofadr[0]: size for joint, _, size in noisy}
    offsets = np.zeros(model.nq + model.nv + model.nsensordata)
    for name in (name for name in noise if name not in joints):
        for place in model.nq + model.nv + sensors[name].adr[0] + np.arange(sensors[name].dim[0]):
            sizes[place], offsets[place] = noise[name]
    offsets = np.array(
        [np.random.default_rng([each.seed, 10]).normal(0, offsets) for each in trials]
    )
    generators = [np.random.default_rng([trial.seed, 3]) for trial in trials]
    while True:
        errors = np.tile(offsets, (_NOISE_TICKS, 1, 1))
        draws = [rng.normal(size=(_NOISE_TICKS, len(sizes))) for rng in generators]
        errors[:, :, [*sizes]] += np.stack(draws, axis=1) * [*sizes.values()]
        yield from errors


def _checked(values: Any, shape: tuple[int, ...], source: str) -> np.ndarray:
    values = np.asarray(values)
    if values.shape != shape:
        raise BadInputError(f"{source} must return an array of shape {shape}, not {values.shape}")
    return values


def _zero_faulty(values: np.ndarray, faults: dict[int, str], cause: str) -> None:
    """A row that is not finite ends its trial, and must not reach the controller or MuJoCo."""
    for robot in np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist():
        faults.setdefault(robot, cause)
        values[robot] = 0.0
