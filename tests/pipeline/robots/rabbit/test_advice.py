"""Each piece of RABBIT's advice is followed by a short training, and the twin then passes it."""

import functools

import pytest

from pipeline.config import load_config
from pipeline.gates.twin import survives, twin_gates
from pipeline.gates.verdict import failed
from pipeline.robots import robot_of
from pipeline.robots.problem import build_problem
from pipeline.robots.rabbit.baselines import Clipped
from tests.pipeline.robots.rabbit.test_job import STORED
from tests.problems import learned_law

pytestmark = pytest.mark.long

FEW = ("gates.twin.drops=20", "gates.twin.pushes=20", "gates.twin.walks=0")


def here(function, arguments):
    return list(map(function, arguments))


@functools.cache
def trained(config):
    return learned_law(build_problem(config), 600)


def advised(twin, law):
    """The gates that refuse, and the advice."""
    config = twin.config.seeded_gates
    gates = twin_gates(twin, config, law, None, here)
    return failed(gates), twin.advice(
        gates, lambda trials: survives(twin, config, law, trials, here)
    )


def attempt(changes):
    sets = [f"{key}={value}" for key, value in changes.items()]
    law = trained(load_config("rabbit", [each for each in sets if not each.startswith("gates.")]))
    return advised(robot_of(load_config("rabbit", [*FEW, *sets])).calibrated(None).twin(), law)


def by_hand(change, law):
    """No law can pass these, so none is trained."""
    twin = robot_of(load_config("rabbit", [*FEW, change])).calibrated(STORED).twin()
    return advised(twin, twin.law_of(law))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"plan.free_change_m": 0.02}, "too cautiously"),
        ({"gates.twin.push_n_s": 80}, "bears up to"),
        ({"map.trials": 20, "gates.twin.max_speed_error_m_s": 0.026}, "too rough a fit"),
    ],
)
def test_the_advice_gets_the_policy_through(changes, cause):
    refusals, (advice,) = attempt(changes)
    assert refusals and cause in advice.cause
    assert not attempt(changes | advice.changes)[0]


def test_bounds_that_are_too_tight_are_widened():
    refusals, (advice,) = by_hand("plan.reach_m=0.15", Clipped(reach_m=0.15))
    assert refusals and "bounds are too tight" in advice.cause
    assert not attempt(advice.changes)[0]


def test_weak_motors_are_named_with_a_torque_that_is_enough():
    refusals, (advice,) = by_hand("body.torque_limit_nm=100", Clipped())
    assert refusals and "too weak" in advice.cause and not advice.changes
    assert not attempt({"body.torque_limit_nm": advice.cause.split()[-3]})[0]
