"""Bounds on a network over a batch of boxes, in the float32 that it runs in.

A pass forward gives each node an affine form. Its radius adds up the sizes of all earlier errors,
as though none ever cancelled on its way through a wide layer. So a pass backward finds what each
node's own error does to the outputs, which is several times less.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zdp_core.proof import affine
from zdp_core.proof.affine import Affine, Array, Linear, form, rounding
from zdp_core.proof.deadline import check_time
from zdp_core.proof.graph import Graph, Node
from zdp_core.xla import compiled, once

_BOXES_AT_ONCE = 128
_SMALLEST_HALF_WIDTH = 1e-12
# XLA's time grows faster than a graph, and nothing can stop it. A longer one goes node by node.
_MOST_NODES_COMPILED = 64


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
    whole = len(network.nodes) <= _MOST_NODES_COMPILED
    bounds = compiled(_network_bounds, 0, 1) if whole else _network_bounds
    with jax.default_matmul_precision("highest"), np.errstate(all="ignore"):
        parts = [
            bounds(network.nodes, network.outputs, constants, *boxes)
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


def _network_bounds(nodes: Any, outputs: Any, constants: Any, middle: Array, half: Array) -> Array:
    """The centre, the radius and the slopes, stacked. The arrays are JAX's tracers, or NumPy's."""
    xp = middle.__array_namespace__()
    slopes = xp.eye(middle.shape[1], dtype=half.dtype)[:, None] * half
    operate = _operate if xp is jnp else _operate_alone
    steps: list[_Step] = []
    forms: dict[int, Affine] = {}
    last_use = {i: at for at, node in enumerate(nodes) for i in node.operands}
    for at, (node, numbers) in enumerate(zip(nodes, constants, strict=True)):
        if node.operation == "input":
            forms[at] = form(middle, slopes, 0 * half)
            steps.append(_Step(node, forms[at].radius, ()))
            continue
        xs = [forms[i] for i in node.operands]
        forms[at], error, weights = operate(node.operation, node.number, xs, numbers)
        steps.append(_Step(node, error, weights))
        if node.operation == "matmul" and len(numbers[0]) > affine.NARROW >= numbers[0].shape[1]:
            # The limits that follow then start from the closer bounds, as from a new input.
            forms[at] = _backward(steps, at, forms[at])
            steps[at] = _Step(Node("input"), forms[at].radius, ())
        for i in set(node.operands):
            if last_use[i] == at:
                del forms[i]
    eta = _backward(steps, outputs[0], forms[outputs[0]])
    return xp.concatenate([eta.centre[None], eta.radius[None], eta.slopes])


class _Step(NamedTuple):
    """The error that arises in a node, as [boxes, width], and its operands' weights."""

    node: Node
    error: Array
    weights: Sequence[Array]


def _operate(operation: str, terms: int, xs: Sequence[Affine], constants: Any) -> tuple[Any, ...]:
    """A node's form, and the rest of its `_Step`."""
    if operation == "matmul":
        return *affine.matmul(xs[0], constants[0]), constants
    rule = affine.rule_of(operation, xs, constants, terms)
    if xs[0].centre.shape[1] > affine.NARROW:
        rule = rule._replace(lower=-np.inf, upper=np.inf)
        if operation in affine.CURVES:
            # XLA would work these out again for each of their uses.
            weights, offset, error = once(lambda *same: same, rule.weights, rule.offset, rule.error)
            rule = rule._replace(weights=weights, offset=offset, error=error)
    return *affine.apply(rule, xs, terms), rule.weights


def _operate_alone(*arguments: Any) -> Any:
    """Compiled once for each kind and width of node, with results in NumPy."""
    check_time()
    return jax.tree.map(np.asarray, compiled(_operate, 0)(*arguments))


def _backward(steps: Sequence[_Step], output: int, loose: Affine) -> Affine:
    """An effect is the derivative of every output by a node, as [outputs, boxes, width]."""
    radius: Array = 0.0
    effects: dict[int, Array] = {output: np.eye(loose.centre.shape[1], dtype=np.float32)[:, None]}
    while effects:
        step, effect = steps[max(effects)], effects.pop(max(effects))
        radius = radius + (abs(effect) * step.error).sum(axis=-1)
        for operand, weight in zip(step.node.operands, step.weights, strict=True):
            passed = effect @ weight.T if step.node.operation == "matmul" else effect * weight
            effects[operand] = effects[operand] + passed if operand in effects else passed
    # The effects are rounded too, by a fraction of what they would be if nothing cancelled.
    terms = sum(step.error.shape[1] + 1 for step in steps)
    return form(loose.centre, loose.slopes, radius.T + rounding(loose.radius, terms) * loose.radius)
