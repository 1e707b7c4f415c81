"""Bounds that are read from ONNX files, against onnxruntime."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from pipeline.export import to_onnx
from pipeline.gates.proof.onnx_graph import UnknownGraphError, network_of
from robot.policy import OnnxPolicy
from tests.pipeline.stored.test_stored_files import FORMAT_1
from tests.problems import problem
from zdp_core import PolicyNetwork
from zdp_core.proof.bounds import enclose
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.graph import Builder
from zdp_core.proof.network_bounds import enclose_network


def file_of(*nodes, inputs=2, outputs=2, **constants):
    z, eta = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", size])
        for name, size in (("z", inputs), ("eta", outputs))
    )
    tensors = [numpy_helper.from_array(np.float32(v), name) for name, v in constants.items()]
    graph = helper.make_graph(nodes, "policy", [z], [eta], tensors)
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)]
    return helper.make_model(graph, ir_version=8, opset_imports=opsets).SerializeToString()


def node(operator, *inputs, to="eta", **settings):
    return helper.make_node(operator, inputs, [to], **settings)


def exported(preset, activation):
    system = problem(preset).system
    network = PolicyNetwork.for_system(system, (48, 48), activation, activation == "tanh")
    return to_onnx(system, network, network.init(1))


def foreign():
    """Every operator that zdp's own files lack."""
    rng = np.random.default_rng(0)
    return file_of(
        node("Gemm", "z", "w", "b", to="a", transB=1),
        node("Clip", "a", "low", "high", to="c"),
        node("Abs", "a", to="d"),
        node("Neg", "d", to="e"),
        node("Min", "c", "e", "b", to="f"),
        node("Add", "f", "c", to="g"),
        node("Identity", "g", to="h"),
        node("MatMul", "h", "v"),
        w=rng.normal(size=(20, 2)),
        b=rng.normal(size=20),
        v=rng.normal(size=(20, 2)),
        low=-0.5,
        high=1.0,
    )


def boxes_and_points(size, reach):
    rng = np.random.default_rng(0)
    half = reach * 10 ** rng.uniform(-9, -0.5, (1024, 1)) * rng.random((1024, size))
    middle = reach * rng.uniform(-1, 1, (1024, size)) * 10 ** rng.uniform(-3, 0.5, (1024, 1))
    return (
        middle - half,
        middle + half,
        middle + half * rng.uniform(-2, 2, (32, *half.shape)).clip(-1, 1),
    )


FILES = {
    "relu": lambda: exported("archer", "relu"),
    "tanh": lambda: exported("cartpole", "tanh"),
    "released": (FORMAT_1 / "run/bundle/policy.onnx").read_bytes,
    "foreign": foreign,
    "tanh alone": lambda: file_of(node("Tanh", "z")),
}


@pytest.mark.parametrize(
    "kind",
    [
        "relu",
        "foreign",
        "tanh alone",
        *(pytest.param(kind, marks=pytest.mark.long) for kind in ("tanh", "released")),
    ],
)
def test_onnxruntime_stays_within_the_bounds_of_every_box(kind):
    file = FILES[kind]()
    policy = OnnxPolicy(file)
    lower, upper, points = boxes_and_points(policy.input_size, 1.0)
    etas = policy(points.reshape(-1, policy.input_size)).reshape(*points.shape[:2], -1)
    tiny = (upper - lower).max(axis=1) < 1e-6
    for eta, rule in zip(etas.T, enclose_network(network_of(file), lower, upper), strict=True):
        linear = (points * np.transpose(rule.weights)).sum(axis=-1) + rule.offset
        known = np.isfinite(rule.error)
        assert (abs(eta.T - linear) <= rule.error)[:, known].all()
        assert known.mean() > 0.99 and np.median(rule.error[tiny]) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize(("preset", "activation"), [("archer", "relu"), ("cartpole", "tanh")])
def test_the_closed_loop_stays_within_the_bounds_of_every_box(preset, activation):
    file, step = exported(preset, activation), ClosedStep(problem(preset).system)
    assert step.sets_eta == (preset == "archer")
    builder, size = Builder(np.float64), step.region.size
    _, following, room, _ = step.traced(builder)
    reach = 0.2 * np.r_[step.region.half_widths, 0.01 * step.system.region.half_widths]
    lower, upper, points = boxes_and_points(len(reach), reach)
    found = enclose(builder.graph([*following, *room]), network_of(file), lower, upper, size, 2)
    states, errors = np.split(points.reshape(-1, len(reach)), [size], axis=1)
    values = np.hstack(step.under(OnnxPolicy(file))(states, errors)[:2]).reshape(32, 1024, -1)
    known = np.isfinite(found.lower)
    assert ((found.lower <= values) & (values <= found.upper))[:, known].all()
    assert known.mean() > 0.95 and np.nanmedian(found.upper - found.lower) < 0.05


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (file_of(node("Softmax", "z")), "'Softmax' node"),
        (file_of(node("Gelu", "z", domain="com.microsoft")), "'Gelu' node"),
        (file_of(node("RandomNormalLike", "z")), "draws random numbers"),
        (file_of(node("Mul", "z", "w"), w=1e12), "'Mul' node .* a number beyond"),
        (file_of(node("Gemm", "z", "w", transA=1), w=np.eye(2)), "transposes its input"),
        (file_of(node("MatMul", "w", "z"), w=np.eye(2)), "constant matrix"),
        (file_of(node("Add", "z", "w"), w=np.ones((2, 1))), "shape"),
        (file_of(node("Add", "z", "missing")), "checker rejects it.*'missing'"),
        (file_of(node("Identity", "w"), w=np.ones((1, 2))), "does not depend on its input"),
        (b"\xff no protocol buffer", "not an ONNX file"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_graph_that_is_not_understood_is_refused(file, message):
    with pytest.raises(UnknownGraphError, match=message):
        network_of(file)


def test_weights_in_another_type_are_refused():
    model = onnx.load_model_from_string(file_of(node("MatMul", "z", "w"), w=np.eye(2)))
    model.graph.initializer[0].CopyFrom(numpy_helper.from_array(np.eye(2, dtype=np.float16), "w"))
    with pytest.raises(UnknownGraphError, match=r"checker rejects it.*float16"):
        network_of(model.SerializeToString())
