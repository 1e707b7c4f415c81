"""`zdp train`, with no arguments, from calibration to the robot's store."""

import json
import shlex
import subprocess
from dataclasses import replace

import pytest

from pipeline.config import config_from_dict
from pipeline.gates.twin import twin_gates
from pipeline.robots import robot_of
from pipeline.robots.archer.twin import courses
from pipeline.robots.archer.twin.laws import RaibertLaw
from pipeline.twin import Conditions
from pipeline.verdict import failed
from robot.bundle import load_bundle
from tests.pipeline.commands import zdp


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
        "twin_survival",
        "twin_pushes",
        "twin_settling",
        "twin_parking",
        "twin_far_goal",
    } <= gates.keys()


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
        one_lap = replace(courses.square(0), duration_s=24.0)
        (outcome,) = twin.run(bundle.policy, [one_lap], Conditions())
        return outcome.trace.distance_m.max()

    assert trails_m() < 0.15 < 0.25 < trails_m("controller.cruise_lean_s_m=0")


@pytest.mark.long
def test_the_twin_refuses_the_labs_raibert_gains_beside_the_policy(job):
    bundle = job[2]
    config = config_from_dict(
        bundle.manifest["config"],
        ["gates.twin.drops=20", "gates.twin.pushes=12", "gates.twin.directions=2"],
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
        (["evaluate", "nowhere"], "no run, bundle or file"),
    ],
)
def test_bad_input_exits_2_and_makes_nothing(tmp_path, words, message):
    assert message in zdp(*words, cwd=tmp_path, expect=2).stderr
    assert not list(tmp_path.iterdir())
