import json
import os
import subprocess

import jax
import numpy as np
import onnx
import pytest
from onnx.reference import ReferenceEvaluator

from pipeline.export import describe, to_onnx
from robot.bundle import load_bundle, write_bundle
from robot.policy import OnnxPolicy
from tests.problems import problem
from zdp_core import PolicyNetwork


def exported(preset, gain=1.0, **shape):
    system = problem(preset).system
    network = PolicyNetwork.for_system(system, **shape)
    weights = jax.tree.map(lambda array: gain * array, network.init(3))
    return system, network, weights, to_onnx(system, network, weights)


@pytest.mark.parametrize("shape", [{}, {"hidden": (16, 8, 4), "activation": "tanh"}])
def test_inside_the_region_the_file_is_the_network(shape):
    system, network, weights, model = exported("archer", **shape)
    z = system.region.limit(np.random.default_rng(0).normal(size=(200, 4))).astype(np.float32)
    expected = network.apply(weights, z)
    np.testing.assert_allclose(OnnxPolicy(model)(z), expected, atol=1e-6)
    np.testing.assert_allclose(
        ReferenceEvaluator(model).run(None, {"z": z})[0], expected, atol=1e-6
    )


def test_the_file_is_what_the_labs_controller_expects():
    model = exported("archer")[-1]
    proto = onnx.load_from_string(model)
    assert (proto.ir_version, [each.version for each in proto.opset_import]) == (8, [17])
    policy = OnnxPolicy(model)
    assert (policy.input_size, policy.output_size) == (4, 2)
    assert not policy(np.zeros((1, 4))).any()


def test_a_far_goal_looks_like_one_on_the_rim_of_the_disc():
    system, *_, model = exported("archer")
    rim = system.region.half_widths[0]
    far, near = OnnxPolicy(model)([[60, -80, 0.1, 0.2], [0.6 * rim, -0.8 * rim, 0.1, 0.2]])
    np.testing.assert_allclose(far, near, atol=1e-6)


def test_a_box_limits_each_axis_alone():
    far, near = OnnxPolicy(exported("paper")[-1])([[60, -1, 0.1, -9], [2, -1, 0.1, -0.8]])
    np.testing.assert_allclose(far, near, atol=1e-6)


def test_the_lean_is_limited_whatever_the_weights():
    system, *_, model = exported("archer", gain=10.0)
    leans = OnnxPolicy(model)(np.random.default_rng(0).normal(size=(200, 4)))
    assert np.linalg.norm(leans, axis=1).max() == pytest.approx(system.output_region.half_widths[0])


@pytest.fixture
def bundle(tmp_path):
    *_, weights, model = exported("archer")
    return write_bundle(tmp_path / "bundle", model, describe(problem("archer"), weights, 0))


def test_the_trim_is_in_the_manifest(bundle):
    manifest = load_bundle(bundle.folder).manifest
    assert manifest["controller"]["trim_rad"] == list(
        problem("archer").config.hopper.model.trim_rad
    )
    assert [each["name"] for each in manifest["inputs"]] == ["x", "y", "vx", "vy"]


@pytest.mark.skipif("ZDP_ROBOT_PYTHON" not in os.environ, reason="needs the robot's Python")
def test_the_labs_onnxruntime_replays_the_test_pairs(bundle):
    script = (
        "import json, sys, numpy, onnxruntime as ort\n"
        "session = ort.InferenceSession(sys.argv[1])\n"
        "z = numpy.array(json.load(sys.stdin), 'float32')\n"
        "print(json.dumps([ort.__version__, session.run(None, {'z': z})[0].tolist()]))"
    )
    pairs = bundle.manifest["test_pairs"]
    command = [os.environ["ZDP_ROBOT_PYTHON"], "-c", script, bundle.folder / "policy.onnx"]
    output = subprocess.check_output(command, input=json.dumps(pairs["inputs"]), text=True)
    version, outputs = json.loads(output)
    assert version.startswith("1.17.")
    np.testing.assert_allclose(outputs, pairs["outputs"], atol=pairs["tolerance"])
