import json
import os
import re
import secrets
import shutil
from pathlib import Path

import pytest
from PIL import Image

from cluster.local_node import LocalNode
from robot.bundle import load_bundle
from tests.pipeline.commands import zdp
from tests.zdp.programs import ROOT, python


@pytest.mark.long
def test_a_higher_cost_on_the_lean_gives_a_policy_that_leans_less(tmp_path):
    said = python(ROOT / "examples/change_a_cost.py", 40, cwd=tmp_path).stdout
    cheap, expensive = map(float, re.findall(r"leans up to ([0-9.]+) rad, \w+", said))
    assert 0 < expensive < cheap
    with Image.open(tmp_path / "change_a_cost.png") as plot:
        assert plot.size == (1000, 400)


def test_the_hopper_is_under_100_lines():
    assert len((ROOT / "examples/pogo.py").read_text().splitlines()) < 100


@pytest.mark.long
def test_the_hopper_is_promoted_proved_drawn_and_reported(tmp_path):
    for file in (ROOT / "examples").glob("pogo.*"):
        shutil.copy(file, tmp_path)
    train = "train", "pogo.toml", "--run-dir", "run", "--workers", 1
    zdp(*train, cwd=tmp_path)
    manifest = load_bundle(tmp_path / "run/bundle").manifest
    passed = {gate["name"] for gate in manifest["gates"] if gate["passed"]}
    assert passed >= {"twin_survival", "twin_pushes", "certificate"}
    assert json.loads((tmp_path / "run/gates.json").read_text())["promoted"]["version"] == 1
    assert manifest["model"] == json.loads((tmp_path / "run/calibration.json").read_text())["map"]
    proof = manifest["certificate"]
    assert proof["share"] > 0.95 and proof["disturbed"]["error"] == proof["measured_error"]
    assert proof["on_twin"]["interval_95"][0] > 0.8
    report = (tmp_path / "run/report.html").read_text()
    assert all(text in report for text in ("reaches 1 m in", "travels", "The step map was fitted"))

    flags = "--law", "run", "--hops", 8, "--animation", "hops.gif"
    assert "passed, 8 steps" in zdp("simulate", "endurance", *flags, cwd=tmp_path).stdout
    with Image.open(tmp_path / "hops.gif") as gif:
        assert gif.n_frames > 50

    model = tmp_path / "pogo.xml"
    model.write_text(model.read_text().replace('stiffness="4500"', 'stiffness="4000"'))
    assert "model has changed" in zdp(*train, cwd=tmp_path, expect=2).stderr


@pytest.mark.long
def test_ray_tune_is_given_each_loss_and_finds_the_better_learning_rate(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_MODE", "token")
    monkeypatch.setenv("RAY_AUTH_TOKEN", secrets.token_hex(32))
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # on loopback
    # A node of ours stands in for Tune's own, which would ask for cloud metadata.
    node = LocalNode(os.environ["RAY_AUTH_TOKEN"])
    try:
        monkeypatch.setenv("RAY_ADDRESS", node.address())
        said = python(ROOT / "examples/ray_tune.py", 200, cwd=tmp_path).stdout
    finally:
        node.stop()
    assert "best learning rate: 0.005" in said
    best = Path(re.search(r"zdp promote (.*)", said)[1])
    assert load_bundle(best / "bundle").manifest["config"]["train"]["learning_rate"] == 0.005
