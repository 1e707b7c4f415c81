"""The gates that run the exported file on the robot's twin."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pipeline.config.gates import GatesConfig
from pipeline.twin import Conditions, Twin
from pipeline.twin.comparison import RunTasks
from pipeline.twin.interface import Law, TrialSet
from pipeline.twin.survival import Survival
from pipeline.verdict import Gate
from robot.bundle import Bundle

_TRIALS_IN_A_TASK = 40


class _Task(NamedTuple):
    twin: Twin
    law: Law
    trials: Sequence[Any]
    conditions: Conditions
    for_own_gates: bool = False


def _run(task: _Task) -> list[Any]:
    """One Ray task. It gives the twin's own gates, or else whether each trial ended upright."""
    outcomes = task.twin.run(task.law, task.trials, task.conditions) if task.trials else []
    if task.for_own_gates:
        return task.twin.gates(outcomes)
    return [bool(each.upright) for each in outcomes]


def _tasks(twin: Twin, config: GatesConfig, law: Law, trials: Sequence[Any]) -> list[_Task]:
    conditions, size = Conditions(randomise=config.twin.randomise), _TRIALS_IN_A_TASK
    return [_Task(twin, law, trials[i : i + size], conditions) for i in range(0, len(trials), size)]


def _survival(tasks: Sequence[Sequence[bool]]) -> Survival:
    return Survival(sum(map(sum, tasks)), sum(map(len, tasks)))


def survives(twin: Twin, config: GatesConfig, law: Law, trials: TrialSet, run: RunTasks) -> bool:
    """Whether a gate with these trials would pass."""
    tasks = _tasks(twin.portable(trials.trials), config, law, trials.trials)
    return _survival(run(_run, tasks)).share >= trials.least_share


def twin_gates(
    twin: Twin, config: GatesConfig, law: Law, incumbent: Bundle | None, run: RunTasks
) -> list[Gate]:
    """Survival and the robot's own gates. The channel's bundle gets the same drops."""
    sets, own_trials = twin.survival_gates(config), twin.gate_trials()
    twin = twin.portable([*own_trials, *(trial for each in sets.values() for trial in each.trials)])
    groups = {name: _tasks(twin, config, law, each.trials) for name, each in sets.items()}
    if incumbent:
        rival, drops = twin.as_gated(incumbent.manifest), sets["twin_survival"].trials
        groups["incumbent"] = _tasks(rival, config, incumbent.policy, drops)
    tasks = [task for group in groups.values() for task in group]
    results = iter(run(_run, [_Task(twin, law, own_trials, Conditions(), True), *tasks]))
    own = next(results)
    found = {name: _survival([next(results) for _ in group]) for name, group in groups.items()}

    gates = []
    for name, each in sets.items():
        interval = f"{found[name]} of {found[name].total} {each.what}, 95 % interval"
        gates.append(Gate(name, found[name].share, ">=", each.least_share, detail=interval))
    gates += own
    if incumbent:
        ours, theirs = found["twin_survival"], found["incumbent"]
        loss, limit = (theirs.survived - ours.survived) / ours.total, config.twin.max_survival_loss
        detail = f"survival lost; the channel's is {theirs}"
        gates.append(Gate("twin_regression", loss, "<=", limit, detail=detail))
    return gates
