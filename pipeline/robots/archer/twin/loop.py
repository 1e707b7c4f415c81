"""The closed loop of one robot, or of a batch in lockstep: sense, ask the policy, act, record."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.robots.archer.config.twin import NoiseConfig
from pipeline.robots.archer.twin.plant import Fleet, Plant
from pipeline.robots.archer.twin.sensors import Sensors, rows_of
from pipeline.robots.archer.twin.trace import ROW_LENGTH, Trace, row_of, trace_of
from pipeline.robots.archer.twin.trial import Trial
from robot import archer
from robot.controller import Controller, ControllerSettings, Law
from robot.controller_settings import ARCHER, Geometry
from robot.elementwise import ARRAYS, FLOATS, Number, Pair, Vector
from robot.estimator import Estimator, EstimatorSettings
from robot.rotations import up_axis
from robot.state import BoardReading, Pose, RobotState
from robot.trackers import TouchdownPredictor

_CHECK_EVERY = 10
_GOAL_BLOCK = 500
_WARM_UP_TICKS = 100
_TILTED = f"its leg tilted by more than {archer.FALLEN_TILT_RAD:g} rad"

# By then the foot has stopped rattling and the filter has seen several poses of the flight.
_TICKS_AFTER_LIFTOFF = 40


def _goals(trial: Trial, lookahead_s: float) -> Iterator[np.ndarray]:
    """Rows of the goal and of where the law aims, which is ahead of a goal that glides."""
    for start in itertools.count(0, _GOAL_BLOCK):
        times_s = np.arange(start, start + _GOAL_BLOCK) * archer.TICK_S
        yield np.hstack(
            [trial.goals_at(times_s), trial.goals_at(times_s + trial.glide * lookahead_s)]
        )


def warm_up(
    estimator: Estimator,
    start: RobotState,
    read: Callable[[RobotState], tuple[BoardReading, Pose | None]],
) -> None:
    """A robot is tracked before it is let go: show the filter the arc that leads there."""
    (x, y, z), (vx, vy, _) = start.position_m, start.velocity_m_s
    for tick in range(-_WARM_UP_TICKS, 0):
        t = tick * archer.TICK_S
        position = (x + vx * t, y + vy * t, z - 0.5 * archer.GRAVITY_M_S2 * t * t)
        estimator.update(t, *read(start._replace(time_s=t, position_m=position)))


class Loop:
    """Trials on one ground. One runs on floats; several run on arrays through the same code.

    A tick is `sense`, then `act` with the law's answer. Without `noise` the controller sees the
    true state, and its torques act at once.
    """

    def __init__(
        self,
        trials: Sequence[Trial],
        plants: Sequence[Plant],
        settings: ControllerSettings,
        noise: NoiseConfig | None,
        record_every: int,
        learn_trim: bool,
        lookahead_s: float = 0.0,
    ) -> None:
        batched = len(trials) > 1
        self.ops = ARRAYS if batched else FLOATS
        self.plant: Plant | Fleet = Fleet(plants) if batched else plants[0]
        self.state = self.plant.state
        self.goal_m: Pair = (0.0, 0.0)
        self.aim_m = self.goal_m
        self.running = True
        self.upright = np.ones(len(trials), dtype=bool)
        self.causes = np.full(len(trials), "", dtype=object)
        self._controller = Controller(settings, ops=self.ops)
        self._controller.learning = learn_trim
        self._goals = rows_of([_goals(trial, lookahead_s) for trial in trials], batched)
        self._estimator = Estimator(EstimatorSettings.of(settings), self.ops, settings.geometry)
        self._sensors = None
        self._in_transit: deque[Vector] = deque()
        if noise is not None:
            seeds = [int(trial.seed) for trial in trials]
            self._sensors = Sensors(noise, seeds if batched else seeds[0])
            self._in_transit += [(0.0, 0.0, 0.0)] * round(noise.torque_delay_s / archer.TICK_S)
            warm_up(self._estimator, self.state, self._sensors.read)
        self._tick, self._record_every, self._recorded_tick = 0, record_every, 0
        self._end_ticks = np.array([round(trial.duration_s / archer.TICK_S) for trial in trials])
        self._ends, self._flying = set(self._end_ticks.tolist()), self.upright.copy()
        self._rows = np.zeros((max(self._ends) // record_every + 1, ROW_LENGTH, len(trials)))
        self._record = self._rows if batched else self._rows[:, :, 0]

    def sense(self) -> tuple[Number, Number, Number, Number]:
        """The law's input at this tick."""
        self.state = truth = self.plant.state
        if self._sensors is not None:
            self.state = self._estimator.update(truth.time_s, *self._sensors.read(truth))
        x, y, aim_x, aim_y = next(self._goals)
        self.goal_m, self.aim_m = (x, y), (aim_x, aim_y)
        return self._controller.law_input(self.state, self.aim_m)

    def act(self, lean_rad: Pair) -> None:
        command, tick = self._controller.command(self.state, lean_rad), self._tick
        if tick % self._record_every == 0:
            row = row_of(self.plant.state, command, self.goal_m)
            self._record[tick // self._record_every] = row
            self._recorded_tick = tick
        if tick % _CHECK_EVERY == 0:
            # Written so that a state that is not finite counts as a fall.
            standing = up_axis(self.plant.state.quat_wxyz)[2] > math.cos(archer.FALLEN_TILT_RAD)
            if self.ops.any(standing ^ True):
                self.fail(np.logical_not(standing), _TILTED)
            if self.ops.any(sunk := self.plant.sunk()):
                self.fail(sunk, "it sank through the floor")
        if tick in self._ends:
            self._end(self._end_ticks == tick)
        if self.running:
            self._in_transit.append(command.torques_nm)
            self.plant.step(self._in_transit.popleft())
            self._tick += 1

    def fail(self, which: Number, cause: str) -> None:
        """End these robots' trials here, as falls."""
        self.causes[which & self._flying] = cause
        self.upright &= ~(which & self._flying)
        self._end(which)

    def _end(self, which: np.ndarray) -> None:
        for index in np.flatnonzero(which & self._flying).tolist():
            self._flying[index] = False
            self._end_ticks[index] = self._tick
            if isinstance(self.plant, Fleet):
                self.plant.stop(index)
        self.running = bool(self._flying.any())

    def trace(self, index: int) -> Trace:
        """One robot's true motion, up to its end or its fall."""
        count = min(self._end_ticks[index], self._recorded_tick) // self._record_every + 1
        return trace_of(self._rows[:count, :, index], self._record_every * archer.TICK_S)


@dataclass(frozen=True)
class OncePerHop:
    """Marks a controller that is too slow for 1 kHz.

    It is given the predicted touchdown state early in each flight, and its answer is held.
    """

    law: Law


class HeldLean:
    """The leans that a once-a-hop law last gave to the robots of one loop."""

    def __init__(self, law: Law, loop: Loop, geometry: Geometry = ARCHER) -> None:
        self._law, self._loop = law, loop
        self._touchdown = TouchdownPredictor(loop.ops, geometry)
        # A trial begins in the air, and is due at once.
        self._ticks_in_air: Number = _TICKS_AFTER_LIFTOFF - 1
        self._leans = np.zeros((len(loop.upright), 2))

    def update(self) -> np.ndarray:
        """Have the loop sense, and give its leans for this tick."""
        loop = self._loop
        loop.sense()
        state, (goal_x, goal_y) = loop.state, loop.aim_m
        time_left = self._touchdown.time_left_s(state)
        self._ticks_in_air = loop.ops.where(state.contact, 0, self._ticks_in_air + 1)
        if loop.ops.any(self._ticks_in_air == _TICKS_AFTER_LIFTOFF):
            due = (self._ticks_in_air == _TICKS_AFTER_LIFTOFF) & loop.upright
            (x, y, _), (vx, vy, _) = state.position_m, state.velocity_m_s
            z = np.column_stack([x + vx * time_left - goal_x, y + vy * time_left - goal_y, vx, vy])
            if due.any():
                self._leans[due] = self._law(z[due].astype(np.float32))
        return self._leans
