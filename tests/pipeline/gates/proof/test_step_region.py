"""Proofs for a system whose steps begin in a part of its region, with its clock at 0."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from pipeline.config import load_config
from pipeline.gates.proof.on_twin import TrialStates
from pipeline.gates.proof.prover import Prover
from pipeline.report.plane import Plane
from pipeline.robots.problem import build_problem
from pipeline.systems.loading import checked
from robot.errors import BadInputError
from tests.pipeline.gates.proof.test_network_bounds import file_of, node
from tests.pipeline.gates.proof.test_verdicts import here
from tests.zdp_core.textbook import Catcher, made
from zdp_core import Region
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.graph import Builder, UnboundedError, function
from zdp_core.proof.identities import are_equal
from zdp_core.proof.tracing import inputs


@dataclass(frozen=True, eq=False)
class LandsLate(Catcher):
    def step(self, x, u):
        return super().step(x, u).at[1].set(1e-9 * x[2] ** 2)


def test_an_entry_is_left_out_only_if_the_step_gives_exactly_0_there():
    assert [each.name for each in ClosedStep(made(Catcher)).coordinates] == ["capture", "side"]
    assert ClosedStep(made(Catcher)).sha256 and Plane.of(made(Catcher)).indices == (1, 2)
    with pytest.raises(UnboundedError, match="exactly 0"):
        _ = ClosedStep(LandsLate()).graph


def test_terms_are_equal_only_exactly_and_where_what_cancels_is_finite():
    builder = Builder(np.float64)
    a, b = inputs(builder, 0, 2)
    root = function("sqrt", b)
    assert are_equal(
        builder, [function("tanh", (a + 0.1 - b) + b - 0.1)], [function("tanh", a)], []
    )
    assert not are_equal(builder, [a + 1e-30 * b], [a], [])
    assert not are_equal(builder, [function("tanh", a)], [function("atan", a)], [])
    assert not are_equal(builder, [(a + root) - root], [a], [a])
    assert are_equal(builder, [(a + root) - root], [a], [a + root])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"step_region": Region.box(0, 2, 0.1)}, "step_region must lie in region"),
        ({"pushed_fraction": 2}, "pushed_fraction must be from 0 to 1"),
        ({"interrupted": lambda _, x, push: x}, "interrupted must return"),
        ({"input_for": lambda _, eta, z: 2 * eta}, "input_for must undo planned"),
        ({"planned": lambda s, z, u: s.to_state(-u, z)}, r"must be planned\(z', u\)"),
    ],
)
def test_hooks_that_do_not_fit_the_system_are_refused(changes, cause):
    with pytest.raises(BadInputError, match=cause):
        checked(type("Variant", (Catcher,), changes), "variant", None)


@pytest.mark.long
def test_the_certificate_names_the_step_region_and_is_checked_against_it():
    problem = build_problem(
        load_config("archer", ['system.source="tests.zdp_core.textbook:Catcher"'])
    )
    # The weight on the clock would move the goal, if the file got anything but 0 there.
    prover = Prover(
        problem, file_of(node("MatMul", "z", "w"), inputs=3, outputs=1, w=[[9], [1.5], [0]])
    )
    found = prover.certify(here)
    assert found.headline.startswith("proved over 100 % of the step region")
    assert "within 0.2 m in capture and 0.1 m in side" in dict(found.facts())["Step region"]
    assert prover.check(found, here)
    unnamed = {key: value for key, value in found.claim.items() if key != "step_region"}
    assert "its region is not" in prover.check(replace(found, claim=unnamed), here).reason

    steps = np.arange(12)
    states = np.column_stack([0 * steps, 0.2 * 0.5**steps, 0.1 * (-1) ** steps])
    fared = prover.with_trials(found, [TrialStates(states, True)]).on_twin
    assert fared["reached_ball"] == 1 and fared["steps"] == fared["steps_as_claimed"] == 10
    assert Region.from_json(fared["error"]).half_widths.max() < 1e-6
