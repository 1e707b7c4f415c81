"""What the report measures of a policy on the system's model and on the twin."""

import operator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pipeline.gates.model import held_out, invariance_errors, plans_from
from pipeline.report.plane import Plane
from pipeline.robots.problem import Problem
from pipeline.twin.interface import Showcase, Twin
from pipeline.twin.search import RunTasks
from robot.errors import BadInputError
from zdp_core import Status
from zdp_core.stability import (
    Law,
    SampledStability,
    converged,
    lqr_law,
    off_manifold_samples,
    on_manifold,
    run_closed_loop,
    run_saturated_lqr,
    sample_stability,
)

MAP_SIDE = 32
ATTRACTION_SIDE = 33
ATTRACTION_REACH = 2.0
_MOST_SAMPLES = 1024


class Attraction(NamedTuple):
    """Which cells of the plane's grid converge, from one kind of start."""

    start: str
    policy: np.ndarray
    lqr: np.ndarray


@dataclass(frozen=True)
class OnModel:
    """Invariance errors are NaN where they are not counted, as in the gate."""

    invariance_map: np.ndarray
    invariance_held_out: np.ndarray
    attraction: list[Attraction]
    evidence: SampledStability


class Measured(NamedTuple):
    """A part that could not be measured is None, and `notes` say why."""

    on_model: OnModel | None = None
    twin: Twin | None = None
    on_twin: Showcase | None = None
    notes: tuple[str, ...] = ()


def measure(problem: Problem, law: Law, run_tasks: RunTasks | None = None) -> Measured:
    """With `run_tasks`, a worker runs the twin while this process measures on the model."""
    if not np.isfinite(law(held_out(problem))).all():
        return Measured(
            notes=("The policy's output is not finite, so nothing was measured of it.",)
        )
    laws, flown = (law, lqr_law(problem.system)), None
    # A diverging run overflows, and is counted as lost.
    with ThreadPoolExecutor(1, thread_name_prefix="report") as thread, np.errstate(all="ignore"):
        with suppress(BadInputError):
            if run_tasks and (twin := problem.robot.twin()):
                task = partial(twin.portable([]).showcase, *laws)
                flown = thread.submit(run_tasks, operator.call, [task])
        on_model = measure_on_model(problem, law)
    try:
        twin = problem.robot.twin()
        # A user's twin need not be able to run in another process. Its own errors show here too.
        if flown and not flown.exception():
            return Measured(on_model, twin, *flown.result())
        return Measured(on_model, twin, twin.showcase(*laws) if twin else None)
    except BadInputError as error:  # such as an MJCF file that is on another machine
        return Measured(on_model, notes=(f"The twin was not run: {error}",))


def measure_on_model(problem: Problem, law: Law) -> OnModel:
    system, gates, plane = problem.system, problem.config.seeded_gates, Plane.of(problem.system)
    z = held_out(problem)[:_MOST_SAMPLES]

    def invariance(states: np.ndarray) -> np.ndarray:
        return invariance_errors(problem, law, plans_from(problem, states))

    def value(states: np.ndarray) -> np.ndarray:
        plans = plans_from(problem, states)
        return np.where(plans.status == Status.SOLVED, plans.cost, np.nan)

    samples = off_manifold_samples(system, z, gates.seed)
    return OnModel(
        invariance(plane.states(law, MAP_SIDE, 1.0)).reshape(MAP_SIDE, MAP_SIDE),
        invariance(on_manifold(system, law, z)),
        _attraction(problem, law, plane),
        sample_stability(system, law, value, *samples, gates.steps),
    )


def _attraction(problem: Problem, law: Law, plane: Plane) -> list[Attraction]:
    system, gates, side = problem.system, problem.config.gates, ATTRACTION_SIDE
    names = " = ".join(coordinate.name for coordinate in system.actuated)
    at_zero = plane.states(lambda z: 0 * lqr_law(system)(z), side, ATTRACTION_REACH)

    def starts(own: Law) -> np.ndarray:
        return np.concatenate([plane.states(own, side, ATTRACTION_REACH), at_zero])

    steps = round(ATTRACTION_REACH * gates.steps)
    ours, theirs = (
        converged(system, loop, gates.convergence_tolerance).reshape(2, side, side)
        for loop in (
            run_closed_loop(system, law, starts(law), steps),
            run_saturated_lqr(system, starts(lqr_law(system)), steps),
        )
    )
    kinds = "each law's own manifold", f"{names} = 0"
    return [Attraction(*each) for each in zip(kinds, ours, theirs, strict=True)]
