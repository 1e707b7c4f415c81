"""What a promotion may replace in a run folder, and how its job ends."""

import shlex
import shutil
import sys

import pytest

from pipeline.commands import promote
from pipeline.pages.page import document
from pipeline.runs.outputs import check_replaceable, replace_bundle
from robot.bundle import load_bundle
from robot.errors import BadInputError
from tests.pipeline.commands import ROOT, files_of
from tests.pipeline.stored.test_stored_files import FORMAT_1
from tests.robot.bundles import make_bundle
from tests.robot.delivery.lab import Lab


@pytest.fixture
def run(tmp_path):
    run = tmp_path / "run"
    shutil.copytree(FORMAT_1 / "run/bundle", run / "bundle")
    shutil.copy(FORMAT_1 / "gates.json", run)
    (run / "report.html").write_bytes(document("Run", [], []))
    return run


def test_our_own_files_are_replaced_and_the_others_stay(run, tmp_path):
    (run / "bundle/plots").mkdir()
    (run / "bundle/plots/hop.svg").write_text("mine")
    check_replaceable(run, "run")
    new = make_bundle(tmp_path / "new")
    replace_bundle(run, new)
    assert load_bundle(run / "bundle").onnx == new.onnx
    replace_bundle(run, None)
    assert files_of(run) == {run / "bundle/plots/hop.svg": b"mine"}


@pytest.mark.parametrize(
    "name", ["report.html", "gates.json", "bundle/policy.onnx", "bundle/manifest.json", "bundle"]
)
def test_a_users_file_under_one_of_our_names_is_refused(run, name):
    shutil.rmtree(run / name, ignore_errors=True)
    (run / name).write_text('{"mine": true}')
    with pytest.raises(BadInputError, match=f"run/{name} was not written by zdp"):
        check_replaceable(run, "run")


def test_an_export_leaves_a_users_report(run):
    (run / "report.html").write_text("mine")
    check_replaceable(run, "run", report=False)
    replace_bundle(run, None)
    assert files_of(run) == {run / "report.html": b"mine"}


@pytest.mark.parametrize(("module", "name"), [(promote, "__file__"), (sys, "executable")])
def test_a_jobs_pull_command_names_nothing_that_ray_deletes(tmp_path, monkeypatch, module, name):
    lab = Lab(tmp_path)
    lab.publish(1)
    unpacked = tmp_path / "ray/session_1/runtime_resources/unpacked/bin/file"
    monkeypatch.setattr(module, name, str(unpacked))
    python, script, *_ = shlex.split(promote.Destination(lab.registry, "stable").pull_command())
    assert (python, script) == ("python", "robot/pull_latest_policy.py")
    assert (ROOT / script).is_file()
