"""The policy as an ONNX graph, with its scaling and both of its limits inside, and back again."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from pipeline.export.manifest import components
from pipeline.robots.problem import Problem
from robot.errors import BadInputError
from zdp_core import PolicyNetwork, Region, System, Weights
from zdp_core.policy import slope_beyond_region

# What onnxruntime 1.17, in the lab's C++ controller, can read.
_IR_VERSION = 8
_OPSET = 17
_METADATA_VERSION = 1

_Function = Callable[[np.ndarray], np.ndarray]
# The operator, the function, and its derivative in terms of its value.
_ACTIVATIONS: dict[str, tuple[str, _Function, _Function]] = {
    "relu": ("Relu", lambda x: np.maximum(x, 0), lambda y: y > 0),
    "tanh": ("Tanh", np.tanh, lambda y: 1 - y**2),
}


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []

    def add(self, operator: str, *inputs: str | np.ndarray, output: str = "") -> str:
        names = [name if isinstance(name, str) else self._constant(name) for name in inputs]
        output = output or f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [output]))
        return output

    def limit(self, value: str, region: Region, output: str = "") -> str:
        """`Region.limit`."""
        squares = self.add("MatMul", self.add("Mul", value, value), region.same_ball)
        norms = self.add("Max", self.add("Sqrt", squares), region.half_widths)
        return self.add("Mul", value, self.add("Div", region.half_widths, norms), output=output)

    def _constant(self, value: np.ndarray) -> str:
        name = f"constant_{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(np.asarray(value, np.float32), name))
        return name


def export_policy(problem: Problem, weights: Weights) -> bytes:
    """A run's `policy.onnx`. The bytes do not depend on the machine, the folder or the time."""
    return to_onnx(problem.system, problem.network, weights, problem.robot.onnx_metadata())


def to_onnx(
    system: System,
    network: PolicyNetwork,
    weights: Weights,
    metadata: dict[str, Any] | None = None,
) -> bytes:
    """z float32[batch, inputs] -> eta float32[batch, outputs].

    The metadata gives the components' names, units and frames, and holds `metadata` too.
    """
    graph = _Graph()
    operator, activation, derivative = _ACTIVATIONS[network.activation]
    kernels = [np.asarray(weights[f"layer_{i}"]["kernel"], float) for i in range(len(weights))]
    kernels[0] = kernels[0] / np.array(network.input_scale)[:, None]
    kernels[-1] = kernels[-1] * np.array(network.output_scale)

    # Each layer carries its difference from its value at z = 0. With ReLU, psi(0) is then
    # exactly 0 in whatever order a runtime adds things up.
    difference = inside = graph.limit("z", system.region)
    at_origin, own_slope = np.zeros(system.region.size), np.eye(system.region.size)
    for i, kernel in enumerate(kernels[:-1]):
        offset = at_origin @ kernel + np.asarray(weights[f"layer_{i}"]["bias"], float)
        at_origin = activation(offset)
        own_slope = own_slope @ kernel * derivative(at_origin)
        value = graph.add(operator, graph.add("Gemm", difference, kernel, offset))
        difference = graph.add("Sub", value, at_origin)
    total = graph.add("MatMul", difference, kernels[-1])
    if network.slope is not None:
        lacking = np.transpose(network.slope) - own_slope @ kernels[-1]
        total = graph.add("Gemm", inside, lacking, total)
    if (onward := slope_beyond_region(system)).any():
        total = graph.add("Gemm", graph.add("Sub", "z", inside), onward.T, total)
    graph.limit(total, system.output_region, output="eta")

    z, eta = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", region.size])
        for name, region in (("z", system.region), ("eta", system.output_region))
    )
    model = helper.make_model(
        helper.make_graph(graph.nodes, "policy", [z], [eta], graph.constants),
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid("", _OPSET)],
        producer_name="zdp",
    )
    described = {"format_version": _METADATA_VERSION, **components(system), **(metadata or {})}
    helper.set_model_props(model, {key: json.dumps(value) for key, value in described.items()})
    onnx.checker.check_model(model, full_check=True)
    return model.SerializeToString()


def weights_of(file: bytes, network: PolicyNetwork) -> Weights:
    """The weights with which `network` computes what the file does, whatever their scales are."""
    graph = onnx.load_model_from_string(file).graph
    constants = {each.name: numpy_helper.to_array(each).astype(float) for each in graph.initializer}
    nodes, operator = list(graph.node), network.activation.capitalize()
    places = [i for i, node in enumerate(nodes) if node.op_type == operator]
    if not places:
        raise BadInputError(f"its network has no {network.activation} layers")

    layers, at_origin = [], None
    for i in places:
        kernel, offset = (constants[name] for name in nodes[i - 1].input[1:])
        bias = offset if at_origin is None else offset - at_origin @ kernel
        layers.append({"kernel": kernel, "bias": bias})
        at_origin = constants[nodes[i + 1].input[1]]
    layers.append({"kernel": constants[nodes[places[-1] + 2].input[1]]})

    sizes = [len(layers[0]["kernel"]), *(layer["kernel"].shape[1] for layer in layers)]
    wanted = [len(network.input_scale), *network.hidden, len(network.output_scale)]
    if sizes != wanted:
        raise BadInputError(f"its layers have the widths {sizes}, and this config's have {wanted}")
    layers[0]["kernel"] = layers[0]["kernel"] * np.array(network.input_scale)[:, None]
    layers[-1]["kernel"] = layers[-1]["kernel"] / np.array(network.output_scale)
    return {
        f"layer_{i}": {name: value.astype(np.float32) for name, value in layer.items()}
        for i, layer in enumerate(layers)
    }
