"""`zdp train`, with no arguments, from calibration to the robot's store."""

import hashlib
import json
import re
import shlex
import subprocess
from dataclasses import replace

import jax
import numpy as np
import onnx
import pytest

from pipeline.config import config_from_dict, load_config
from pipeline.gates.model import model_gates
from pipeline.gates.proof.prover import Prover
from pipeline.gates.twin import twin_gates
from pipeline.gates.verdict import failed
from pipeline.registry import Registry
from pipeline.report.meanings import MEANINGS
from pipeline.robots import robot_of
from pipeline.robots.archer.baselines import fly_as_gated
from pipeline.robots.archer.config.hopper import hop_map_of
from pipeline.robots.archer.twin import Trial, fly, hops_of, metrics, scenarios
from pipeline.robots.archer.twin.laws import RaibertLaw
from pipeline.runs.checkpoints import load_checkpoint
from pipeline.runs.folder import RunFolder
from pipeline.runs.policy import problem_of_run
from pipeline.twin import Conditions
from robot.bundle import load_bundle
from robot.controller import ControllerSettings
from robot.policy import OnnxPolicy
from tests.pipeline.commands import zdp
from tests.pipeline.gates.proof.faults import with_fault
from tests.pipeline.gates.proof.test_verdicts import value_by_the_manual
from tests.pipeline.report.pages import Page
from tests.robot.runtime.rehearsed import rehearsed_log


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archer")
    result = json.loads(zdp("train", "--json", cwd=folder).stdout)
    return folder, result, load_bundle(folder / result["run"] / "bundle")


@pytest.mark.long
def test_the_printed_command_installs_the_file_that_flew_the_twin(job):
    folder, result, bundle = job
    subprocess.run(shlex.split(result["pull_command"]), cwd=folder, check=True)
    installed = load_bundle(folder / "policies/current")
    assert installed.onnx == bundle.onnx
    gates = {gate["name"]: gate["passed"] for gate in installed.manifest["gates"]}
    assert all(gates.values())
    assert {
        "certificate",
        "twin_survival",
        "twin_pushes",
        "twin_endurance",
        "twin_settling",
        "twin_parking",
        "twin_far_goal",
    } <= gates.keys()


@pytest.mark.long
def test_the_signed_bundle_and_the_report_have_the_proof_of_that_file(job):
    folder, result, bundle = job
    found = Registry(folder / "registry").manifest(1)["certificate"]
    assert (found["verdict"], found["policy_sha256"]) == ("proved", bundle.sha256)
    assert found["share"] >= 0.95 and found["claim"]["ball"][0]["radius"] <= 0.02
    report = (folder / result["run"] / "report.html").read_text()
    assert "The set of the certificate" in report and found["model_sha256"] in report


@pytest.mark.long
def test_the_report_leads_with_the_robot_and_three_figures_beside_a_hand_made_law(job):
    page = Page((job[0] / job[1]["run"] / "report.html").read_bytes())
    assert page.sections[0] == "at-a-glance" and page.frames["Policy moving"] > 100
    said = ["Starts survived", "Pushes survived", "Settling time", "Hand-made law (shaped)"]
    said.append("on the quick twin")
    places = [page.text.index(text) for text in (*said, "twin_survival", "jax_agreement")]
    assert places == sorted(places) and "of 60 drops" in page.text
    assert {gate["name"] for gate in job[1]["gates"]} <= MEANINGS.keys()


@pytest.mark.long
def test_one_command_goes_from_a_rehearsed_minute_to_a_promoted_bundle(job):
    """With few trials and no proof. `benchmarks/lab_loop.py` does this with every gate."""
    folder, result, parent = job
    few = "twin.drops=12", "twin.pushes=0", "twin.walks=0", "samples=256"
    sets = [f"--set=gates.{each}" for each in (*few, "certificate.enabled=false")]
    robot = ["twin.body.torso_mass_kg=5.3", "twin.body.torso_centre_of_mass_m=[0.004, -0.004, 0]"]
    log = rehearsed_log(folder / "robot", parent.folder, robot)
    flags = "--from", result["run"], "--log", log, "--run-dir", "new", "--registry", "other"
    retrained = json.loads(zdp("train", *flags, *sets, "--json", cwd=folder).stdout)
    manifest = Registry(folder / "other").manifest(retrained["version"])
    assert manifest["origin"]["parent"]["policy_sha256"] == parent.sha256
    assert manifest["origin"]["logs"][0]["sha256"] == hashlib.sha256(log.read_bytes()).hexdigest()
    with RunFolder.read_only(folder / "new") as run:
        assert problem_of_run(run).model_error and (run.path / "calibration.json").exists()

    settings = ControllerSettings.from_dict(manifest["controller"])
    law, twin = load_bundle(folder / "new/bundle").policy, load_config("archer", robot).twin
    flown = fly(twin, settings, law, metrics.from_both_starts(), estimator=True)
    (settling,) = (g for g in retrained["changes"]["gates"] if g["key"] == "twin_settling")
    assert settling["now"] == pytest.approx(metrics.settling_s(flown), rel=0.05)
    assert settling["now"] < settling["parent_now"], "it has helped"
    page = Page((folder / "new/report.html").read_bytes())
    assert "old policy, new robot" in page.text and "torso mass 4.55 5." in page.text

    def miss_m_s(*flags):
        figures = json.loads(zdp("report", log, "--json", *flags, cwd=folder).stdout)["flight"]
        return figures["prediction_error_m_s"]

    assert miss_m_s("--model", "new") < miss_m_s() < 0.1


def radii(balls):
    return np.array([ball["radius"] for ball in balls])


@pytest.mark.long
def test_every_drop_is_proved_to_reach_the_ball_under_the_twins_error(job, trained):
    """In simulation, where each step gets the worst of 64 errors of that size."""
    bundle, system, rng = job[2], trained[0].system, np.random.default_rng(0)
    found = bundle.manifest["certificate"]
    claim, error = found["disturbed"], radii(found["disturbed"]["error"])
    assert (error >= radii(found["measured_error"])).all() and error[1] > 0.05
    assert radii(claim["ball"])[0] <= 0.15
    drops = [[*each.position_m, *each.velocity_m_s] for each in metrics.drops(200)]
    z = np.array([[2.15, 2.15, 1, 1], [-2.15, 2.15, 1, -1], [2, 0, 0, 0], *drops])
    for each in claim, found["claim"]:
        assert (value_by_the_manual(each, z) <= each["level"]).all()
        assert (np.linalg.norm(z.reshape(-1, 2, 2), axis=2) <= radii(each["bounds"])).all()
    step = jax.jit(system.next_unactuated)
    for _ in range(40):
        allowed = np.maximum(claim["rate"] * value_by_the_manual(claim, z), claim["floor"])
        following = np.array(step(np.hstack([bundle.policy(z), z]).T)).T
        ways = rng.normal(size=(64, 2, 2))
        errors = (error[:, None] * ways / np.linalg.norm(ways, axis=2, keepdims=True)).reshape(
            -1, 4
        )
        values = [value_by_the_manual(claim, following + each) for each in errors]
        z = np.asarray(following + errors[np.argmax(values, axis=0)], float)
        assert (np.max(values, axis=0) <= allowed).all()
    assert (np.linalg.norm(z.reshape(-1, 2, 2), axis=2) <= radii(claim["ball"])).all()


@pytest.mark.long
def test_the_certificate_tells_how_the_gates_trials_fared(job):
    folder, result, bundle = job
    limits, found = bundle.manifest["config"]["gates"]["twin"], bundle.manifest["certificate"]
    fared, value = found["on_twin"], {g["name"]: g["value"] for g in bundle.manifest["gates"]}
    details = " ".join(gate["detail"] for gate in bundle.manifest["gates"])
    drops, pushes = map(int, re.findall(r"of (\d+) (?:drops|pushes)", details))
    assert fared["trials"] == drops + pushes + 3 * limits["directions"]
    falls = (1 - value["twin_survival"]) * drops + (1 - value["twin_pushes"]) * pushes
    assert fared["fell"] == round(falls)
    # The goals at 10 m lie outside the set, and those at 2 m are reached in time.
    assert min(fared["began_outside"], fared["reached_ball"] / 2) >= limits["directions"]
    assert 0.3 < radii(fared["error"])[1] / radii(found["measured_error"])[1] < 2
    assert "with 95 % confidence" in (folder / result["run"] / "report.html").read_text()


@pytest.mark.long
def test_the_robot_does_not_rock_back_and_forth_at_its_goal(job):
    """Full hops carry it farther than the model's mean hop, so a deadbeat policy overshoots."""
    bundle, nudged = job[2], Trial(8.0, velocity_m_s=(0.1, 0.0), height_m=0.665)
    config = config_from_dict(bundle.manifest["config"])
    settings = robot_of(config).twin_for(bundle.manifest).settings
    [outcome] = fly(config.twin.with_fixed_trim(), settings, bundle.policy, [nudged])
    speeds_m_s = np.linalg.norm(hops_of(outcome.trace).velocity_m_s, axis=1)
    assert len(speeds_m_s) > 10 and speeds_m_s[2:].max() < 0.03


@pytest.fixture(scope="module")
def trained(job):
    with RunFolder.read_only(job[0] / job[1]["run"]) as run:
        problem = problem_of_run(run)
        return problem, load_checkpoint(run, problem.network)[0]


@pytest.mark.long
@pytest.mark.parametrize(("seed", "share", "measured"), [(0, 0.02, False), (2, 0.001, True)])
def test_a_narrow_fault_passes_the_samples_and_is_refuted(trained, seed, share, measured):
    (problem, weights), rng = trained, np.random.default_rng(seed)
    problem = problem if measured else replace(problem, model_error=None)
    region, turn = problem.system.region, rng.uniform(0, 2 * np.pi)
    centre = np.asarray(region.from_unit_cube(rng.random((2, 4))), float)
    file = with_fault(problem, weights, centre, share, 0.3 * np.array([np.cos(turn), np.sin(turn)]))
    assert failed(model_gates(problem, OnnxPolicy(file), None)) == []
    found = Prover(problem, file).certify(lambda f, each: list(map(f, each)))
    assert found.verdict == "refuted"
    assert (abs(found.counterexample["state"] - centre) / region.half_widths).sum() < share


@pytest.mark.long
def test_the_manifest_holds_the_map_that_was_trained_on(job, trained):
    model, system = job[2].manifest["model"], trained[0].system
    assert model["kind"] == "fitted_map"
    described = hop_map_of(model["map"]["terms"]).slope("velocity_m_s", "leg")
    assert system.lqr.a[4, 0] == pytest.approx(described, rel=1e-4)


@pytest.mark.long
def test_the_run_folder_is_whole(job):
    folder, result, _ = job
    run = folder / result["run"]
    names = {"config.toml", "calibration.json", "checkpoints", "gates.json", "report.html"}
    assert names <= {path.name for path in run.iterdir()}
    lines = (run / "metrics.jsonl").read_text().splitlines()
    assert [json.loads(line)["step"] for line in lines] == list(range(1, result["step"] + 1))


@pytest.mark.long
def test_the_policy_follows_the_square_closely_only_when_it_aims_ahead(job):
    bundle = job[2]

    def trails_m(*changes):
        twin = robot_of(config_from_dict(bundle.manifest["config"], changes)).twin()
        one_lap = replace(scenarios.square(0), duration_s=24.0)
        (outcome,) = twin.run(bundle.policy, [one_lap], Conditions())
        return outcome.trace.distance_m.max()

    assert trails_m() < 0.12 < 0.2 < trails_m("controller.cruise_lean_s_m=0")


@pytest.mark.long
@pytest.mark.parametrize("stance", ["attitude", "by_velocity"])
def test_the_file_names_its_controller_and_stays_upright_under_the_labs(job, stance):
    bundle = job[2]
    named = {each.key: each.value for each in onnx.load_from_string(bundle.onnx).metadata_props}
    assert json.loads(named["controller"]) == {"tracker": "scheduled", "stance": "servo"}
    lab = load_config("lab", [f"controller.stance={stance}"])
    settings = lab.controller.settings(json.loads(named["trim_rad"]), 1.0)
    trials = metrics.drops(10, speed_m_s=0.6) + metrics.settling_trials(1) + metrics.far_trials(1)
    outcomes = fly_as_gated(lab.twin, settings, bundle.policy, trials)
    assert all(each.upright for each in outcomes) and outcomes[10].settling_s < 8


@pytest.mark.long
def test_the_twin_refuses_the_labs_raibert_gains_beside_the_policy(job):
    bundle = job[2]
    config = config_from_dict(
        bundle.manifest["config"],
        [
            "gates.twin.drops=20",
            "gates.twin.pushes=12",
            "gates.twin.directions=2",
            "gates.twin.walks=1",
        ],
    )
    twin = robot_of(config).twin()
    gates = twin_gates(twin, config.gates, RaibertLaw(), bundle, lambda f, each: list(map(f, each)))
    assert failed(gates) == [gate.name for gate in gates]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["train", "--set", "train.stpes=1"], "Did you mean train.steps?"),
        (["train", "--channel", "../up"], "channel"),
        (["promote", "nowhere"], "not a run folder"),
        (["certify", "nowhere"], "no run, bundle or ONNX file"),
        (["evaluate", "nowhere"], "no run, bundle or ONNX file"),
    ],
)
@pytest.mark.long
def test_bad_input_exits_2_and_makes_nothing(tmp_path, words, message):
    assert message in zdp(*words, cwd=tmp_path, expect=2).stderr
    assert not list(tmp_path.iterdir())
