"""Every gate that a config asks for, on one exported file."""

import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

from pipeline.gates.limits import loosened, loosened_text
from pipeline.gates.model import jax_agreement, model_gates
from pipeline.gates.proof.gate import prepared_gate, warm_ups
from pipeline.gates.twin import states_in, twin_gates
from pipeline.gates.verdict import Gate, names_of_kind
from pipeline.robots.problem import Problem
from pipeline.twin.search import RunTasks
from robot.bundle import Bundle
from robot.policy import OnnxPolicy
from zdp_core import Weights


def run_gates(
    problem: Problem,
    policy: OnnxPolicy,
    run_tasks: RunTasks,
    weights: Weights | None = None,
    incumbent: Bundle | None = None,
    loosen_gates: bool = False,
    overlap: bool = False,
) -> list[Gate]:
    """`weights` adds the comparison with JAX, and `incumbent` those with the channel's bundle.

    With `loosen_gates`, the config may ask less than the channel's bundle had to show. With
    `overlap`, which needs `cluster.run_tasks`, the proof begins while the twin's last task runs.
    """
    config = problem.config
    problem.check_fits(policy)
    if incumbent:
        problem.check_fits(incumbent.policy, "the channel's bundle")

    gates = [] if weights is None else [jax_agreement(problem, policy, weights)]
    proves, rival = config.gates.certificate.enabled, incumbent.policy if incumbent else None
    twin = problem.robot.twin() if config.gates.twin.enabled else None
    chores = warm_ups(problem, policy) if twin and proves else []
    # The model's gates spend most of their time compiling on one core, so the twin runs meanwhile.
    # This thread then stays out of JAX, where two batches of linear solves at once can deadlock.
    thread = ThreadPoolExecutor(1, thread_name_prefix="gates")
    try:
        on_model = thread.submit(model_gates, problem, policy, rival)
        proof = thread.submit(prepared_gate, problem, policy) if proves else None
        on_twin = []
        if twin:
            run = run_tasks
            if proof and overlap:
                run = _with_last_task(lambda: proof.result()(run_tasks), run_tasks)
            run = _preceded_by(chores, run)
            on_twin = twin_gates(twin, config.seeded_gates, policy, incumbent, run)
        gates += on_model.result() + on_twin
        if proof:
            gates.append(replace(proof.result()(run_tasks, states_in(on_twin)), kind="proof"))
    finally:
        thread.shutdown(cancel_futures=True)
    if incumbent and not loosen_gates:
        looser = loosened(incumbent.manifest, config.as_tables())
        gates.append(_gates_kept(gates, incumbent))
        detail = loosened_text(looser)
        gates.append(Gate("loosened_limits", len(looser), "<=", 0, "", detail, kind="channel"))
    return gates


def _with_last_task(work: Callable[[], object], run_tasks: Callable[..., list[Any]]) -> RunTasks:
    """Do the work once a queue is down to one task, which would leave the other cores idle."""

    def run(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
        def on_done(count: int) -> None:
            if count == len(arguments) - 1:
                work()

        return run_tasks(function, arguments, on_done=on_done)

    return run


def _preceded_by(chores: Sequence[Callable[[], Any]], run_tasks: RunTasks) -> RunTasks:
    """The chores join the head of the first queue, and no task waits for them all to end."""
    waiting = list(chores)

    def run(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
        tasks = [partial(function, each) for each in arguments]
        first, waiting[:] = waiting[:], []
        return run_tasks(operator.call, [*first, *tasks])[len(first) :]

    return run


def _gates_kept(gates: list[Gate], incumbent: Bundle) -> Gate:
    """A policy that was never run on the twin must not replace one that was."""
    theirs = names_of_kind(incumbent.manifest["gates"], "twin")
    skipped = sorted(theirs - {gate.name for gate in gates})
    detail = f"the channel's bundle passed {', '.join(skipped)}: use another --channel"
    return Gate(
        "skipped_twin_gates", len(skipped), "<=", 0, "", detail if skipped else "", kind="channel"
    )
