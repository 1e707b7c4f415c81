"""What an exported file says of itself, and files that other exporters wrote."""

import hashlib
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

from pipeline.commands.evaluate import evaluate_policy
from pipeline.export import export_policy, policy_identity, to_onnx
from pipeline.onnx_file import read_onnx
from pipeline.runs.checkpoints import load_checkpoint
from pipeline.runs.folder import RunFolder
from pipeline.runs.policy import open_policy, problem_of_run
from robot.errors import BadInputError
from robot.policy import OnnxPolicy
from tests.problems import problem
from tests.robot.bundles import raibert_law, raibert_onnx

STORED_RUN = Path(__file__).parents[1] / "stored/format_1/run"
Z = np.random.default_rng(0).normal(size=(11, 4)).astype(np.float32)


def metadata(file):
    props = onnx.load_model_from_string(file).metadata_props
    return {each.key: json.loads(each.value) for each in props}


@pytest.mark.long
def test_the_metadata_has_the_components_and_the_trim_and_the_graph_has_no_trim():
    archer = problem("archer")
    weights = archer.network.init(0)
    file, bare = export_policy(archer, weights), to_onnx(archer.system, archer.network, weights)
    said = metadata(file)
    assert (said["format_version"], said["system"]) == (1, "hopper")
    assert [each["name"] for each in said["inputs"]] == ["x", "y", "vx", "vy"]
    assert said["inputs"][2] == {"name": "vx", "unit": "m/s", "frame": "world"}
    assert [each["unit"] for each in said["outputs"]] == ["rad", "rad"]
    assert said.pop("trim_rad") == list(archer.config.hopper.model.trim_rad) != [0.0, 0.0]
    assert said.pop("controller") == {"tracker": "scheduled", "stance": "servo"}
    assert metadata(bare) == said
    assert not OnnxPolicy(file)(np.zeros((1, 4))).any()
    other = export_policy(archer, archer.network.init(1))
    assert policy_identity(file) == policy_identity(bare) != policy_identity(other)


@pytest.mark.long
def test_a_run_from_before_metadata_is_the_same_policy_wherever_it_is_exported(tmp_path):
    files = []
    for place in ("here", "over/there"):
        with RunFolder.read_only(shutil.copytree(STORED_RUN, tmp_path / place)) as run:
            own = problem_of_run(run)
            files.append(export_policy(own, load_checkpoint(run, own.network)[0]))
    stored = (STORED_RUN / "bundle/policy.onnx").read_bytes()
    assert files[0] == files[1] != stored
    assert "trim_rad" not in metadata(files[0])
    assert policy_identity(files[0]) == hashlib.sha256(stored).hexdigest()


@pytest.mark.long
def test_such_a_run_is_evaluated_on_the_file_in_its_bundle(tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.commands.evaluate.run_gates", lambda *_: [])
    run = shutil.copytree(STORED_RUN, tmp_path / "run")
    sha256 = evaluate_policy(str(run), None, [], None, "stable", None).policy_sha256
    assert sha256 == hashlib.sha256((run / "bundle/policy.onnx").read_bytes()).hexdigest()


def with_rows(rows):
    model = onnx.load_model_from_string(raibert_onnx())
    for tensor in (*model.graph.input, *model.graph.output):
        tensor.type.tensor_type.shape.dim[0].dim_value = rows
    return model


def with_one_row_inside():
    model = onnx.load_model_from_string(raibert_onnx())
    model.graph.initializer.append(numpy_helper.from_array(np.array([1, 4]), "one_row"))
    model.graph.node[0].input[0] = "row"
    model.graph.node.insert(0, helper.make_node("Reshape", ["z", "one_row"], ["row"]))
    return model


@pytest.mark.parametrize("model", [with_rows(1), with_rows(4), with_one_row_inside()])
@pytest.mark.parametrize("count", [0, 1, 4, 11])
def test_a_file_for_one_size_of_batch_takes_any(model, count):
    policy = OnnxPolicy(model.SerializeToString())
    np.testing.assert_allclose(policy(Z[:count]), raibert_law(Z[:count]), atol=1e-6)


def save_apart(folder, **gains):
    folder.mkdir()
    model = onnx.load_model_from_string(raibert_onnx(**gains))
    options = {"save_as_external_data": True, "location": "law.weights", "size_threshold": 20}
    onnx.save(model, folder / "law.onnx", **options)
    return folder / "law.onnx"


def test_weights_are_found_beside_the_file_and_never_in_the_current_folder(tmp_path, monkeypatch):
    path = save_apart(tmp_path / "theirs")
    monkeypatch.chdir(save_apart(tmp_path / "other", kp=0.7).parent)
    by_path = pickle.loads(pickle.dumps(OnnxPolicy(path)))
    to_send = pickle.dumps(OnnxPolicy(open_policy(str(path)).onnx))

    (path.parent / "law.weights").unlink()
    for policy in (by_path, pickle.loads(to_send)):
        np.testing.assert_allclose(policy(Z), raibert_law(Z), atol=1e-6)
    with pytest.raises(BadInputError, match=r"beside .*law\.onnx.*law\.weights"):
        read_onnx(path)
    with pytest.raises(BadInputError, match="cannot load the policy"):
        OnnxPolicy(path.read_bytes())


def test_a_whole_file_is_read_as_it_is(tmp_path):
    # Valid, but in an order of fields that writing it again would not keep.
    file = onnx.ModelProto(doc_string="theirs").SerializeToString() + raibert_onnx()
    (tmp_path / "law.onnx").write_bytes(file)
    assert read_onnx(tmp_path / "law.onnx") == file
