"""Every gate that a config asks for, on one exported file."""

from concurrent.futures import ThreadPoolExecutor

from pipeline.gates.model import jax_agreement, model_gates
from pipeline.gates.proof import prepared_gate
from pipeline.gates.twin import twin_gates
from pipeline.problem import Problem
from pipeline.registry.limits import loosened, loosened_text
from pipeline.twin.comparison import RunTasks
from pipeline.verdict import Gate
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
) -> list[Gate]:
    """`weights` adds the comparison with JAX, and `incumbent` those with the channel's bundle.

    With `loosen_gates`, the config may ask less than the channel's bundle had to show.
    """
    config = problem.config
    problem.check_fits(policy)
    if incumbent:
        problem.check_fits(incumbent.policy, "the channel's bundle")

    gates = [] if weights is None else [jax_agreement(problem, policy, weights)]
    # The model's gates spend most of their time compiling on one core, so the twin flies meanwhile.
    with ThreadPoolExecutor(1, thread_name_prefix="gates") as thread:
        on_model = thread.submit(
            model_gates, problem, policy, incumbent.policy if incumbent else None
        )
        proof = (
            thread.submit(prepared_gate, problem, policy)
            if config.gates.certificate.enabled
            else None
        )
        twin = problem.robot.twin() if config.gates.twin.enabled else None
        on_twin = (
            twin_gates(twin, config.seeded_gates, policy, incumbent, run_tasks) if twin else []
        )
        gates += on_model.result() + on_twin
    if proof:
        gates.append(proof.result()(run_tasks))
    if incumbent and not loosen_gates:
        looser = loosened(incumbent.manifest, config.model_dump(mode="json"))
        gates.append(_gates_kept(gates, incumbent))
        gates.append(Gate("loosened_limits", len(looser), "<=", 0, detail=loosened_text(looser)))
    return gates


def _gates_kept(gates: list[Gate], incumbent: Bundle) -> Gate:
    """A policy that never flew the twin must not replace one that did."""
    theirs = {gate["name"] for gate in incumbent.manifest["gates"]}
    skipped = sorted(
        name for name in theirs - {gate.name for gate in gates} if name.startswith("twin_")
    )
    detail = f"the channel's bundle passed {', '.join(skipped)}: use another --channel"
    return Gate("skipped_twin_gates", len(skipped), "<=", 0, detail=detail if skipped else "")
