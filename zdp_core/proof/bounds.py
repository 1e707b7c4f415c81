"""Bounds on the results of a graph of scalars over a batch of boxes, in float64.

Each kind of operation is compiled once and called for each node, since XLA would take minutes over
a whole graph.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from zdp_core.proof import affine, quadratic
from zdp_core.proof.affine import Affine, Array, Linear
from zdp_core.proof.deadline import check_time
from zdp_core.proof.graph import Graph
from zdp_core.proof.network_bounds import enclose_network
from zdp_core.xla import compiler_options

BOXES_AT_ONCE = 2048

_SECOND_ORDER: dict[str, Callable[..., Linear]] = {
    "product": quadratic.product,
    "square": quadratic.square,
    "sqrt": quadratic.sqrt,
    "sin": functools.partial(quadratic.sine, quarter_turns=0),
    "cos": functools.partial(quadratic.sine, quarter_turns=1),
}


def enclose(
    graph: Graph, network: Graph | None, lower: Array, upper: Array, split: int, spare: int = 0
) -> Affine:
    """The results as [boxes, results], for boxes [boxes, inputs].

    The forms follow the first `split` inputs, and the others are disturbances. `network` is what
    the "policy" nodes evaluate. The forms also follow the errors of the first `spare` of those.
    """
    parts = []
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for at in range(0, len(lower), BOXES_AT_ONCE):
            low, high = (each[at : at + BOXES_AT_ONCE].T for each in (lower, upper))
            parts.append(_enclose(graph, network, low, high, split, spare))
    return Affine(*(np.concatenate(each, axis=-2) for each in zip(*parts, strict=True)))


def _enclose(
    graph: Graph, network: Graph | None, lower: Array, upper: Array, split: int, spare: int
) -> Affine:
    boxes, count = lower.shape[1], split + spare
    units = np.eye(quadratic.slope_count(count))[..., None]
    unused = list(units[split:count])
    last_use = {i: at for at, node in enumerate(graph.nodes) for i in node.operands}
    forms: dict[int, Affine] = {}
    passes: dict[tuple[int, ...], list[Linear]] = {}
    for at, (node, constants) in enumerate(zip(graph.nodes, graph.constants, strict=True)):
        check_time()
        xs = [forms[i] for i in node.operands]
        if node.operation == "input":
            ends = _padded(lower[node.number]), _padded(upper[node.number])
            middle, half = affine.middle_and_half(*ends)
            followed = node.number < split
            slopes = units[node.number if followed else 0] * half * followed
            forms[at] = affine.form(middle, slopes, half * (not followed), *ends)
        elif node.operation == "constant":
            zero, value = np.zeros(BOXES_AT_ONCE), np.full(BOXES_AT_ONCE, constants[0])
            slack = affine.rounding(value) * abs(value)
            forms[at] = affine.form(value, units[0] * zero, zero, value - slack, value + slack)
        elif node.operation == "policy":
            if node.operands not in passes:
                assert network is not None
                box = np.array([(x.lower[:boxes], x.upper[:boxes]) for x in xs]).transpose(1, 2, 0)
                passes[node.operands] = enclose_network(network, *box)
            rule = passes[node.operands][node.number]
            weights, offset, error = jax.tree.map(_padded, (rule.weights, rule.offset, rule.error))
            added, error = (
                (unused.pop() * error, 0 * error) if unused else (0 * units[0] * error, error)
            )
            rule = Linear(weights, offset, error, rule.lower, rule.upper, added)
            forms[at] = _compiled(_applied)(rule, xs)
        else:
            forms[at] = _compiled(_operate, 0, 1)(node.operation, count, xs, np.array(constants))
        for i in set(node.operands):
            if last_use[i] == at and i not in graph.outputs:
                del forms[i]
    results = zip(*(forms[i] for i in graph.outputs), strict=True)
    return Affine(*(np.stack(each, axis=-1)[..., :boxes, :] for each in results))


def _padded(values: np.ndarray) -> np.ndarray:
    return np.resize(values, BOXES_AT_ONCE)


@functools.cache
def _compiled(function: Callable[..., Affine], *static: int) -> Callable[..., Affine]:
    options = compiler_options() | {"xla_backend_optimization_level": 2}
    return jax.jit(function, static_argnums=static, compiler_options=options)


def _applied(rule: Linear, xs: Sequence[Affine]) -> Affine:
    return affine.apply(rule, xs)[0]


def _operate(operation: str, count: int, xs: Sequence[Affine], constants: Any) -> Affine:
    if operation in _SECOND_ORDER:
        return _applied(_SECOND_ORDER[operation](*xs, count), xs)
    return _applied(affine.rule_of(operation, xs, constants, 0), xs)
