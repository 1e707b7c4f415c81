"""Each piece of advice is followed, and has to help. Whole trainings are in test_default_job."""

import shlex
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from pipeline.config import load_config
from pipeline.gates.advice import for_refusal, for_unsolved
from pipeline.gates.model import held_out, model_gates, plans_from
from pipeline.gates.twin import twin_gates
from pipeline.gates.verdict import Advice, Gate, failed
from pipeline.robots import robot_of
from pipeline.robots.archer.baselines import HAND_MADE
from pipeline.robots.archer.online_ilqr import IlqrLaw
from pipeline.robots.archer.twin import metrics
from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.robots.archer.twin.loop import OncePerHop
from pipeline.robots.problem import build_problem
from pipeline.twin.comparison import TEST_SEED
from tests.pipeline.systems.files import DRIFTER, write
from tests.problems import problem
from zdp_core import Status
from zdp_core.policy import limited
from zdp_core.stability import lqr_law

FEW = [f"gates.twin.{each}" for each in ("drops=12", "pushes=12", "directions=1", "walks=0")]


def here(function, arguments):
    return list(map(function, arguments))


def sets_of(advice):
    return shlex.split(advice.flags)[1::2]


def gated(case, law):
    return twin_gates(case.robot.twin(), case.config.seeded_gates, law, None, here)


def test_the_line_to_type_gives_the_values_back():
    advice = Advice("Why.", {"twin.learn_trim": False, "twin.mjcf": "my 'robot'; x.xml"})
    config = load_config("archer", sets_of(advice))
    assert (config.twin.learn_trim, config.twin.mjcf) == (False, "my 'robot'; x.xml")


def test_each_run_seed_meets_other_trials_and_none_that_results_are_measured_on():
    def trials(*changes):
        config = load_config("archer", ["hopper.model.calibrate=false", *changes])
        twin = robot_of(config).twin()
        sets = twin.survival_gates(config.seeded_gates).values()
        return {*twin.gate_trials(), *(trial for each in sets for trial in each.trials)}

    tested = {*metrics.drops(300, TEST_SEED), *metrics.pushed_trials(300, TEST_SEED, mixed=True)}
    assert trials() == trials() and sum(bool(trial.pushes) for trial in trials()) == 240
    assert not trials() & (trials("train.seed=1") | tested | {*metrics.settling_trials()})
    fixed = "gates.mix_run_seed=false"
    assert trials(fixed) == trials(fixed, "train.seed=1")


@pytest.mark.long
def test_a_weak_robot_is_told_what_it_can_do_and_then_passes():
    changes = [*FEW, "twin.torque_limit_nm=0.7", "gates.twin.min_survival=1"]
    case, law = problem("archer", *changes), RoundLaw(0.18, 0.25, 0.26, 0.4, 1.0)
    gates = gated(case, law)
    assert {"twin_survival", "twin_settling"} <= set(failed(gates))
    (advice,) = for_refusal(case, law, gates, here)
    assert advice.asks_less and "survives drops of up to" in str(advice) and "loosen" in str(advice)
    assert not failed(gated(problem("archer", *changes, *sets_of(advice)), law))


@pytest.mark.long
@pytest.mark.parametrize(
    ("preset", "pace", "refusal"), [("lab", 1.5, "twin_far_goal"), ("archer", 0.6, "twin_settling")]
)
def test_a_pace_that_is_too_high_or_too_low_is_put_right(preset, pace, refusal):
    """The optimal law stands in for the network that training would make of it."""

    def attempt(*changes):
        case = build_problem(load_config(preset, [*FEW, "gates.twin.pushes=0", *changes]))
        law = OncePerHop(IlqrLaw(case.system, case.solver))
        return case, law, gated(case, law)

    case, law, gates = attempt(f"hopper.pace={pace}")
    assert refusal in failed(gates)
    (advice,) = for_refusal(case, law, gates, here)
    assert not advice.asks_less
    assert refusal not in failed(attempt(*sets_of(advice))[2])


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (["twin.learn_trim=false", "hopper.model.trim_rad=[0.0,0.0]"], "its trim is wrong"),
        (["gates.twin.max_parking_m=0.002"], "Sensor noise"),
    ],
)
def test_a_robot_that_parks_badly_is_told_why_and_then_passes(changes, cause):
    changes = [*FEW, "gates.twin.pushes=0", "gates.twin.max_settling_s=9", *changes]
    case, law = problem("archer", *changes), HAND_MADE["round"]
    gates = gated(case, law)
    (advice,) = for_refusal(case, law, gates, here)
    assert "twin_parking" in failed(gates) and cause in advice.cause
    assert "twin_parking" not in failed(gated(problem("archer", *changes, *sets_of(advice)), law))


@pytest.mark.parametrize(
    ("body", "changes", "cause"),
    [
        ("pass", ["gates.steps=1"], "does converge, but takes more than the gate's 1 steps"),
        ("output_region = Region.box(0.3)", [], "needs more push than the system's output_region"),
    ],
)
def test_a_fault_that_is_not_the_networks_is_not_sent_to_train_longer(
    tmp_path, body, changes, cause
):
    """The system is linear and its bounds are wide, so LQR's law is the optimal one."""
    base = DRIFTER.replace("jnp.ones(1)", "jnp.full(1, 5.0)")

    def attempt(name, body, *changes):
        source = f'system.source="{write(tmp_path, body, base, name)}"'
        case = build_problem(load_config("archer", [source, "gates.samples=128", *changes]))
        law = partial(limited, case.system, lqr_law(case.system))
        return case, law, model_gates(case, law, None)

    case, law, gates = attempt("first.py", body, *changes)
    (advice,) = for_refusal(case, law, gates, here)
    assert failed(gates) and cause in advice.cause
    assert not failed(attempt("mended.py", "pass", *changes, *sets_of(advice))[2])


@pytest.mark.long
@pytest.mark.parametrize(
    "changes",
    [
        ["solver.max_iterations=2"],
        ["hopper.bounds.acceleration_rad_s2=5", "hopper.region.velocity_m_s=1.3"],
    ],
)
def test_the_advice_on_unsolved_samples_solves_most_of_them(changes):
    def unsolved(case):
        z = held_out(case)[:256]
        status = plans_from(case, np.hstack([np.asarray(case.system.raibert(z.T)).T, z])).status
        return status[status != Status.SOLVED]

    case = problem("archer", *changes)
    before = unsolved(case)
    advice = for_unsolved(case, Status(np.bincount(before).argmax()))
    assert len(before) > 50
    assert len(unsolved(problem("archer", *changes, *sets_of(advice)))) < len(before) / 2


def test_a_policy_that_fails_on_its_model_is_not_blamed_on_the_robot():
    case, law = problem("archer", "train.steps=100"), HAND_MADE["round"]
    fallen = Gate("twin_survival", 0.1, ">=", 0.88, kind="twin")
    gates = [Gate("invariance_error", 0.1, "<=", 0.005), fallen]
    (advice,) = for_refusal(case, law, gates, here)
    assert advice.changes == {"train.steps": 3000, "train.decay_steps": 3000}
    (later,) = for_refusal(problem("archer", *sets_of(advice)), law, gates, here)
    assert (later.changes["train.steps"], later.changes["policy.hidden"]) == (6000, [128] * 4)
    (again,) = for_refusal(problem("archer", f"train.start_sha256={'a' * 64}"), law, gates, here)
    assert again.changes == {"train.cycle_steps": 800, "train.steps": 3200}
    assert not for_refusal(case, law, [replace(gates[0], value=0.0)], here)


@pytest.mark.parametrize(("error", "offered"), [(2e-6, True), (0.01, False), (np.nan, False)])
def test_a_looser_limit_on_the_file_is_offered_for_rounding_alone(error, offered):
    gates = [Gate("jax_agreement", error, "<=", 1e-6, kind="file")]
    (advice,) = for_refusal(problem("paper"), HAND_MADE["round"], gates, here)
    assert bool(advice.changes) == offered
