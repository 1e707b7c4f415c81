"""What stands between a mistake in the bounds, or a long preparation, and a wrong verdict."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import pytest

from pipeline.config import load_config
from pipeline.problem import build_problem
from pipeline.proof.onnx_graph import network_of
from pipeline.proof.prover import Prover
from robot.policy import OnnxPolicy
from tests.pipeline.proof.test_verdicts import WideWalker, here, law
from zdp_core.proof import arithmetic
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.cross_check import cross_check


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
    monkeypatch.setattr("pipeline.proof.prover.network_of", lambda _: network_of(law(0.499)))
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
    monkeypatch.setattr("pipeline.proof.prover._GRACE_S", 0.0)
    prover = Prover(problem_of("WideWalker", "gates.certificate.time_limit_s=1e-9"), law(0.5))
    prover.prepare()
    found = prover.certify(lambda *_: pytest.fail("the search began"))
    assert (found.verdict, found.claim) == ("undecided", None) and "time limit" in found.reason
