"""Running trials on the twin, through the robot's own controller and estimator."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.robots.archer.config.twin import TwinConfig
from pipeline.robots.archer.twin.loop import HeldLean, Loop, OncePerHop
from pipeline.robots.archer.twin.model import build_model, randomised
from pipeline.robots.archer.twin.plant import Plant
from pipeline.robots.archer.twin.trace import Hops, Trace, hops_of, stances_of
from pipeline.robots.archer.twin.trial import Trial
from pipeline.twin.physics import untimed
from pipeline.twin.scenario import json_value
from pipeline.twin.trials import Fall
from robot.controller import ControllerSettings, Law, lookahead_s
from robot.controller_settings import ARCHER, Geometry
from robot.errors import BadInputError

SETTLED_M = 0.1
PARKING_WINDOW_S = 3.0
# Larger batches gain no more.
LARGEST_BATCH = 120

# Is given a plant after each tick, and ends the trial early by returning True.
Watch = Callable[[Plant], bool]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A trial and its true trace, which ends early if the robot fell. `geometry` is the model's."""

    trial: Trial
    upright: bool
    trace: Trace
    geometry: Geometry = ARCHER
    cause: str = ""

    @property
    def fall(self) -> Fall | None:
        """When and how the robot fell. A step is a hop."""
        return None if self.upright else Fall(float(self.trace.time_s[-1]), self.hops, self.cause)

    @property
    def hops(self) -> int:
        """The number of touchdowns."""
        return len(stances_of(self.trace)[0])

    @property
    def settling_s(self) -> float:
        """When it came within 0.1 m of the goal for good. Infinite if it did not, or fell."""
        outside = np.flatnonzero(self.trace.distance_m > SETTLED_M)
        if not self.upright or self.trace.distance_m[-1] > SETTLED_M:
            return np.inf
        return float(self.trace.time_s[outside[-1] + 1]) if len(outside) else 0.0

    @property
    def parking_m(self) -> float:
        """The farthest from the goal in the last 3 s. Infinite if it fell."""
        last = self.trace.time_s >= self.trace.time_s[-1] - PARKING_WINDOW_S
        return float(self.trace.distance_m[last].max()) if self.upright else np.inf

    def figures(self) -> dict[str, float | None]:
        """The trial in a few numbers, with None for one that is not finite."""
        figures = {
            "duration_s": float(self.trace.time_s[-1]),
            "hops": self.hops,
            "settling_s": self.settling_s,
            "final_error_m": float(self.trace.distance_m[-1]),
            "largest_error_m": float(self.trace.distance_m.max()),
            "fastest_wheel_rad_s": float(np.abs(self.trace.wheel_speeds_rad_s).max()),
        }
        return {name: json_value(value) for name, value in figures.items()}


@untimed()
def fly(
    twin: TwinConfig,
    settings: ControllerSettings,
    law: Law | OncePerHop,
    trials: Sequence[Trial],
    *,
    estimator: bool = False,
    randomise: bool | Sequence[bool] = False,
    record_every: int = 10,
    watch: Watch | None = None,
) -> list[Outcome]:
    """One outcome for each trial, in order, and the same whatever other trials run beside it.

    With `estimator` the controller sees noisy, late sensors through the Kalman filter, and without
    it the true state. With `randomise`, for all trials or for each, a trial gets its own robot from
    `twin.spread`. Traces keep every `record_every`-th millisecond. `watch` needs a single trial.
    """
    if watch is not None and len(trials) != 1:
        raise ValueError(f"one trial can be watched, not {len(trials)}")
    models = {ground: build_model(twin, ground) for ground in {trial.ground for trial in trials}}

    def plant_for(index: int) -> Plant:
        trial, model = trials[index], models[trials[index].ground]
        if np.broadcast_to(randomise, len(trials))[index]:
            model = randomised(model, twin.spread, trial.seed)
        return Plant(twin, trial, model)

    lookahead = 0.0
    if any(trial.glide for trial in trials):
        plain = law.law if isinstance(law, OncePerHop) else law
        lookahead = lookahead_s(plain, settings.cruise_lean_s_m)
    options = (twin.noise if estimator else None, record_every, twin.learn_trim, lookahead)
    outcomes: dict[int, Outcome] = {}
    for indices in _batches(trials):
        batch = [trials[index] for index in indices]
        plants = [plant_for(index) for index in indices]
        loop, leans = Loop(batch, plants, settings, *options), np.zeros((len(batch), 2))
        ask = _asker(law, loop, settings.geometry)
        while len(loop.flying) and not (watch and watch(loop.fleet.plant(0))):
            leans[loop.flying] = ask()
            if not np.isfinite(leans).all():
                broken = np.flatnonzero(~np.isfinite(leans).all(axis=1))
                leans[broken] = 0.0
                loop.fail(broken, "the policy's output was not finite")
            loop.act(leans)
        for place, index in enumerate(indices):
            upright, geometry = bool(loop.upright[place]), plants[place].model.geometry
            trace, cause = loop.trace(place), loop.causes[place]
            outcomes[index] = Outcome(batch[place], upright, trace, geometry, cause)
    return [outcomes[index] for index in range(len(trials))]


def fly_for_hops(
    twin: TwinConfig, settings: ControllerSettings, law: Law, trials: Sequence[Trial]
) -> list[Hops]:
    """Each trial's hops, with exact state. They are far less to send than its trace."""
    return [hops_of(each.trace) for each in fly(twin, settings, law, trials, record_every=2)]


def _batches(trials: Sequence[Trial]) -> list[list[int]]:
    """Indices of the trials that can run in lockstep."""
    alike = defaultdict(list)
    for index, trial in sorted(enumerate(trials), key=lambda each: each[1].duration_s):
        alike[trial.ground].append(index)
    return [
        batch.tolist()
        for indices in alike.values()
        for batch in np.array_split(indices, -(-len(indices) // LARGEST_BATCH))
    ]


def _asker(law: Law | OncePerHop, loop: Loop, geometry: Geometry) -> Callable[[], np.ndarray]:
    """A function that reads the sensors and gives the law's lean for each flying robot, [n, 2]."""
    if isinstance(law, OncePerHop):
        return HeldLean(law.law, loop, geometry).update

    def ask() -> np.ndarray:
        inputs = loop.sense()[:4].T[loop.flying].astype(np.float32, order="C")
        leans = np.asarray(law(inputs))
        if leans.shape != (len(inputs), 2):
            raise BadInputError(
                f"a hopper's policy maps [n, 4] to [n, 2], but {inputs.shape} gave {leans.shape}"
            )
        return leans

    return ask
