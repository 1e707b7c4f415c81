"""The closed loop of a batch of robots in lockstep: sense, ask the policy, act, record."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.robots.archer.config.twin import NoiseConfig
from pipeline.robots.archer.twin.compiled import BRANCHLESS, Compiled
from pipeline.robots.archer.twin.plant import Fleet, Plant, board_controls, state_in
from pipeline.robots.archer.twin.sensors import Sensors, rows_of
from pipeline.robots.archer.twin.trace import ROW_LENGTH, Trace, row_of, trace_of
from pipeline.robots.archer.twin.trial import Trial
from robot import archer
from robot.controller import Controller, ControllerSettings, Law
from robot.controller_settings import ARCHER, Geometry
from robot.elementwise import ARRAYS, Number, Pair
from robot.estimator import Estimator, EstimatorSettings
from robot.rotations import up_axis
from robot.state import BoardReading, Pose, RobotState
from robot.trackers import TouchdownPredictor

Rows = Sequence[Number]

_CHECK_EVERY = 10
_GOAL_BLOCK = 500
_WARM_UP_TICKS = 100
_TILTED = f"its leg tilted by more than {archer.FALLEN_TILT_RAD:g} rad"

# By then the foot has stopped rattling and the filter has seen several poses of the flight.
_TICKS_AFTER_LIFTOFF = 40
_AT_REST = state_in([0.0] * 20, 0.0)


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
        t = start.time_s + tick * archer.TICK_S
        position = (x + vx * t, y + vy * t, z - 0.5 * archer.GRAVITY_M_S2 * t * t)
        estimator.update(t, *read(start._replace(time_s=t, position_m=position)))


class _Robots:
    """Everything but the physics and the law. Its two stages are compiled."""

    def __init__(
        self, fleet: Fleet, controller: Controller, sensors: Sensors | None, delay_ticks: int
    ) -> None:
        settings, zero = controller.settings, np.zeros_like(fleet.limits_nm)
        self._floor, self._boards = fleet.model.floor, (fleet.limits_nm, fleet.preloads_m)
        self._controller, self._sensors = controller, sensors
        self._estimator = Estimator(EstimatorSettings.of(settings), BRANCHLESS, settings.geometry)
        self._in_transit = ((zero, zero, zero),) * delay_ticks
        self._truth = self._state = fleet.state
        self._goal_m: Pair = (zero, zero)
        if sensors:
            warm_up(self._estimator, self._truth, sensors.read)

    def sense(self, truth: Rows, goals: Rows, *errors: Rows) -> Rows:
        """The law's input. Then the aim, and the contact, position and velocity as estimated."""
        self._truth = state = state_in(truth, self._floor.level_m)
        if self._sensors:
            state = self._estimator.update(state.time_s, *self._sensors.measure(state, *errors))
        x, y, aim_x, aim_y = goals
        self._state, self._goal_m = state, (x, y)
        z = self._controller.law_input(state, (aim_x, aim_y))
        return *z, aim_x, aim_y, state.contact, *state.position_m, *state.velocity_m_s

    def act(self, lean_rad: Rows) -> Rows:
        """The four controls, whether the robot stands, whether it has sunk, and its trace's row."""
        truth, command = self._truth, self._controller.command(self._state, tuple(lean_rad))
        torques, *later = *self._in_transit, command.torques_nm
        self._in_transit = tuple(later)
        # Written so that a state that is not finite counts as a fall.
        standing = up_axis(truth.quat_wxyz)[2] > math.cos(archer.FALLEN_TILT_RAD)
        controls = board_controls(BRANCHLESS, truth, torques, *self._boards)
        sunk = self._floor.is_above(truth.position_m)
        return *controls, standing, sunk, *row_of(truth, command, self._goal_m)


class Loop:
    """Trials on one ground. A tick is `sense`, then `act` with the law's answer.

    Without `noise` the controller sees the true state, and its torques act at once. `flying` lists
    the robots whose trials go on.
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
        count = len(trials)
        self.fleet = Fleet(plants)
        self.flying = np.arange(count)
        self.upright = np.ones(count, dtype=bool)
        self.causes = np.full(count, "", dtype=object)
        controller = Controller(settings, ops=BRANCHLESS)
        controller.learning = learn_trim
        sensors = Sensors(noise, [int(trial.seed) for trial in trials]) if noise else None
        delay_ticks = round(noise.torque_delay_s / archer.TICK_S) if noise else 0
        self._robots = Compiled(_Robots(self.fleet, controller, sensors, delay_ticks), count)
        self._errors = sensors.errors if sensors else itertools.repeat(())
        self._goals = rows_of([_goals(trial, lookahead_s) for trial in trials], batched=True)
        self._tick, self._record_every, self._recorded_tick = 0, record_every, 0
        self._end_ticks = np.array([round(trial.duration_s / archer.TICK_S) for trial in trials])
        self._ends = set(self._end_ticks.tolist())
        self._rows = np.zeros((max(self._ends) // record_every + 1, ROW_LENGTH, count))

    def sense(self) -> np.ndarray:
        """[numbers, robots], of which the first four are the law's input at this tick."""
        given = self.fleet.rows, next(self._goals), *next(self._errors)
        return self._robots.run(_Robots.sense, *given)

    def act(self, leans_rad: np.ndarray) -> None:
        """`leans_rad` is [robots, 2]."""
        told, tick = self._robots.run(_Robots.act, leans_rad.T), self._tick
        if tick % self._record_every == 0:
            self._rows[tick // self._record_every] = told[6:]
            self._recorded_tick = tick
        if tick % _CHECK_EVERY == 0:
            standing, sunk = told[4:6, self.flying] > 0
            if not standing.all() or sunk.any():
                tilted, sank = self.flying[~standing], self.flying[standing & sunk]
                self.fail(tilted, _TILTED)
                self.fail(sank, "it sank through the floor")
        if tick in self._ends:
            self._end(self.flying[self._end_ticks[self.flying] == tick])
        if len(self.flying):
            self.fleet.advance(told[:4])
            self._tick += 1

    def fail(self, robots: np.ndarray, cause: str) -> None:
        """End the trials of these flying robots here, as falls."""
        self.causes[robots], self.upright[robots] = cause, False
        self._end(robots)

    def _end(self, robots: np.ndarray) -> None:
        self._end_ticks[robots] = self._tick
        self.flying = np.setdiff1d(self.flying, robots)
        for index in robots.tolist():
            self.fleet.stop(index)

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
        self._touchdown = TouchdownPredictor(ARRAYS, geometry)
        # A trial begins in the air, and is due at once.
        self._ticks_in_air: Number = _TICKS_AFTER_LIFTOFF - 1
        self._leans = np.zeros((len(loop.upright), 2))

    def update(self) -> np.ndarray:
        """Have the loop sense, and give the leans of its flying robots for this tick."""
        loop = self._loop
        aim_x, aim_y, contact, x, y, height, vx, vy, climb = loop.sense()[4:]
        state = _AT_REST._replace(
            contact=contact > 0, position_m=(x, y, height), velocity_m_s=(vx, vy, climb)
        )
        time_left = self._touchdown.time_left_s(state)
        self._ticks_in_air = np.where(state.contact, 0, self._ticks_in_air + 1)
        if len(due := loop.flying[self._ticks_in_air[loop.flying] == _TICKS_AFTER_LIFTOFF]):
            z = np.column_stack([x + vx * time_left - aim_x, y + vy * time_left - aim_y, vx, vy])
            self._leans[due] = self._law(z[due].astype(np.float32))
        return self._leans[loop.flying]
