"""From `zdp train` to the robot's store, for the cartpole and for users' systems."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

from pipeline.config import load_config
from pipeline.gates.advice import for_refusal
from pipeline.gates.model import model_gates
from pipeline.gates.verdict import Gate, failed
from pipeline.robots.problem import build_problem
from robot.bundle import load_bundle
from tests.pipeline.commands import zdp
from tests.pipeline.systems import machines
from tests.pipeline.systems.files import TUTORIAL
from tests.problems import problem
from tests.zdp_core import textbook
from zdp_core.stability import lqr_law, run_closed_loop, slope_at_origin

pytestmark = pytest.mark.long

TRAIN = [sys.executable, "-m", "pipeline", "train", "--workers", "1"]
SHORT = ["--set=train.steps=400", "--set=train.decay_steps=400", "--set=gates.samples=256"]


def run(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=3600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pulled(said, folder):
    """Run the command that training printed."""
    run(shlex.split(said.partition("Pull it with:")[2].splitlines()[1]), folder)
    return load_bundle(folder / "policies" / "current")


def refusing(law):
    return {gate.name for gate in model_gates(problem("cartpole"), law, None) if not gate.passed}


@pytest.fixture(scope="module")
def cartpole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cartpole")
    return pulled(run([*TRAIN, "cartpole"], folder), folder)


def test_the_cartpole_is_promoted_and_pulled(cartpole):
    manifest = cartpole.manifest
    assert (manifest["system"], manifest["controller"]) == ("cartpole", None)
    assert [each["name"] for each in manifest["inputs"]] == ["angle", "momentum"]
    assert {gate["passed"] for gate in manifest["gates"]} == {True}
    # With the pole leaning toward +x, the cart is behind the goal and on its way there.
    ((place, speed),) = cartpole.policy(np.array([[0.1, 0]], np.float32))
    assert place < 0 < speed


def test_the_gates_refuse_the_cartpoles_policy_with_its_sign_flipped(cartpole):
    assert refusing(lambda z: -cartpole.policy(z)) >= {
        "invariance_error",
        "spectral_radius",
        "convergence",
        "within_bounds",
        "value_decrease",
    }


def test_the_gates_refuse_the_law_that_training_starts_from():
    system = problem("cartpole").system
    slope = system.lqr.slope.astype(np.float32)
    assert "invariance_error" in refusing(lambda z: system.region.limit(z) @ slope.T)


def test_the_tutorials_system_is_promoted_from_a_folder_that_no_worker_imports_from(tmp_path):
    assert len(TUTORIAL.read_text().splitlines()) < 80
    shutil.copytree(TUTORIAL.parent, tmp_path / "my lab")
    said = run([*TRAIN, "my lab/ball_and_beam.toml", "--run-dir", "run", *SHORT], tmp_path)

    manifest = pulled(said, tmp_path).manifest
    assert manifest["system"] == "ball_and_beam"
    assert {gate["passed"] for gate in manifest["gates"]} == {True}
    assert json.loads((tmp_path / "run" / "system.json").read_text())["format_version"] == 1


def test_an_acrobot_is_promoted_with_lqrs_slope(tmp_path):
    shutil.copy(textbook.__file__, tmp_path)
    (tmp_path / "two.toml").write_text('[system]\nsource = "textbook.py:TwoLinks"\n')
    policy = pulled(run([*TRAIN, "two.toml", *SHORT], tmp_path), tmp_path).policy
    system = textbook.made(textbook.TwoLinks)
    np.testing.assert_allclose(slope_at_origin(system, policy), system.lqr.slope, rtol=0.01)


def test_one_policy_serves_every_goal_within_a_limit_that_lqr_breaks(tmp_path):
    config, rail = TUTORIAL.with_name("cart_on_rail.toml"), "system.options.rail_m=1.8"
    policy = pulled(run([*TRAIN, str(config), f"--set={rail}", *SHORT], tmp_path), tmp_path).policy
    case = build_problem(load_config(config, [rail, "gates.samples=256"]))
    at_rest = np.array([[0, 0, 0, 0, -0.5], [0, 0, 0, 0, 0.3]], np.float32)
    end = run_closed_loop(case.system, policy, at_rest, 150).states[-1]
    assert end[:, 0] == pytest.approx([-0.5, 0.3], abs=0.02)
    assert "within_limits" in failed(model_gates(case, lqr_law(case.system), None))


def test_a_reaction_wheel_is_refused_at_once_and_promoted_with_the_weight_it_is_told(tmp_path):
    shutil.copy(machines.__file__, tmp_path)
    (tmp_path / "wheel.toml").write_text('[system]\nsource = "machines.py:ReactionWheel"\n')
    said = zdp("train", "wheel.toml", "--workers", 1, cwd=tmp_path, expect=2).stderr
    assert "step 1/" not in said
    weight = 10 + float(re.search(r"Add (\S+) \* lean\*\*2 to the cost", said)[1])
    with (tmp_path / "machines.py").open("a") as file:
        file.write(f"ReactionWheel.weights = ({weight}, 1.0, 1e-3)\n")
    assert "Pull it with" in run([*TRAIN, "wheel.toml"], tmp_path)


def test_a_quadrotor_is_promoted_with_the_advice_for_a_missed_invariance_gate(tmp_path):
    (tmp_path / "rotors.toml").write_text(f'[system]\nsource = "{machines.__file__}:Multirotor"\n')
    case = build_problem(load_config(tmp_path / "rotors.toml"))
    missed = [Gate("invariance_error", 1.0, "<=", case.config.gates.max_invariance_error)]
    (advice,) = for_refusal(case, lqr_law(case.system), missed, None)
    assert not advice.asks_less
    assert "Pull it with" in run([*TRAIN, "rotors.toml", *shlex.split(advice.flags)], tmp_path)
