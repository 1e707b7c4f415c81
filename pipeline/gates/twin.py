"""The gates that run the exported file on the robot's twin."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pipeline.config.gates import GatesConfig
from pipeline.gates.proof.on_twin import TrialStates
from pipeline.gates.verdict import Gate
from pipeline.twin import Conditions, Twin
from pipeline.twin.interface import Law, TrialSet
from pipeline.twin.scenario import Survival
from pipeline.twin.search import RunTasks
from robot.bundle import Bundle


class _Task(NamedTuple):
    twin: Twin
    law: Law
    trials: Sequence[Any]
    conditions: Conditions
    own_trials: Sequence[Any] | None = None


class _Result(NamedTuple):
    """Whether each trial ended upright, and the twin's own gates if the task had their trials."""

    upright: list[bool]
    gates: list[Gate]
    visited: list[TrialStates]


@dataclass(frozen=True)
class _SurvivalGate(Gate):
    visited: Sequence[TrialStates] = field(default=(), repr=False, compare=False)


def _run(task: _Task) -> _Result:
    """One Ray task."""
    count, own = len(task.trials), task.own_trials
    outcomes = task.twin.run_for_gates(task.law, task.trials, task.conditions, own or [])
    upright = [bool(each.upright) for each in outcomes[:count]]
    visited = [
        TrialStates(states, bool(each.upright))
        for each in outcomes
        if (states := task.twin.undisturbed_states(each)) is not None
    ]
    return _Result(upright, [] if own is None else task.twin.gates(outcomes[count:]), visited)


def _tasks(twin: Twin, config: GatesConfig, law: Law, trials: Sequence[Any]) -> list[_Task]:
    conditions, size = Conditions(randomise=config.twin.randomise), twin.trials_at_once
    return [_Task(twin, law, trials[i : i + size], conditions) for i in range(0, len(trials), size)]


def _survival(results: Sequence[_Result]) -> Survival:
    upright = [each for result in results for each in result.upright]
    return Survival(sum(upright), len(upright))


def survives(twin: Twin, config: GatesConfig, law: Law, trials: TrialSet, run: RunTasks) -> bool:
    """Whether a gate with these trials would pass."""
    tasks = _tasks(twin.portable(trials.trials), config, law, trials.trials)
    return _survival(run(_run, tasks)).share >= trials.least_share


def twin_gates(
    twin: Twin, config: GatesConfig, law: Law, incumbent: Bundle | None, run: RunTasks
) -> list[Gate]:
    """Survival and the robot's own gates, and the survival lost against the channel's bundle."""
    sets, own_trials = twin.survival_gates(config), twin.gate_trials()
    twin = twin.portable([*own_trials, *(trial for each in sets.values() for trial in each.trials)])
    groups = {name: _tasks(twin, config, law, each.trials) for name, each in sets.items()}
    tasks = [task for group in groups.values() for task in group]
    if len(tasks[-1].trials) + len(own_trials) > twin.trials_at_once:
        tasks.append(_Task(twin, law, [], Conditions()))
    tasks[-1] = tasks[-1]._replace(own_trials=own_trials)
    # That task has the longest trials, so it starts first.
    results = run(_run, tasks[::-1])[::-1]
    in_turn = iter(results)
    found = {name: _survival([next(in_turn) for _ in group]) for name, group in groups.items()}

    gates: list[Gate] = []
    visited = [each for result in results for each in result.visited]
    for name, each in sets.items():
        share, least = found[name].share, each.least_share
        interval = f"{found[name]} of {found[name].total} {each.what}, 95 % interval"
        gates.append(_SurvivalGate(name, share, ">=", least, "", interval, visited, kind="twin"))
    gates += [replace(gate, kind="twin") for gate in results[-1].gates]
    if incumbent:
        rival, drops = twin.as_gated(incumbent.manifest), sets["twin_survival"].trials
        theirs = _tasks(rival, config, incumbent.policy, drops)
        limit = config.twin.max_survival_loss
        gates.append(_regression(found["twin_survival"], theirs, limit, run))
    return gates


def states_in(gates: Sequence[Gate]) -> Sequence[TrialStates]:
    """Every trial that `twin_gates` ran with the policy, if the twin tells its states."""
    return next((gate.visited for gate in gates if isinstance(gate, _SurvivalGate)), ())


def _regression(ours: Survival, tasks: Sequence[_Task], limit: float, run: RunTasks) -> Gate:
    """The channel's bundle gets the same drops, unless the gate would pass whatever it did."""
    loss = (ours.total - ours.survived) / ours.total
    detail = "upper bound on the drop in survival rate; the channel's policy was not run"
    if loss > limit:
        theirs = _survival(run(_run, tasks))
        loss = (theirs.survived - ours.survived) / ours.total
        detail = f"drop in survival rate; the channel's policy survives {theirs}"
    return Gate("twin_regression", loss, "<=", limit, detail=detail, kind="regression")
