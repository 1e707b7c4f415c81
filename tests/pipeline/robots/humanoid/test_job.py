"""`zdp train humanoid` on another maker's URDF, and what can be done with a stored run."""

import json
import re
import shutil
from importlib import metadata

import numpy as np
import pytest
from PIL import Image

from pipeline.config import load_config
from pipeline.gates.limits import loosened
from pipeline.robots import robot_of
from pipeline.robots.humanoid.body.reading import BUILT_IN
from pipeline.robots.humanoid.control.settings import Settings
from pipeline.robots.humanoid.twin import HumanoidTwin
from robot.bundle import load_bundle
from robot.errors import BadInputError
from tests.pipeline.commands import ROOT, zdp
from tests.robot.delivery.lab import run_pull
from zdp import Conditions
from zdp_core.proof.claim import claim_from_json

STORED = ROOT / "tests/pipeline/stored/format_7/humanoid"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """PAL's Talos, with fewer trials than the preset has. The proof is tested on a stored file."""
    folder, files = tmp_path_factory.mktemp("talos"), metadata.files("example-robot-data")
    (urdf,) = (each.locate() for each in files if each.name == "talos_reduced.urdf")
    counts = "drops=10", "pushes=20", "walks=1", "walk_steps=40"
    sets = [f"--set=twin.mjcf={urdf}", *(f"--set=gates.twin.{each}" for each in counts)]
    sets.append("--set=gates.certificate.enabled=false")
    done = zdp("train", "humanoid", "--run-dir", "run", "--workers", 1, *sets, cwd=folder)
    (folder / "printed.txt").write_text(done.stderr)
    return folder


def stored_robot(*changes):
    return robot_of(load_config(STORED / "config.toml", changes)).calibrated(STORED)


@pytest.mark.long
def test_a_urdf_is_promoted_at_full_speed_and_reported(lab):
    assert "leg_left_6_link (left)" in (lab / "printed.txt").read_text()
    manifest = load_bundle(lab / "run/bundle").manifest
    passed = {gate["name"] for gate in manifest["gates"] if gate["passed"]}
    assert passed >= {"convergence", "twin_pushes", "twin_endurance", "twin_speed_error"}
    assert manifest["config"]["body"]["speeds"][0] == 1
    report = (lab / "run/report.html").read_text()
    assert "reaches 1 m/s" in report and "returns to its command" in report


@pytest.mark.long
def test_it_is_pulled_by_its_name_and_not_by_that_of_another_body(lab):
    registry, own = lab / "registry", load_bundle(lab / "run/bundle").manifest["system"]
    flags = "--registry", registry, "--trust", registry / "metadata/1.root.json", "--dest"
    other = stored_robot().system().name
    assert run_pull(*flags, lab / "other", "--system", other).code != 0
    assert run_pull(*flags, lab / "policies", "--system", own).code == 0
    assert load_bundle(lab / "policies/current").manifest["system"] == own


@pytest.mark.long
def test_a_stored_bundle_alone_walks_and_is_animated(tmp_path):
    flags = "--law", STORED / "bundle", "--json", "--animation", "walk.gif"
    assert json.loads(zdp("simulate", "setpoint", *flags, cwd=tmp_path).stdout)["passed"]
    with Image.open(tmp_path / "walk.gif") as film:
        assert film.n_frames > 50


@pytest.mark.long
def test_a_stored_policy_is_proved_for_every_commanded_gait(tmp_path):
    found = json.loads(zdp("certify", STORED / "bundle", "--json", cwd=tmp_path).stdout)
    assert found["verdict"] == "proved" and found["share"] >= 0.5
    gaits = np.zeros((4, 6))
    gaits[:, 4:] = [[1, 0.3], [1, -0.3], [-0.5, 0.3], [0, 0]]
    assert claim_from_json(found["claim"]).contains(gaits).all()


def test_a_stored_policy_bears_a_push_that_fells_a_fixed_step_time():
    bundle, twin = load_bundle(STORED / "bundle"), stored_robot().twin()
    twin = twin.as_gated(bundle.manifest)
    trial = twin.standard.pushed(0.0, 0.0, (0.0, -40.0, 0.0))
    laws = bundle.policy, twin.baseline("capture")()
    learned, fixed = (twin.run(law, [trial], Conditions())[0] for law in laws)
    assert learned.upright and not fixed.upright
    assert np.diff(learned.steps.time_s).min() < 0.8 * twin.step_s


def test_a_stored_bundle_has_the_controller_of_its_run():
    stored, robot = load_bundle(STORED / "bundle").manifest, stored_robot()
    settings = Settings.from_dict(stored["controller"])
    assert (settings.mjcf, settings.pendulum) == (robot.controller.mjcf, robot.controller.pendulum)
    assert settings.system_name == robot.system().name == stored["system"]


def test_a_body_that_bears_less_counts_as_a_looser_gate():
    robot = stored_robot()
    weaker = robot.config.body.model_copy(update={"push_n_s": 20.0})
    later = robot_of(load_config("humanoid").model_copy(update={"body": weaker})).calibrated(None)
    channel = load_bundle(STORED / "bundle").manifest | {"config": robot.config.as_tables()}
    (found,) = loosened(channel, later.config.as_tables())
    assert (found["key"], found["now"]) == ("gates.twin.push_n_s", 20)


def test_the_manuals_config_is_read(tmp_path):
    (text,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/humanoid.md").read_text(), re.DOTALL)
    (tmp_path / "mine.toml").write_text(text)
    assert load_config(tmp_path / "mine.toml").twin.torque_nm["*finger*"] == 0


def test_a_speed_beyond_the_legs_is_refused_before_any_trial(monkeypatch):
    monkeypatch.setenv("HOME", str(BUILT_IN.parent))
    monkeypatch.setattr(HumanoidTwin, "run", None)
    config = load_config("humanoid", ["gait.forward_m_s=3", f"twin.mjcf=~/{BUILT_IN.name}"])
    with pytest.raises(BadInputError, match=r"longest step\. Lower gait\.forward_m_s"):
        robot_of(config).calibrated(None)


def test_a_twin_refuses_the_policy_of_another_body():
    bundle = load_bundle(STORED / "bundle")
    with pytest.raises(BadInputError, match="is for humanoid-0"):
        stored_robot().twin().check_policy("it", bundle.policy, {"system": "humanoid-0"})


def test_a_run_outlives_its_file_but_is_not_current_once_that_changes(tmp_path):
    file, record = tmp_path / "robot.xml", json.loads((STORED / "calibration.json").read_text())
    shutil.copy(BUILT_IN, file)
    robot = robot_of(load_config("humanoid", [f"twin.mjcf={file}"]))
    record["body"]["file_sha256"] = robot._file_sha256()
    (tmp_path / "calibration.json").write_text(json.dumps(record))
    robot.calibrated(tmp_path).check_current()
    file.write_text(file.read_text() + "<!-- heavier -->")
    assert robot.calibrated(tmp_path).controller.mjcf == record["body"]["mjcf"]
    with pytest.raises(BadInputError, match=r"robot\.xml has changed"):
        robot.calibrated(tmp_path).check_current()
    file.unlink()
    robot.calibrated(tmp_path).check_current()
