"""Bounds on a network over a batch of boxes, in the float32 that it runs in.

A pass forward gives each node an affine form. Its radius adds up the sizes of all earlier errors,
as though none ever cancelled on its way through a wide layer. So a pass backward finds what each
node's own error does to the outputs, which is several times less.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zdp_core.proof import affine
from zdp_core.proof.affine import Affine, Array, Linear, form, rounding
from zdp_core.proof.graph import Graph, Node
from zdp_core.xla import compiler_options, once

_BOXES_AT_ONCE = 256
_SMALLEST_HALF_WIDTH = 1e-12


def enclose_network(network: Graph, lower: Array, upper: Array) -> list[Linear]:
    """Each output as a linear function of the inputs, over boxes [boxes, inputs] in float64.

    It holds for inputs that are rounded to float32, and for any order of summing in that type.
    """
    count = len(lower)
    middle, half = affine.middle_and_half(lower, upper)
    middle = middle.astype(np.float32)
    slack = rounding(middle) * (abs(middle) + half) + _SMALLEST_HALF_WIDTH
    half = (half + slack).astype(np.float32)
    padded = np.pad(np.stack([middle, half]), [(0, 0), (0, -count % _BOXES_AT_ONCE), (0, 0)])
    constants = jax.device_put(network.constants)
    with jax.default_matmul_precision("highest"):
        parts = [
            _compiled()(network.nodes, network.outputs, constants, *boxes)
            for boxes in np.split(padded, padded.shape[1] // _BOXES_AT_ONCE, axis=1)
        ]
    results = np.concatenate(parts, axis=1, dtype=float)[:, :count]
    rules = []
    for centre, radius, *slopes in np.split(results, results.shape[-1], axis=-1):
        weights = np.hstack(slopes) / half
        offset = centre - (weights * middle).sum(axis=1, keepdims=True)
        error = radius + (abs(weights) * slack).sum(axis=1, keepdims=True)
        rules.append(Linear(list(weights.T), offset[:, 0], error[:, 0], -np.inf, np.inf))
    return rules


@functools.cache
def _compiled() -> Callable[..., Array]:
    return jax.jit(_network_bounds, static_argnums=(0, 1), compiler_options=compiler_options())


def _network_bounds(nodes: Any, outputs: Any, constants: Any, middle: Array, half: Array) -> Array:
    """The centre, the radius and the slopes, stacked."""
    slopes = jnp.eye(middle.shape[1], dtype=half.dtype)[:, None] * half
    eta = _backward(_forward(nodes, constants, form(middle, slopes, 0 * half)), outputs[0])
    return jnp.concatenate([eta.centre[None], eta.radius[None], eta.slopes])


class _Step(NamedTuple):
    """A node's form as [boxes, width], the error that arises in it, and its operands' weights."""

    node: Node
    result: Affine
    error: Array
    weights: Sequence[Array]


def _forward(nodes: Sequence[Node], all_constants: Any, z: Affine) -> list[_Step]:
    steps: list[_Step] = []
    for node, constants in zip(nodes, all_constants, strict=True):
        xs = [steps[i].result for i in node.operands]
        if node.operation == "input":
            steps.append(_Step(node, z, z.radius, ()))
        elif node.operation == "matmul":
            steps.append(_Step(node, *affine.matmul(xs[0], constants[0]), constants))
            if constants[0].shape[0] > affine.NARROW >= constants[0].shape[1]:
                # The limits that follow then start from the closer bounds, as from a new input.
                closer = _backward(steps, len(steps) - 1)
                steps[-1] = _Step(Node("input"), closer, closer.radius, ())
        else:
            rule = affine.rule_of(node.operation, xs, constants, node.number)
            if xs[0].centre.shape[1] > affine.NARROW:
                rule = rule._replace(lower=-np.inf, upper=np.inf)
                if node.operation in affine.CURVES:
                    # XLA would work these out again for each of their uses.
                    weights, offset, error = once(lambda each: each, rule[:3])
                    rule = rule._replace(weights=weights, offset=offset, error=error)
            steps.append(_Step(node, *affine.apply(rule, xs, node.number), rule.weights))
    return steps


def _backward(steps: Sequence[_Step], output: int) -> Affine:
    """An effect is the derivative of every output by a node, as [outputs, boxes, width]."""
    loose, radius = steps[output].result, 0.0
    effects: dict[int, Array] = {output: np.eye(loose.centre.shape[1], dtype=np.float32)[:, None]}
    while effects:
        step, effect = steps[max(effects)], effects.pop(max(effects))
        radius = radius + (abs(effect) * step.error).sum(axis=-1)
        for operand, weight in zip(step.node.operands, step.weights, strict=True):
            passed = effect @ weight.T if step.node.operation == "matmul" else effect * weight
            effects[operand] = effects[operand] + passed if operand in effects else passed
    # The effects are rounded too, by a share of what they would be if nothing cancelled.
    terms = sum(step.result.centre.shape[1] + 1 for step in steps)
    radius = jnp.transpose(radius) + rounding(loose.radius, terms) * loose.radius
    return form(loose.centre, loose.slopes, radius)
