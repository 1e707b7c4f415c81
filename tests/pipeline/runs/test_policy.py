"""Every command takes a run to mean the same file."""

import hashlib
import shutil
from contextlib import nullcontext
from unittest.mock import MagicMock

import pytest

import zdp
from pipeline.commands import certify, evaluate
from pipeline.export import export_policy
from pipeline.runs import checkpoints
from pipeline.runs.folder import RunFolder
from pipeline.runs.policy import kind_of, problem_of_run
from tests.pipeline.stored.test_stored_files import FORMAT_1


@pytest.fixture
def trained_on(tmp_path):
    """A run whose bundle is of step 3, and the file of the other weights that step 9 has."""
    folder = shutil.copytree(FORMAT_1.with_name("format_6") / "run", tmp_path / "run")
    with RunFolder.for_promotion(folder) as run:
        problem = problem_of_run(run)
        tree = checkpoints.blank_tree(problem.network) | {"weights": problem.network.init(5)}
        checkpoints.save(run, 9, tree)
    return folder, export_policy(problem, tree["weights"])


def judged(folder, monkeypatch):
    """The hashes of the files that `evaluate` gates and that `certify` proves."""
    prover = MagicMock()
    monkeypatch.setattr(evaluate, "run_gates", lambda *_: [])
    monkeypatch.setattr(certify, "connected", nullcontext)
    monkeypatch.setattr(certify, "cluster", MagicMock())
    monkeypatch.setattr("pipeline.gates.proof.prover.Prover", prover)
    gated = evaluate.evaluate_policy(str(folder), None, [], None, "stable", None).policy_sha256
    certify.certify_policy(str(folder), None, [], None)
    return {gated, hashlib.sha256(prover.call_args.args[1]).hexdigest()}


@pytest.mark.long
def test_a_run_means_its_bundle_and_a_later_checkpoint_is_mentioned(
    trained_on, monkeypatch, capsys
):
    folder, _ = trained_on
    file = (folder / "bundle/policy.onnx").read_bytes()
    assert judged(folder, monkeypatch) == {hashlib.sha256(file).hexdigest()}
    assert zdp.load_policy(folder).onnx == file
    assert capsys.readouterr().err.count("the bundle of step 3, though") == 3


@pytest.mark.long
def test_with_no_bundle_its_checkpoint_is_judged_and_loaded(trained_on, monkeypatch):
    folder, later = trained_on
    shutil.rmtree(folder / "bundle")
    assert judged(folder, monkeypatch) == {hashlib.sha256(later).hexdigest()}
    assert zdp.load_policy(folder).onnx == later


def test_what_a_path_is_taken_for():
    places = ["run", "run/bundle", "run/bundle/policy.onnx", "absent"]
    assert [kind_of(str(FORMAT_1 / each)) for each in places] == ["run", "bundle", "file", None]
    assert (kind_of("s3://lab/run"), kind_of("")) == ("run", None)
