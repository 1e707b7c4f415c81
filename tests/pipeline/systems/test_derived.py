"""A class and a two-line config are enough, and earlier configs keep what they had."""

import numpy as np
import pytest

from pipeline.config import config_from_dict, load_config
from pipeline.export import to_onnx
from pipeline.robots.problem import build_problem
from pipeline.systems.derived import with_derived
from robot.policy import OnnxPolicy
from tests.pipeline.systems.files import load, write
from tests.problems import problem
from tests.zdp_core.textbook import Walker, made

WALKER = "system.source=tests.zdp_core.textbook:Walker"


def test_a_preset_holds_for_its_own_system_alone():
    assert load_config("cartpole", [WALKER]) == load_config("archer", [WALKER])
    assert load_config("cartpole", [WALKER]).solver.horizon == 0
    assert load_config("cartpole", ["system.options.pole_kg=0.4"]).solver.horizon == 20


@pytest.mark.parametrize(("preset", "horizon"), [("cartpole", 20), ("archer", 10)])
def test_in_format_3_a_preset_held_for_any_system(preset, horizon):
    for config in (
        load_config(preset, [WALKER], 3),
        load_config(preset, [WALKER, "format_version=3"]),
    ):
        assert (config.solver.horizon, config.solver.gradient) == (horizon, "feedback")
        assert not config.policy.hold_slope and not config.train.price_error
        assert config.system.parted_pair == "next"


def test_a_robots_config_of_format_3_keeps_its_network():
    tables = {"robot": "examples/stepper.py:Stepper"}
    assert config_from_dict(tables).policy.hold_slope
    assert not config_from_dict(tables | {"format_version": 3}).policy.hold_slope


def test_the_derived_values_are_near_those_that_were_worked_out_for_the_cartpole():
    by_hand, unset = problem("cartpole"), load_config("archer", [WALKER, "solver.horizon=20"])
    derived = with_derived(unset, by_hand.system, {})
    assert derived.solver.horizon == 20
    assert derived.solver.tolerance == pytest.approx(by_hand.config.solver.tolerance)
    for key in ("steps", "max_invariance_error"):
        assert getattr(derived.gates, key) == pytest.approx(
            getattr(by_hand.config.gates, key), 0.15
        )


def test_a_derived_limit_asks_no_less_than_the_channel():
    config = load_config("archer", [WALKER, "solver.horizon=5", "gates.max_jax_error=0.5"])
    channel = {"steps": 7, "max_invariance_error": 1.0, "max_jax_error": 1e-9}
    alone, held = (with_derived(config, made(Walker), each).gates for each in ({}, channel))
    assert alone.steps > 7 and held == alone.model_copy(update={"steps": 7})
    assert held.max_jax_error == 0.5


def test_bounds_that_are_never_met_do_not_set_the_tolerance(tmp_path):
    wide = load(write(tmp_path, "def input_bounds(self, x): return x[:1] - 1e6, x[:1] + 1e6"))
    config = with_derived(load_config("archer", [WALKER, "solver.horizon=5"]), wide, {})
    assert config.solver.tolerance < 1e-3


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_the_file_of_a_commanded_policy_goes_on_beyond_its_region_but_limits_the_command(
    activation,
):
    changes = [WALKER, "solver.horizon=5", f"policy.activation={activation}"]
    case = build_problem(load_config("archer", changes))
    weights, z = case.network.init(0), case.probes(64)
    psi = OnnxPolicy(to_onnx(case.system, case.network, weights))
    np.testing.assert_allclose(psi(z), case.evaluate_in_jax(weights, z), atol=2e-6)
    edge, faster, asked_more = psi([[0.5, 0.8], [0.6, 0.8], [0.5, 5.0]])[:, 0]
    assert faster - edge == pytest.approx(0.1 * case.system.lqr.slope[0, 0], abs=1e-6)
    assert asked_more == pytest.approx(edge, abs=1e-6)
