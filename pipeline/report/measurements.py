"""What the report measures of a policy on the system's model and on the twin."""

import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pipeline.gates.model import held_out, invariance_errors, plans_from
from pipeline.gates.twin import first_trials_gates
from pipeline.gates.verdict import Gate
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


class Rival(NamedTuple):
    """A hand-made law, and what the twin's gates measure of it."""

    name: str
    gates: list[Gate]
    on_quick_twin: bool = False


class Measured(NamedTuple):
    """A part that could not be measured is None, and `notes` say why."""

    on_model: OnModel | None = None
    twin: Twin | None = None
    on_twin: Showcase | None = None
    notes: tuple[str, ...] = ()
    animation: bytes | None = None
    rival: Rival | None = None


def measure(
    problem: Problem, law: Law, run_tasks: RunTasks | None = None, rivalled: bool = False
) -> Measured:
    """With `run_tasks`, workers run the twin while this process measures on the model.

    With `rivalled`, the twin's best hand-made law is measured too.
    """
    if not np.isfinite(law(held_out(problem))).all():
        return Measured(
            notes=("The policy's output is not finite, so nothing was measured of it.",)
        )
    laws, flown, rival = (law, lqr_law(problem.system)), None, None
    # A diverging run overflows, and is counted as lost.
    with ThreadPoolExecutor(2, thread_name_prefix="report") as thread, np.errstate(all="ignore"):
        with suppress(BadInputError):
            if run_tasks and (twin := problem.robot.twin()):
                task = partial(_shown, twin.portable([]), *laws)
                flown = thread.submit(run_tasks, operator.call, [task])
                rival = thread.submit(_rival, problem, twin, run_tasks) if rivalled else None
        on_model = measure_on_model(problem, law)
    try:
        if (twin := problem.robot.twin()) is None:
            return Measured(on_model)
        # A user's twin need not be able to run in another process. Its own errors show here too.
        shown = flown.result()[0] if flown and not flown.exception() else _shown(twin, *laws)
    except BadInputError as error:  # such as an MJCF file that is on another machine
        return Measured(on_model, notes=(f"The twin was not run: {error}",))
    found = shown._replace(on_model=on_model, twin=twin)
    try:
        if rival and not rival.exception():
            return found._replace(rival=rival.result())
        return found._replace(rival=_rival(problem, twin, _in_this_process) if rivalled else None)
    except Exception as error:  # a user's baseline must not cost them the report
        return found._replace(notes=(*found.notes, f"The hand-made law was not run: {error!r}."))


def _shown(twin: Twin, law: Law, lqr: Law) -> Measured:
    """The twin's showcase, and its first trial as a GIF if the twin draws one."""
    found = Measured(on_twin=(showcase := twin.showcase(law, lqr)))
    try:
        return found._replace(animation=twin.animation(next(iter(showcase.outcomes.values())), ""))
    except (BadInputError, StopIteration):  # it draws none, or has shown no trial
        return found
    except Exception as error:  # a user's drawing must not cost them the report
        return found._replace(notes=(f"The animation was not drawn: {error!r}.",))


def _rival(problem: Problem, twin: Twin, run_tasks: RunTasks) -> Rival | None:
    name = twin.best_baseline()
    if not (name and (make := twin.baseline(name))):
        return None
    quick = twin.quick_twin()
    gates = first_trials_gates(quick or twin, problem.config.seeded_gates, make(), run_tasks)
    return Rival(name, gates, quick is not None)


def _in_this_process(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
    return [function(argument) for argument in arguments]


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
