"""JAX's arithmetic, on arrays of terms and numbers, with a table of rules for each type.

A truth value is a margin: a number that is positive if it is true, and negative if it is false.
"""

import functools
import hashlib
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from zdp_core.proof.graph import Term, UnboundedError, choose, function, maximum, minimum, weighted

Rule = Callable[..., Any]

# Up to this, a power is a few products. Beyond it, it is an exponential.
_HIGHEST_POWER = 1024
_MOST_UNKNOWNS = 4


def margin(truth: Any) -> Any:
    """A truth value as a number."""
    return truth if isinstance(truth, Term) else 1.0 if truth > 0 else -1.0


def each_of(operation: Rule, *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(operation, len(arrays), 1)(*arrays), object)


def power(x: Any, exponent: Any) -> Any:
    if isinstance(exponent, Term) or not abs(exponent) <= _HIGHEST_POWER or exponent % 0.5:
        return function("exp", exponent * function("log", x))
    if exponent < 0:
        return function("reciprocal", power(x, -exponent))
    if exponent % 1 == 0.5:
        return power(function("sqrt", x), 2 * exponent)
    if exponent < 2:
        return x if exponent else 1.0
    root = power(x, exponent // 2)
    return root * root * power(x, exponent % 2)


def sigmoid(x: Any) -> Any:
    return (1 + function("tanh", x / 2)) / 2


def switch(index: Any, *cases: Any) -> Any:
    """The case with this whole number, or the nearest that there is."""
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = either(index - (number - 0.5), chosen, case)
    return chosen


def either(test: Any, otherwise: Any, then: Any) -> Any:
    chosen = choose(test, then, otherwise)
    return _tied(chosen, "if", then, otherwise) if isinstance(test, Term) else chosen


def _tied(truth: Any, word: str, *parts: Any) -> Any:
    """With the `ties` of this word over these truth values. Strict comparisons alone give 0."""
    ties = [each.ties if isinstance(each, Term) else 0 for each in parts]
    if not isinstance(truth, Term) or (word != "not" and not any(ties)):
        return truth
    return replace(truth, ties=int(hashlib.sha256(f"{word}{ties}".encode()).hexdigest()[:15], 16))


def _not(x: Any) -> Any:
    return _tied(-x, "not", x)


def _logic(both: bool) -> Rule:
    def combine(x: Any, y: Any) -> Any:
        if isinstance(x, Term) and isinstance(y, Term):
            return _tied(minimum(x, y) if both else maximum(x, y), "with", x, y)
        known, other = (y, x) if isinstance(x, Term) else (x, y)
        return other if (known > 0) == both else known

    return combine


_and, _or = _logic(both=True), _logic(both=False)


def _comparisons(step: float) -> dict[str, Rule]:
    """For numbers that are equal, or else at least `step` apart."""

    def compared(test: Rule, gap: Rule) -> Rule:
        if_equal = test(0, 0)

        def compare(x: Any, y: Any) -> Any:
            if x == y:
                return margin(if_equal) + 0.0 * x
            if not isinstance(difference := x - y, Term):
                return margin(test(difference, 0))
            if step:
                return gap(difference) + margin(if_equal) * step / 2
            return _tied(gap(difference), "not") if if_equal else gap(difference)

        return compare

    return {
        "gt": compared(operator.gt, lambda gap: gap),
        "ge": compared(operator.ge, lambda gap: gap),
        "lt": compared(operator.lt, operator.neg),
        "le": compared(operator.le, operator.neg),
        "ne": compared(operator.ne, lambda gap: function("abs", gap)),
        "eq": compared(operator.eq, lambda gap: -function("abs", gap)),
    }


def _atan2(y: Any, x: Any) -> Any:
    """By half the angle. There is no bound where it jumps, along the negative x axis."""
    return 2 * function("atan", y * function("reciprocal", function("sqrt", x * x + y * y) + x))


def _sign(x: Any) -> Any:
    return choose(x, 1.0, choose(-x, -1.0, 0.0))


_exp, _log = functools.partial(function, "exp"), functools.partial(function, "log")

_OF_ANY_NUMBER: dict[str, Rule] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{name: functools.partial(function, name) for name in ("abs", "square")},
    "add_any": operator.add,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "sign": _sign,
}
ELEMENTWISE: dict[str, Rule] = {
    **_OF_ANY_NUMBER,
    **_comparisons(step=0.0),
    **{
        name: functools.partial(function, name)
        for name in ("sqrt", "exp", "log", "sin", "cos", "tanh", "asin", "atan")
    },
    "div": lambda x, y: x * function("reciprocal", y),
    "pow": power,
    "rsqrt": lambda x: power(x, -0.5),
    "cbrt": lambda x: _sign(x) * power(function("abs", x), 1 / 3),
    "exp2": lambda x: _exp(math.log(2) * x),
    "expm1": lambda x: _exp(x) - 1,
    "log1p": lambda x: _log(1 + x),
    "logistic": sigmoid,
    "tan": lambda x: function("sin", x) / function("cos", x),
    "acos": lambda x: math.pi / 2 - function("asin", x),
    "atan2": _atan2,
    "sinh": lambda x: (_exp(x) - _exp(-x)) / 2,
    "cosh": lambda x: (_exp(x) + _exp(-x)) / 2,
    "asinh": lambda x: _log(x + function("sqrt", x * x + 1)),
    "acosh": lambda x: _log(x + function("sqrt", x - 1) * function("sqrt", x + 1)),
    "atanh": lambda x: (_log(1 + x) - _log(1 - x)) / 2,
    # True wherever x has a bound.
    "is_finite": lambda x: 1.0 + 0.0 * x,
}
"""For real numbers."""

INTEGERS: dict[str, Rule] = {**_OF_ANY_NUMBER, **_comparisons(step=1.0)}
"""For whole numbers that do not overflow. They come from truth values, as a count does."""

TRUTHS: dict[str, Rule] = {
    "not": _not,
    **dict.fromkeys(("and", "min"), _and),
    **dict.fromkeys(("or", "max"), _or),
    **dict.fromkeys(("xor", "ne"), lambda x, y: _or(_and(x, _not(y)), _and(_not(x), y))),
    "eq": lambda x, y: _or(_and(x, y), _and(_not(x), _not(y))),
    "gt": lambda x, y: _and(x, _not(y)),
    "ge": lambda x, y: _or(x, _not(y)),
    "lt": lambda x, y: _and(_not(x), y),
    "le": lambda x, y: _or(_not(x), y),
}

# By operation: the rule that it repeats along an axis.
REDUCTIONS = {f"reduce_{name}": name for name in ("max", "min", "and", "or", "xor")}
REDUCTIONS |= {"reduce_sum": "add", "reduce_prod": "mul"}
RUNNING = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}


def reduced(rule: Rule, x: np.ndarray, axes: Any) -> np.ndarray:
    x = np.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim))
    result = np.empty(x.shape[: x.ndim - len(axes)], object)
    for at in np.ndindex(result.shape):
        row = list(x[(*at, ...)].flat)
        is_sum = rule is operator.add
        result[at] = weighted(row, [1.0] * len(row)) if is_sum else functools.reduce(rule, row)
    return result


def running(rule: Rule, x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    if reverse:
        return np.flip(running(rule, np.flip(x, axis), axis, False), axis)
    return np.asarray(np.frompyfunc(rule, 2, 1).accumulate(x, axis), object)


def dot(x: np.ndarray, y: np.ndarray, dimension_numbers: Any) -> np.ndarray:
    """Lay both out as [batch, own axes of x, own axes of y, summed], multiply and add."""
    summed, batched = dimension_numbers
    count, batch = len(summed[0]), len(batched[0])
    x, y = (
        np.moveaxis(a, [*first, *last], [*range(batch), *range(-count, 0)])
        for a, first, last in zip((x, y), batched, summed, strict=True)
    )
    own_x, own_y = (a.ndim - batch - count for a in (x, y))
    x = np.expand_dims(x, tuple(range(batch + own_x, batch + own_x + own_y)))
    y = np.expand_dims(y, tuple(range(batch, batch + own_x)))
    x, y = np.broadcast_arrays(x, y)
    result = np.empty(x.shape[: x.ndim - count], object)
    for at in np.ndindex(result.shape):
        pairs = (
            _term_first(*pair) for pair in zip(x[(*at, ...)].flat, y[(*at, ...)].flat, strict=True)
        )
        result[at] = weighted(*zip(*pairs, strict=True))
    return result


def _term_first(x: Any, y: Any) -> tuple[Any, Any]:
    """A product as a value and a weight, which is a number."""
    if isinstance(y, Term):
        return (x * y, 1.0) if isinstance(x, Term) else (y, x)
    return x, y


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By Cramer's rule, which needs no pivot. There is no bound where the matrix is singular."""
    size, product = len(matrix), (((1,), (0,)), ((), ()))
    if not any(isinstance(each, Term) for each in matrix.flat):
        return dot(np.linalg.inv(matrix.astype(float)), right, product)
    if size > _MOST_UNKNOWNS:
        raise UnboundedError(f"there is no bound for solving for over {_MOST_UNKNOWNS} unknowns")
    adjugate = np.empty((size, size), object)
    for i, j in np.ndindex(size, size):
        adjugate[j, i] = (-1.0) ** (i + j) * _determinant(_without(matrix, i, j))
    inverse = function("reciprocal", _determinant(matrix))
    return each_of(lambda x: x * inverse, dot(adjugate, right, product))


def _without(matrix: np.ndarray, row: int, column: int) -> np.ndarray:
    return np.delete(np.delete(matrix, row, axis=0), column, axis=1)


def _determinant(matrix: np.ndarray) -> Any:
    terms: Sequence[Any] = [
        matrix[0, j] * _determinant(_without(matrix, 0, j)) for j in range(len(matrix))
    ]
    return weighted(terms, [(-1.0) ** j for j in range(len(terms))]) if terms else 1.0
