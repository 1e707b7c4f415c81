"""Undoing the export: a network's weights, from a file that zdp wrote."""

import numpy as np
import onnx
from onnx import numpy_helper

from robot.errors import BadInputError
from zdp_core import PolicyNetwork, Weights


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
