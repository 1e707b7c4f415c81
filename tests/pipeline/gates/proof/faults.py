"""Planting a narrow fault in a network of two hidden ReLU layers."""

from dataclasses import replace

import numpy as np

from pipeline.export import to_onnx


def with_fault(problem, weights, centre, share, kick):
    """The file of a network that adds `kick` to eta at `centre`, through units of its own layers.

    The fault ends where the distances from the centre, in widths of the region, add up to half of
    `share`. So it is that share of the region wide.
    """
    network, size = problem.network, len(centre)
    first, second, last = (
        {k: np.array(v) for k, v in weights[f"layer_{i}"].items()} for i in range(3)
    )
    both_ways = np.hstack([np.eye(size), -np.eye(size)])
    first["kernel"] = np.hstack([first["kernel"], both_ways])
    first["bias"] = np.r_[first["bias"], -(centre / network.input_scale) @ both_ways]
    second["kernel"] = np.pad(second["kernel"], [(0, 2 * size), (0, 1)])
    second["kernel"][-2 * size :, -1] = -1
    second["bias"] = np.r_[second["bias"], share]
    last["kernel"] = np.vstack([last["kernel"], kick / network.output_scale / share])
    wider = replace(network, hidden=(len(first["bias"]), len(second["bias"])))
    return to_onnx(problem.system, wider, {"layer_0": first, "layer_1": second, "layer_2": last})
