"""The gates that run the exported file on the robot's twin."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pipeline.config.gates import GatesConfig
from pipeline.gates.proof.on_twin import TrialStates
from pipeline.gates.sequential import trials_wanted
from pipeline.gates.verdict import Gate
from pipeline.twin import Conditions, Twin
from pipeline.twin.interface import Law, TrialSet
from pipeline.twin.scenario import Survival
from pipeline.twin.search import RunTasks
from robot.bundle import Bundle

# Its trials are disturbed to their end, so they say nothing about a proved claim.
_ENDURANCE = "twin_endurance"
_FIRST_TRIALS = 60


class _Task(NamedTuple):
    twin: Twin
    law: Law
    trials: Sequence[Any]
    conditions: Conditions
    own_trials: Sequence[Any] | None = None
    tells_states: bool = True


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
        for each in outcomes[0 if task.tells_states else count :]
        if (states := task.twin.undisturbed_states(each)) is not None
    ]
    return _Result(upright, [] if own is None else task.twin.gates(outcomes[count:]), visited)


def _tasks(twin: Twin, config: GatesConfig, law: Law, trials: Sequence[Any]) -> list[_Task]:
    conditions, size = Conditions(randomise=config.twin.randomise), twin.trials_at_once
    return [_Task(twin, law, trials[i : i + size], conditions) for i in range(0, len(trials), size)]


def _survival(results: Sequence[_Result]) -> Survival:
    upright = [each for result in results for each in result.upright]
    return Survival(sum(upright), len(upright))


def _next_trials(
    config: GatesConfig, trials: TrialSet, results: Sequence[_Result]
) -> Sequence[Any]:
    so_far, wanted = _survival(results), len(trials.trials)
    if config.twin.early_stop:
        wanted = trials_wanted(so_far, trials.least_share, wanted)
    return trials.trials[so_far.total : wanted]


def _run_rounds(
    twin: Twin,
    config: GatesConfig,
    law: Law,
    sets: dict[str, TrialSet],
    run: RunTasks,
    own_trials: Sequence[Any] | None = None,
) -> tuple[dict[str, list[_Result]], list[_Result]]:
    """The results for each set, and all results. `own_trials` join the first round."""
    found: dict[str, list[_Result]] = {name: [] for name in sets}
    every: list[_Result] = []
    while True:
        named = [
            (name, task._replace(tells_states=name != _ENDURANCE))
            for name, each in sets.items()
            for task in _tasks(twin, config, law, _next_trials(config, each, found[name]))
        ]
        if own_trials is not None and not every:
            # In the batch of the long runs, they would slow every tick after their own end.
            at = sum(name != _ENDURANCE for name, _ in named) - 1
            if len(named[at][1].trials) + len(own_trials) > twin.trials_at_once:
                named.insert(at := at + 1, ("", _Task(twin, law, [], Conditions())))
            named[at] = named[at][0], named[at][1]._replace(own_trials=own_trials)
        if not named:
            return found, every
        # The last task has the longest trials, so it starts first.
        results = run(_run, [task for _, task in named[::-1]])[::-1]
        every += results
        for (name, _), result in zip(named, results, strict=True):
            found.get(name, []).append(result)


def survives(twin: Twin, config: GatesConfig, law: Law, trials: TrialSet, run: RunTasks) -> bool:
    """Whether a gate with these trials would pass."""
    _, results = _run_rounds(twin.portable(trials.trials), config, law, {"only": trials}, run)
    return _survival(results).share >= trials.least_share


def twin_gates(
    twin: Twin, config: GatesConfig, law: Law, incumbent: Bundle | None, run: RunTasks
) -> list[Gate]:
    """Survival and the robot's own gates, and the survival lost against the channel's bundle."""
    sets = twin.survival_gates(config)
    if walks := twin.long_runs(config):
        what = f"long runs of {config.twin.walk_steps} steps"
        sets = sets | {_ENDURANCE: TrialSet(walks, 1.0, what)}
    gates, dropped = _judged(twin, config, law, sets, run)
    if incumbent:
        drops = sets["twin_survival"].trials[: dropped.total]
        as_gated = twin.portable(drops).as_gated(incumbent.manifest)
        theirs = _tasks(as_gated, config, incumbent.policy, drops)
        gates.append(_regression(dropped, theirs, config.twin.max_survival_loss, run))
    return gates


def _judged(
    twin: Twin, config: GatesConfig, law: Law, sets: dict[str, TrialSet], run: RunTasks
) -> tuple[list[Gate], Survival]:
    """A gate for each set, and the robot's own gates. Also the survival of the drops."""
    own_trials = twin.gate_trials()
    twin = twin.portable([*own_trials, *(trial for each in sets.values() for trial in each.trials)])
    by_set, results = _run_rounds(twin, config, law, sets, run, own_trials)
    found = {name: _survival(each) for name, each in by_set.items()}

    gates: list[Gate] = []
    visited = [each for result in results for each in result.visited]
    for name, each in sets.items():
        share, least = found[name].share, each.least_share
        interval = f"{found[name]} of {found[name].total} {each.what}, 95 % interval"
        gates.append(_SurvivalGate(name, share, ">=", least, "", interval, visited, kind="twin"))
    gates += [replace(gate, kind="twin") for result in results for gate in result.gates]
    return gates, found.get("twin_survival", Survival(0, 0))


def first_trials_gates(twin: Twin, config: GatesConfig, law: Law, run: RunTasks) -> list[Gate]:
    """`twin_gates` on the first trials alone, and with no long runs: enough to compare a law by."""
    sets = {
        name: each._replace(trials=each.trials[:_FIRST_TRIALS])
        for name, each in twin.survival_gates(config).items()
    }
    every = config.model_copy(update={"twin": config.twin.model_copy(update={"early_stop": False})})
    return _judged(twin, every, law, sets, run)[0]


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
