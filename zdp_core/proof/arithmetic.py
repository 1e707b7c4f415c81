"""JAX's arithmetic, on arrays of terms and numbers. A truth value is positive if true."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from zdp_core.proof.affine import CURVES
from zdp_core.proof.graph import Term, UnboundedError, choose, function, maximum, minimum, weighted


def margin(truth: Any) -> Any:
    """A truth value as a number."""
    return truth if isinstance(truth, Term) else 1.0 if truth > 0 else -1.0


def each_of(operation: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(operation, len(arrays), 1)(*arrays), object)


def power(x: Any, exponent: Any) -> Any:
    if isinstance(exponent, Term) or exponent % 0.5:
        return function("exp", exponent * function("log", x))
    if exponent < 0:
        return function("reciprocal", power(x, -exponent))
    if exponent % 1 == 0.5:
        return power(function("sqrt", x), 2 * exponent)
    if exponent < 2:
        return x if exponent else 1.0
    root = power(x, exponent // 2)
    return root * root * power(x, exponent % 2)


def _compared(test: Callable[[Any, Any], Any], gap: Callable[[Any], Any]) -> Callable[..., Any]:
    def compare(x: Any, y: Any) -> Any:
        difference = x - y
        return gap(difference) if isinstance(difference, Term) else test(difference, 0)

    return compare


def _logic(both: bool) -> Callable[[Any, Any], Any]:
    def combine(x: Any, y: Any) -> Any:
        if isinstance(x, Term) and isinstance(y, Term):
            return minimum(x, y) if both else maximum(x, y)
        known, other = (y, x) if isinstance(x, Term) else (x, y)
        return other if (known > 0) == both else known

    return combine


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(function, name) for name in (*CURVES, "sin", "cos")},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    "add_any": operator.add,
    "div": lambda x, y: x * function("reciprocal", y),
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "pow": power,
    "rsqrt": lambda x: power(x, -0.5),
    "tan": lambda x: function("sin", x) / function("cos", x),
    "log1p": lambda x: function("log", 1 + x),
    "logistic": lambda x: (1 + function("tanh", x / 2)) / 2,
    "sign": lambda x: choose(x, 1.0, -1.0) if isinstance(x, Term) else np.sign(x),
    "select_n": lambda test, otherwise, then: choose(test, then, otherwise),
    "gt": _compared(operator.gt, lambda gap: gap),
    "ge": _compared(operator.ge, lambda gap: gap),
    "lt": _compared(operator.lt, operator.neg),
    "le": _compared(operator.le, operator.neg),
    "ne": _compared(operator.ne, lambda gap: function("abs", gap)),
    "eq": _compared(operator.eq, lambda gap: -function("abs", gap)),
    "and": _logic(both=True),
    "or": _logic(both=False),
    "not": lambda x: -margin(x),
    # Any real number is finite, and a term that is none has no bounds.
    "is_finite": lambda x: isinstance(x, Term) or np.isfinite(x),
}


def _total(values: Sequence[Any]) -> Any:
    return weighted(values, [1.0] * len(values))


REDUCTIONS: dict[str, Callable[[Sequence[Any]], Any]] = {
    "reduce_sum": _total,
    **{
        f"reduce_{name}": functools.partial(functools.reduce, ELEMENTWISE[each])
        for name, each in (
            ("max", "max"),
            ("min", "min"),
            ("and", "and"),
            ("or", "or"),
            ("prod", "mul"),
        )
    },
}


def reduced(reduction: Callable[[Sequence[Any]], Any], x: np.ndarray, axes: Any) -> np.ndarray:
    x = np.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim))
    result = np.empty(x.shape[: x.ndim - len(axes)], object)
    for at in np.ndindex(result.shape):
        result[at] = reduction(list(np.ravel(x[at])))
    return result


def dot(x: np.ndarray, y: np.ndarray, summed: Any, batched: Any) -> np.ndarray:
    """Lay both out as [batch, own axes of x, own axes of y, summed], multiply and add."""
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


def converted(x: np.ndarray, old: Any, new: Any) -> np.ndarray:
    if old == new or (old != np.bool_ and np.issubdtype(new, np.floating)):
        return x
    if old != np.bool_:
        raise UnboundedError(f"there is no bound for turning a number into {np.dtype(new).name}")
    return each_of(lambda test: choose(test, 1.0, 0.0), x)
