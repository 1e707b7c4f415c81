"""Bounds on the results of a graph of scalars over a batch of boxes, in float64.

The terms of a fitted polynomial bend far more than their sum does, and a plain affine form adds up
all those bends as errors. So these forms also follow the products of a box's coordinates e. The
bends then cancel, and the error shrinks with the cube of the box's size. Of a form's slopes, the
first `count` are by e. The others are by e_i e_j for each i < j, and by 2 e_i^2 - 1, all of which
are in [-1, 1] as well.

Each kind of operation is compiled once and called for each node, since XLA would take minutes over
a whole graph.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from zdp_core.proof import affine
from zdp_core.proof.affine import Affine, Array, Linear, rounding
from zdp_core.proof.deadline import check_time
from zdp_core.proof.graph import Graph
from zdp_core.proof.network_bounds import enclose_network
from zdp_core.xla import compiler_options, once

BOXES_AT_ONCE = 2048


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
    units = np.eye(_slope_count(count))[..., None]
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


def _slope_count(count: int) -> int:
    """The slopes of a form with so many coordinates."""
    return count + count * (count + 1) // 2


def _product(x: Affine, y: Affine, count: int) -> Linear:
    """x y, about the centres of the two."""
    added, offset, error = _deviations_multiplied(x, y, count)
    plain, offset = affine.product(x, y), offset - x.centre * y.centre
    return Linear((y.centre, x.centre), offset, error, plain.lower, plain.upper, added)


def _square(x: Affine, count: int) -> Linear:
    added, offset, error = _deviations_multiplied(x, x, count)
    chord = affine.curve("square", x)
    return Linear((2 * x.centre,), offset - x.centre**2, error, chord.lower, chord.upper, added)


def _sqrt(x: Affine, count: int) -> Linear:
    """With s^2 the centre and d = x - s^2: sqrt(x) = s + d / 2s - d^2 / (2s (sqrt(x) + s)^2).

    Near 0 the chord is the closer bound, and is taken.
    """
    xp, chord = x.centre.__array_namespace__(), affine.curve("sqrt", x)
    root = xp.sqrt(x.centre)
    least, most = (1 / (2 * root * (end + root) ** 2) for end in (chord.upper, chord.lower))
    bend, doubt = affine.middle_and_half(least, most)
    added, offset, error = _deviations_multiplied(x, x, count)
    farthest = xp.maximum(x.upper - x.centre, x.centre - x.lower)
    error = bend * error + (doubt + rounding(root) * most) * farthest**2
    own = xp.stack([1 / (2 * root), root / 2 - bend * offset, error, -bend])
    is_closer = error < chord.error
    chosen = xp.where(
        is_closer, own, xp.stack([*chord.weights, chord.offset, chord.error, 0 * x.size])
    )
    weight, offset, error, factor = once(lambda each: each, chosen)
    return Linear((weight,), offset, error, chord.lower, chord.upper, factor * added)


def _sine(x: Affine, count: int, quarter_turns: int) -> Linear:
    """The sine for 0, and the cosine for 1, by Taylor's series. No derivative exceeds 1."""
    xp = x.centre.__array_namespace__()
    sin, cos = once(lambda each: each, (xp.sin(x.centre), xp.cos(x.centre)))
    value, slope = (cos, -sin) if quarter_turns else (sin, cos)
    added, offset, error = _deviations_multiplied(x, x, count)
    farthest = xp.maximum(x.upper - x.centre, x.centre - x.lower)
    error = abs(value) / 2 * error + farthest**3 / 6 + rounding(sin) * (1 + farthest) ** 2
    offset = value - slope * x.centre - value / 2 * offset
    most = 0 * sin + 1 + rounding(sin)
    return Linear((slope,), offset, error, -most, most, -value / 2 * added)


def _deviations_multiplied(x: Affine, y: Affine, count: int) -> tuple[Array, Array, Array]:
    """The slopes, the centre and the radius of (x - its centre) (y - its centre)."""
    xp, a, b = x.centre.__array_namespace__(), x.slopes, y.slopes
    squares = a[:count] * b[:count] / 2
    mixed = [a[i] * b[i + 1 : count] + b[i] * a[i + 1 : count] for i in range(count - 1)]
    linear_x, linear_y = sum(abs(a[:count])), sum(abs(b[:count]))
    # The rest of each form, from its size, which is rounded by less than is allowed for below.
    rest_x, rest_y = abs(x.size - abs(x.centre) - linear_x), abs(y.size - abs(y.centre) - linear_y)
    error = linear_x * rest_y + rest_x * linear_y + rest_x * rest_y
    error = error + rounding(x.centre, 4 * len(a)) * x.size * y.size
    return xp.concat([xp.zeros_like(squares), *mixed, squares]), sum(squares), error


_SECOND_ORDER: dict[str, Callable[..., Linear]] = {
    "product": _product,
    "square": _square,
    "sqrt": _sqrt,
    "sin": functools.partial(_sine, quarter_turns=0),
    "cos": functools.partial(_sine, quarter_turns=1),
}
