"""`zdp train rabbit` with no other key set, and what can then be done with the run."""

import json
import shutil

import pytest
from PIL import Image

from pipeline.config import config_from_dict, load_config
from pipeline.gates.twin import twin_gates
from pipeline.gates.verdict import failed
from pipeline.robots import robot_of
from pipeline.robots.rabbit.calibration import calibrated
from pipeline.robots.rabbit.laws import Clipped, parse_law
from pipeline.twin import Conditions
from pipeline.twin.search import Effort
from robot.bundle import load_bundle
from robot.errors import BadInputError
from tests.pipeline.commands import ROOT, zdp

STORED = ROOT / "tests/pipeline/stored/format_4/rabbit"


def here(function, arguments):
    return list(map(function, arguments))


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rabbit")
    zdp("train", "rabbit", "--run-dir", "run", "--workers", 1, cwd=folder)
    return folder


def twin_of(*changes):
    return robot_of(calibrated(load_config("rabbit", changes), STORED)).twin()


def test_it_is_promoted_through_the_twin_and_reported(lab):
    manifest = load_bundle(lab / "run/bundle").manifest
    names = {gate["name"] for gate in manifest["gates"] if gate["passed"]}
    assert names >= {
        "certificate",
        "convergence",
        "twin_survival",
        "twin_pushes",
        "twin_speed_error",
        "twin_settling",
    }
    assert [each["name"] for each in manifest["inputs"]][-1] == "command"
    report = (lab / "run/report.html").read_text()
    assert "Walking speed" in report and "reaches 1 m/s" in report and "The step map was" in report


def test_it_is_proved_under_its_twins_error_and_its_walks_bear_that_out(lab):
    found = load_bundle(lab / "run/bundle").manifest["certificate"]
    assert found["disturbed"]["error"] == found["measured_error"]
    assert found["disturbed"]["share"] >= 0.5
    assert found["on_twin"]["interval_95"][0] > 0.8


def test_the_policy_passes_every_scenario(lab):
    bundle, conditions = load_bundle(lab / "run/bundle"), Conditions(hops=100)
    twin = robot_of(config_from_dict(bundle.manifest["config"])).twin().as_gated(bundle.manifest)
    scenarios = twin.scenarios(conditions)
    assert list(scenarios) == ["setpoint", "pushes", "slope", "rough", "endurance"]
    for scenario in scenarios.values():
        verdict = twin.play(bundle.policy, scenario, conditions)[1]
        assert verdict.passed, verdict.summary


def test_a_walk_is_drawn(lab):
    flags = "--law", "run", "--hops", 6, "--animation", "walk.gif", "--json"
    assert json.loads(zdp("simulate", "endurance", *flags, cwd=lab).stdout)["steps"] == 6
    with Image.open(lab / "walk.gif") as gif:
        assert gif.n_frames > 30


@pytest.mark.long
@pytest.mark.parametrize(
    ("law", "refusals"),
    [
        (Clipped(forward=1.15), {"twin_speed_error", "twin_settling"}),
        (Clipped(gain_m_s=0.2), {"twin_settling"}),
        (Clipped(reach_m=0.12), {"twin_survival", "twin_pushes"}),
    ],
)
def test_the_gates_refuse_a_law_that_is_off_slow_or_short(law, refusals):
    twin = twin_of("gates.twin.drops=10", "gates.twin.pushes=10")
    gates = twin_gates(twin, twin.config.seeded_gates, law.law(twin.settings), None, here)
    assert refusals <= set(failed(gates))


@pytest.mark.long
def test_the_search_gives_names_that_can_be_run():
    found = twin_of().search(["raibert"], Effort(2, 2, 1, 2), here, lambda _: None)
    assert [str(parse_law(each["law"])) for each in found.records] == [
        each["law"] for each in found.records
    ]
    assert str(parse_law("raibert")) in found.markdown


@pytest.mark.parametrize("name", ["raibert:1", "raibert:1,x", "momentum:1,1,-1", "clipped:"])
def test_wrong_gains_are_named(name):
    with pytest.raises(BadInputError, match="with positive numbers"):
        parse_law(name)


def test_a_stored_step_map_is_used_as_it_is():
    config = calibrated(load_config(STORED / "config.toml", ["body.torque_limit_nm=10"]), STORED)
    assert robot_of(config).system().lqr.slope[0, 3] == pytest.approx(-0.15, abs=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [("[]", "damaged"), ('{"format_version": 1}', "damaged"), ('{"format_version": 2}', "Upgrade")],
)
def test_a_bad_calibration_is_refused(tmp_path, text, message):
    shutil.copytree(STORED, tmp_path / "run")
    (tmp_path / "run/calibration.json").write_text(text)
    with pytest.raises(BadInputError, match=message):
        calibrated(load_config("rabbit"), tmp_path / "run")


def test_a_twin_that_cannot_walk_says_so():
    with pytest.raises(BadInputError, match="fell in 20 of 20 walks"):
        calibrated(load_config("rabbit", ["body.torque_limit_nm=20", "map.trials=20"]), None)
