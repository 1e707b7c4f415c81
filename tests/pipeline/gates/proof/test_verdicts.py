"""Proved, refuted and undecided, for a walker whose stable gains are known."""

import functools
import json
import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

import zdp
from pipeline.config import load_config
from pipeline.gates.advice import for_refusal
from pipeline.gates.proof.gate import prepared_gate
from pipeline.gates.proof.prover import Prover
from pipeline.robots.problem import build_problem
from robot.policy import OnnxPolicy
from tests.pipeline import commands
from tests.pipeline.gates.proof.test_network_bounds import file_of, node
from tests.zdp_core.textbook import Walker

GROWTH, BRAKING = math.cosh(1.05), 3.5 * math.sinh(1.05)
GAIT_M_S = BRAKING * 0.15 / (GROWTH - 1)
"""The velocity at touchdown for each m/s of command."""


@dataclass(frozen=True, eq=False)
class WideWalker(Walker):
    region = zdp.Region.box(1.0, 0.4)


@dataclass(frozen=True, eq=False)
class WalkerOnTiles(WideWalker):
    def step(self, x, u):
        return super().step(x, u).at[1].add(1e-6 * jnp.round(x[1]))


def config_of(kind="WideWalker"):
    return [f'system.source="{__name__}:{kind}"', "gates.certificate.min_share=0.95"]


@functools.cache
def problem_of(*changes, kind="WideWalker"):
    return build_problem(load_config("archer", [*config_of(kind), *changes]))


def law(factor):
    """Each step multiplies the velocity's error by this."""
    gain = (GROWTH - factor) / BRAKING
    return file_of(node("MatMul", "z", "w"), outputs=1, w=[[gain], [0.15 - gain * GAIT_M_S]])


def here(function, arguments):
    return list(map(function, arguments))


def certified(file, *changes, **options):
    return Prover(problem_of(*changes, **options), file).certify(here)


def value_by_the_manual(claim, z):
    function = claim["function"]
    commands = z[:, function["commands"]]
    goal = sum(
        np.prod(commands ** t["exponents"], axis=1)[:, None] * t["state"] for t in function["goal"]
    )
    terms = zip(function["matrices"], function["powers"], strict=True)
    return sum(np.linalg.norm((z - goal) @ np.transpose(a), axis=1) ** k for a, k in terms)


def test_a_stable_law_is_proved_and_its_stored_claims_hold_in_simulation():
    found = json.loads(json.dumps(certified(law(0.5)).as_json()))
    assert (found["verdict"], found["share"], found["reason"]) == ("proved", 1.0, "")
    assert found["claim"]["ball"][0]["radius"] <= 0.05 and found["disturbed"]["error"][0]["radius"]
    policy, rng = OnnxPolicy(law(0.5)), np.random.default_rng(0)
    for claim in found["claim"], found["disturbed"]:
        z, error = rng.uniform(-1, 1, (4096, 2)) * [1.0, 0.4], claim["error"][0]["radius"]
        assert (value_by_the_manual(claim, z) <= claim["level"]).all()
        for _ in range(80):
            allowed = np.maximum(claim["rate"] * value_by_the_manual(claim, z), claim["floor"])
            z[:, 0] = GROWTH * z[:, 0] - BRAKING * policy(z)[:, 0]
            z[:, 0] += error * np.sign(z[:, 0] - GAIT_M_S * z[:, 1])
            assert (value_by_the_manual(claim, z) <= allowed).all()
        off = abs(z[:, 0] - GAIT_M_S * z[:, 1]).max()
        # The worst error holds the walker 1 / (1 - 0.5) times itself from its gait.
        assert 1.99 * error <= off <= claim["ball"][0]["radius"]


@pytest.mark.parametrize("factor", [1.02, -0.95])
def test_a_law_that_diverges_or_steps_too_far_is_refuted_at_a_state_that_shows_it(factor):
    found = certified(law(factor))
    assert found.verdict == "refuted" and not found and found.share == 0
    velocity, command = found.counterexample["state"]
    foot = OnnxPolicy(law(factor))([[velocity, command]]).item()
    following = GROWTH * velocity - BRAKING * foot
    assert found.counterexample["next_state"] == pytest.approx([following, command])
    next_foot = OnnxPolicy(law(factor))([[following, command]]).item()
    grew = abs(following - GAIT_M_S * command) > abs(velocity - GAIT_M_S * command)
    assert abs(next_foot) > 0.5 if "beyond its bounds" in found.reason else grew


def test_a_policy_that_gives_nan_is_refuted():
    found = certified(file_of(node("MatMul", "z", "w"), outputs=1, w=[[np.nan], [0.0]]))
    assert found.verdict == "refuted" and found.counterexample["next_state"][0] is None
    json.dumps(found.as_json(), allow_nan=False)


def test_no_time_leaves_it_undecided_and_the_gate_shut():
    problem, policy = problem_of("gates.certificate.time_limit_s=1e-9"), OnnxPolicy(law(0.5))
    gate = prepared_gate(problem, policy)(here)
    assert not gate.passed and gate.detail.startswith("undecided: the time limit")
    (advice,) = for_refusal(problem, policy, [gate], here)
    ((key, longer_s),) = advice.changes.items()
    assert advice.same_run and prepared_gate(problem_of(f"{key}={longer_s}"), policy)(here).passed


def test_a_model_that_cannot_be_bounded_says_so():
    found = certified(law(0.5), kind="WalkerOnTiles")
    assert (found.verdict, found.share, found.claim) == ("undecided", 0, None)
    assert found.cause == "unprovable"
    assert "cannot be bounded" in repr(found) and "'round'" in found.reason


def test_a_file_for_another_system_is_bad_input():
    with pytest.raises(zdp.BadInputError, match="maps 2 inputs to 2"):
        certified(file_of(node("Tanh", "z")))


def test_an_unknown_operator_fails_the_gate():
    file = file_of(node("MatMul", "z", "w", to="a"), node("Sin", "a"), outputs=1, w=[[0.25], [0]])
    gate = prepared_gate(problem_of(), OnnxPolicy(file))(here)
    assert not gate.passed and "'Sin' node" in gate.detail


@pytest.mark.long
def test_python_proves_over_ray_and_the_command_exits_with_3_for_a_refutation(tmp_path, capsys):
    for name, factor in ("stable", 0.5), ("unstable", 1.02):
        (tmp_path / f"{name}.onnx").write_bytes(law(factor))
    found = zdp.certify(tmp_path / "stable.onnx", overrides=config_of())
    assert found and "proving stability" in capsys.readouterr().err
    flags = [word for each in config_of() for word in ("--set", each)]
    text = commands.zdp("certify", "unstable.onnx", *flags, cwd=tmp_path, expect=3).stdout
    assert "refuted: at velocity = " in text and "not a proof about the robot" in text
    assert {path.stem for path in tmp_path.iterdir()} == {"stable", "unstable"}
