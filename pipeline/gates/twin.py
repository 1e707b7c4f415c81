"""The gates that fly the exported file on the twin, through the robot's controller and filter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pipeline.config.gates import GatesConfig
from pipeline.gates.verdict import Gate
from pipeline.twin import Trial, TwinConfig, fly
from pipeline.twin.measures import Survival, drops, far_trials, settling_trials
from robot.controller import ControllerSettings, Law

RunTasks = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""Applies a function to each argument, anywhere, and returns the results in order."""

_DROPS_IN_A_TASK = 40


@dataclass(frozen=True)
class Pilot:
    """A policy with the controller that its bundle carries."""

    law: Law
    settings: ControllerSettings


class _Result(NamedTuple):
    upright: bool
    settling_s: float
    parking_m: float


def _fly(task: tuple[TwinConfig, Pilot, list[Trial]]) -> list[_Result]:
    twin, pilot, trials = task
    outcomes = fly(twin, pilot.settings, pilot.law, trials, estimator=True)
    return [_Result(each.upright, each.settling_s, each.parking_m) for each in outcomes]


def _survival(tasks: Sequence[Sequence[_Result]]) -> Survival:
    upright = [result.upright for task in tasks for result in task]
    return Survival(sum(upright), len(upright))


def twin_gates(
    twin: TwinConfig, config: GatesConfig, pilot: Pilot, incumbent: Pilot | None, run: RunTasks
) -> list[Gate]:
    """Drops, a 2 m goal and a 10 m goal. The channel's bundle flies the same drops."""
    limits = config.twin
    falls = drops(limits.drops, config.seed)
    groups = [falls[i : i + _DROPS_IN_A_TASK] for i in range(0, len(falls), _DROPS_IN_A_TASK)]
    tasks = [(twin, pilot, settling_trials(limits.directions) + far_trials(limits.directions))]
    tasks += [(twin, each, group) for each in (pilot, incumbent) if each for group in groups]
    goals, *dropped = run(_fly, tasks)

    near, far = goals[: limits.directions], _survival([goals[limits.directions :]])
    ours = _survival(dropped[: len(groups)])
    worst = f"worst of {limits.directions} directions from 2 m"
    settling, parking = max(each.settling_s for each in near), max(each.parking_m for each in near)
    interval = f"{ours} of {ours.total} drops, 95 % interval"
    gates = [
        Gate("twin_survival", ours.share, ">=", limits.min_survival, detail=interval),
        Gate("twin_settling", settling, "<=", limits.max_settling_s, "s", worst),
        Gate("twin_parking", parking, "<=", limits.max_parking_m, "m", worst),
        Gate("twin_far_goal", far.share, ">=", 1.0, detail="upright on the way to a 10 m goal"),
    ]
    if incumbent:
        theirs = _survival(dropped[len(groups) :])
        loss = (theirs.survived - ours.survived) / ours.total
        detail = f"survival lost; the channel's is {theirs}"
        gates.append(Gate("twin_regression", loss, "<=", limits.max_survival_loss, detail=detail))
    return gates
