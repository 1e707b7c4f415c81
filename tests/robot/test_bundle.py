import json
import pickle

import numpy as np
import pytest

from robot.bundle import load_bundle, write_bundle
from robot.errors import BadInputError, RefusedError
from robot.policy import OnnxPolicy
from tests.robot.bundles import make_bundle, raibert_law, raibert_onnx


def test_policy_agrees_with_numpy_and_survives_pickling():
    inputs = np.random.default_rng(1).uniform(-3, 3, (50, 4))
    policy = pickle.loads(pickle.dumps(OnnxPolicy(raibert_onnx())))
    np.testing.assert_allclose(policy(inputs), raibert_law(inputs), atol=1e-6)


def test_policy_names_a_bad_file_and_a_bad_input(tmp_path):
    with pytest.raises(BadInputError, match="cannot load"):
        OnnxPolicy(b"not a model")
    with pytest.raises(BadInputError, match="cannot read"):
        OnnxPolicy(tmp_path / "missing.onnx")
    with pytest.raises(BadInputError, match=r"shape \(1, 3\)"):
        OnnxPolicy(raibert_onnx())(np.zeros((1, 3)))


def test_writing_again_replaces_the_bundle_and_leaves_nothing_else(tmp_path):
    first, second = make_bundle(tmp_path / "b"), make_bundle(tmp_path / "b", kp=0.2)
    assert load_bundle(tmp_path / "b") == second != first
    assert [path.name for path in tmp_path.iterdir()] == ["b"]


def test_a_folder_with_other_files_is_not_replaced(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(BadInputError, match=r"notes\.txt"):
        make_bundle(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_nan_policy_does_not_replace_a_good_bundle(tmp_path):
    good = make_bundle(tmp_path / "b")
    with pytest.raises(RefusedError, match="do not replay"):
        write_bundle(good.folder, raibert_onnx(lean_limit_rad=np.inf, kd=np.nan), good.manifest)
    assert load_bundle(good.folder) == good


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda m: m.update(format_version=2), "format 2, newer"),
        (lambda m: m.update(format_version="1"), "no valid format_version"),
        (lambda m: m.pop("test_pairs"), "lacks the key 'test_pairs'"),
        (lambda m: m["files"]["policy.onnx"].update(sha256="0" * 64), "changed or truncated"),
        (lambda m: m["test_pairs"].update(inputs=[], outputs=[]), "at least one"),
        (lambda m: m["test_pairs"].update(tolerance=float("inf")), "finite tolerance"),
        (lambda m: m["test_pairs"].update(outputs=[[0.0, 0.0]]), "shape"),
        (lambda m: m["test_pairs"]["outputs"][3].reverse(), "pair 3 is off"),
        (lambda m: m.update(files=[]), "damaged"),
    ],
)
def test_a_wrong_manifest_is_refused(tmp_path, edit, cause):
    manifest = make_bundle(tmp_path / "b").manifest
    edit(manifest)
    (tmp_path / "b/manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(RefusedError, match=cause):
        load_bundle(tmp_path / "b")
