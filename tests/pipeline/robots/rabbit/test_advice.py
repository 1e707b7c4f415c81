"""Each piece of RABBIT's advice is followed by a short training, and the twin then passes it."""

import functools

import pytest

from pipeline.config import load_config
from pipeline.gates.advice import for_refusal
from pipeline.gates.twin import twin_gates
from pipeline.gates.verdict import failed
from pipeline.robots.problem import build_problem
from tests.problems import learned_law

pytestmark = pytest.mark.long

FEW = ("gates.twin.drops=20", "gates.twin.pushes=20", "gates.twin.walks=0")


def here(function, arguments):
    return list(map(function, arguments))


@functools.cache
def trained(config):
    return learned_law(build_problem(config), 600)


def attempt(changes):
    """The gates that refuse, and the advice."""
    sets = [f"{key}={value}" for key, value in changes.items()]
    case = build_problem(load_config("rabbit", [*FEW, *sets]))
    law = trained(load_config("rabbit", [each for each in sets if not each.startswith("gates.")]))
    gates = twin_gates(case.robot.twin(), case.config.seeded_gates, law, None, here)
    return failed(gates), for_refusal(case, law, gates, here)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"plan.reach_m": 0.15}, "bounds are too tight"),
        ({"plan.free_change_m": 0.02}, "too cautiously"),
        ({"gates.twin.push_n_s": 80}, "bears up to"),
        ({"map.trials": 20, "gates.twin.max_speed_error_m_s": 0.026}, "too rough a fit"),
    ],
)
def test_the_advice_gets_the_policy_through(changes, cause):
    refusals, (advice,) = attempt(changes)
    assert refusals and cause in advice.cause
    assert not attempt(changes | advice.changes)[0]


def test_weak_motors_are_named_with_a_torque_that_is_enough():
    refusals, (advice,) = attempt({"body.torque_limit_nm": 100})
    assert refusals and "too weak" in advice.cause and not advice.changes
    assert not attempt({"body.torque_limit_nm": advice.cause.split()[-3]})[0]
