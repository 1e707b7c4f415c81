"""`zdp train rabbit` with no other key set, and what can then be done with the run."""

import json
import re

import pytest

from pipeline.config import load_config
from pipeline.gates.twin import twin_gates
from pipeline.gates.verdict import failed
from pipeline.robots import robot_of
from pipeline.robots.rabbit.baselines import Clipped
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
    return robot_of(load_config("rabbit", changes)).calibrated(STORED).twin()


@pytest.mark.long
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


@pytest.mark.long
def test_it_is_proved_under_its_twins_error_and_its_walks_bear_that_out(lab):
    found = load_bundle(lab / "run/bundle").manifest["certificate"]
    assert found["disturbed"]["error"] == found["measured_error"]
    assert found["disturbed"]["share"] >= 0.5
    assert found["on_twin"]["interval_95"][0] > 0.8


@pytest.mark.long
def test_the_policy_passes_every_scenario(lab):
    report = (lab / "run/report.html").read_text()
    distances_m = [float(each) for each in re.findall(r"travels (\S+) m in 15 s", report)]
    assert len(distances_m) == 2 and min(distances_m) >= 5
    assert "reaches 1 m/s in" in report and "returns to its command after" in report
    flags = "--law", "run", "--hops", 100, "--json"
    result = json.loads(zdp("simulate", "endurance", *flags, cwd=lab).stdout)
    assert result["passed"] and result["steps"] == 100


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
    gates = twin_gates(twin, twin.config.seeded_gates, twin.law_of(law), None, here)
    assert refusals <= set(failed(gates))


def test_a_stored_step_map_is_used_as_it_is_and_gives_its_error():
    config = load_config(STORED / "config.toml", ["body.torque_limit_nm=10"])
    robot = robot_of(config).calibrated(STORED)
    assert robot.system().lqr.slope[0, 3] == pytest.approx(-0.15, abs=0.01)
    assert robot.model_error(STORED).half_widths.tolist() == [0.01365, 0.04767, 0.00359, 0]


def test_a_twin_that_cannot_walk_says_so():
    robot = robot_of(load_config("rabbit", ["body.torque_limit_nm=20", "map.trials=20"]))
    with pytest.raises(BadInputError, match=r"fell in 20 of 20 trials \(the first falls at"):
        robot.calibrated(None)
