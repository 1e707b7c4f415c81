"""The gate that asks for a proof of stability."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from pipeline.gates.proof.certificate import Certificate
from pipeline.gates.proof.on_twin import TrialStates
from pipeline.gates.proof.onnx_graph import UnknownGraphError
from pipeline.gates.proof.prover import Prover
from pipeline.gates.verdict import Gate
from pipeline.onnx_file import read_onnx
from pipeline.robots.problem import Problem
from pipeline.twin.search import RunTasks
from robot.policy import OnnxPolicy

NAME = "certificate"


@dataclass(frozen=True)
class _CertificateGate(Gate):
    certificate: Certificate | None = field(default=None, repr=False)


def _prover(problem: Problem, policy: OnnxPolicy) -> Prover:
    file = policy.model
    return Prover(problem, read_onnx(file) if isinstance(file, Path) else file)


def warm_ups(problem: Problem, policy: OnnxPolicy) -> list[Callable[[], None]]:
    """Tasks that have the workers ready for the gate sooner."""
    try:
        return _prover(problem, policy).warm_ups(in_turn=True)
    except UnknownGraphError:
        return []


def prepared_gate(problem: Problem, policy: OnnxPolicy) -> Callable[..., Gate]:
    """Do what needs no cluster, and return the rest. The gate's value is the fraction proved.

    The rest takes a way to run tasks, and any trials of the twin to try the claim on. Called again
    with more trials, it does not prove again.
    """
    limit = problem.config.gates.certificate.min_share
    try:
        prover = _prover(problem, policy)
    except UnknownGraphError as error:
        refusal = Gate(NAME, 0.0, ">=", limit, detail=str(error), kind="proof")
        return lambda *_: refusal
    prover.prepare()
    certify = cache(prover.certify)

    def finish(run_tasks: RunTasks, trials: Sequence[TrialStates] = ()) -> Gate:
        found = prover.with_trials(certify(run_tasks), trials)
        share = found.share if found else 0.0
        return _CertificateGate(
            NAME, share, ">=", limit, "", found.headline, kind="proof", certificate=found
        )

    return finish


def certificate_in(gates: Sequence[Gate]) -> Certificate | None:
    return next((gate.certificate for gate in gates if isinstance(gate, _CertificateGate)), None)
