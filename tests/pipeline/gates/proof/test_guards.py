"""What stands between a mistake in the bounds, or a long preparation, and a wrong verdict."""

import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pipeline.config import load_config
from pipeline.gates.model import model_gates
from pipeline.gates.proof.onnx_graph import network_of
from pipeline.gates.proof.prover import Prover
from pipeline.robots.problem import build_problem
from robot.errors import BadInputError
from robot.policy import OnnxPolicy
from tests.pipeline.gates.proof.test_network_bounds import file_of, node
from tests.pipeline.gates.proof.test_verdicts import WideWalker, here, law
from zdp_core.proof import arithmetic
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.cross_check import cross_check
from zdp_core.proof.deadline import OutOfTimeError, time_limit
from zdp_core.proof.network_bounds import enclose_network

pytestmark = pytest.mark.long


@dataclass(frozen=True, eq=False)
class Swaying(WideWalker):
    def step(self, x, u):
        return super().step(x, u).at[1].set(super().step(x, u)[1] + 0.05 * jnp.tanh(x[1]))

    def covers(self, x):
        return x[1] < 5


@dataclass(frozen=True, eq=False)
class LooksAhead(WideWalker):
    def track(self, x, psi):
        return sum(jax.jvp(psi, (x[1:],), (0.1 * x[1:],)))


def problem_of(kind, *changes):
    return build_problem(load_config("archer", [f'system.source="{__name__}:{kind}"', *changes]))


def mismatch(read=0.5):
    step = ClosedStep(Swaying())
    return cross_check(step, network_of(law(read)), OnnxPolicy(law(0.5)), step.region, here)


def test_right_bounds_pass_the_cross_check():
    assert mismatch() == ""


def test_the_cross_check_finds_a_file_that_was_misread():
    assert "the file's output is outside its bounds" in mismatch(read=0.501)


@pytest.mark.parametrize(
    ("operation", "wrong", "found"),
    [("tanh", "atan", "the next velocity"), ("lt", "gt", "whether the model covers")],
)
def test_the_cross_check_finds_a_rule_that_is_wrong(monkeypatch, operation, wrong, found):
    monkeypatch.setitem(arithmetic.ELEMENTWISE, operation, arithmetic.ELEMENTWISE[wrong])
    assert mismatch().startswith(found)


def test_a_proof_from_wrong_bounds_is_undecided(monkeypatch):
    monkeypatch.setattr("pipeline.gates.proof.prover.network_of", lambda _: network_of(law(0.499)))
    found = Prover(problem_of("WideWalker"), law(0.5)).certify(here)
    assert (found.verdict, found.share) == ("undecided", 0)
    assert found.reason.startswith("the bounds are wrong: the file's output")


def test_a_tracker_that_differentiates_the_policy_is_undecided():
    prover = Prover(problem_of("LooksAhead"), law(0.5))
    assert prover.warm_ups() == []
    prover.prepare()
    found = prover.certify(here)
    assert found.verdict == "undecided" and "cannot be bounded" in found.reason


def test_the_time_limit_ends_the_preparation(monkeypatch):
    monkeypatch.setattr("pipeline.gates.proof.prover._GRACE_S", 0.0)
    prover = Prover(problem_of("WideWalker", "gates.certificate.time_limit_s=1e-9"), law(0.5))
    prover.prepare()
    found = prover.certify(lambda *_: pytest.fail("the search began"))
    assert (found.verdict, found.claim) == ("undecided", None) and "time limit" in found.reason


def test_a_deep_network_is_bounded_and_can_be_stopped():
    names = ["z", *map(str, range(599)), "eta"]
    layers = [
        node("Gemm", old, "w", "b", to=new) if i % 2 else node("Abs", old, to=new)
        for i, (old, new) in enumerate(itertools.pairwise(names))
    ]
    file, z = file_of(*layers, w=[[0, 1], [1, 0]], b=1e-3), np.array([[0.5, -0.2]])
    rules = enclose_network(network_of(file), z - 0.01, z + 0.01)
    for rule, eta in zip(rules, OnnxPolicy(file)(z)[0], strict=True):
        assert abs(z[0] @ rule.weights + rule.offset - eta) <= rule.error < 0.01
    with time_limit(0), pytest.raises(OutOfTimeError):
        enclose_network(network_of(file), z, z)


def test_whether_the_edge_is_covered_is_part_of_the_hash():
    class CoversTheEdge(Swaying):
        def covers(self, x):
            return x[1] <= 5

    assert ClosedStep(CoversTheEdge()).sha256 != ClosedStep(Swaying()).sha256


def test_the_gates_name_a_tracker_that_needs_the_policys_derivative():
    with pytest.raises(BadInputError, match=r"track cannot run.*no derivative"):
        model_gates(problem_of("LooksAhead"), OnnxPolicy(law(0.5)), None)
