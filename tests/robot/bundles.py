"""Valid hopper bundles that hold a Raibert law, for any test that needs a policy to deliver."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from robot.bundle import write_bundle

PASSED_GATE = {
    "name": "spectral_radius",
    "value": 0.8,
    "limit": 1.0,
    "comparison": "<",
    "passed": True,
    "unit": "",
    "detail": "made up for a test",
}


def raibert_law(inputs, kp=0.1, kd=0.25, error_limit_m=0.5, lean_limit_rad=0.4):
    """lean = -kp clip(position error) - kd velocity, clipped: in NumPy, what the graph computes."""
    inputs = np.asarray(inputs, dtype=float)
    error_m = np.clip(inputs[:, :2], -error_limit_m, error_limit_m)
    return np.clip(-kp * error_m - kd * inputs[:, 2:], -lean_limit_rad, lean_limit_rad)


def raibert_onnx(kp=0.1, kd=0.25, error_limit_m=0.5, lean_limit_rad=0.4):
    """The law as an ONNX file with IR version 8 and opset 17. Infinite limits make it linear."""
    limit = np.array([error_limit_m, error_limit_m, np.inf, np.inf])
    constants = {
        "low": -limit,
        "high": limit,
        "gains": -np.vstack([kp * np.eye(2), kd * np.eye(2)]),
        "lean_low": -lean_limit_rad,
        "lean_high": lean_limit_rad,
    }
    graph = helper.make_graph(
        [
            helper.make_node("Max", ["z", "low"], ["above"]),
            helper.make_node("Min", ["above", "high"], ["limited"]),
            helper.make_node("MatMul", ["limited", "gains"], ["free"]),
            helper.make_node("Clip", ["free", "lean_low", "lean_high"], ["lean"]),
        ],
        "raibert",
        [helper.make_tensor_value_info("z", TensorProto.FLOAT, ["batch", 4])],
        [helper.make_tensor_value_info("lean", TensorProto.FLOAT, ["batch", 2])],
        [numpy_helper.from_array(np.array(v, np.float32), k) for k, v in constants.items()],
    )
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    return model.SerializeToString()


def make_bundle(folder, kp=0.1, kd=0.25, error_limit_m=0.5, lean_limit_rad=0.4, **manifest):
    """Write a bundle that can be published. Other keywords replace keys of its manifest.

    To fly it, pass `controller=settings.to_dict()`.
    """
    law = (kp, kd, error_limit_m, lean_limit_rad)
    inputs = np.random.default_rng(0).uniform(-1, 1, (8, 4)).astype(np.float32)
    names = (("x_error", "m"), ("y_error", "m"), ("vx", "m/s"), ("vy", "m/s"))
    description = {
        "system": "hopper",
        "inputs": [{"name": name, "unit": unit, "frame": "world"} for name, unit in names],
        "outputs": [{"name": name, "unit": "rad", "frame": "world"} for name in ("a", "b")],
        "region": {},
        "output_limits": {},
        "controller": None,
        "model": {},
        "gates": [PASSED_GATE],
        "config": {},
        "versions": {},
        "test_pairs": {
            "inputs": inputs.tolist(),
            "outputs": raibert_law(inputs, *law).tolist(),
            "tolerance": 1e-5,
        },
    }
    return write_bundle(folder, raibert_onnx(*law), {**description, **manifest})
