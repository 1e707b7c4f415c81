"""Affine forms: bounds on a value over a box that keep track of how it depends on the box.

A point of a box is its middle plus `e` times its half widths, with each e in [-1, 1]. Every
operation is replaced by a linear one and an error that holds over the range of its operands. The
error of a box therefore shrinks with the square of its size, where an interval's shrinks with
the size.

The same code runs in NumPy and in JAX, and in either float type. It allows for rounding twice: its
own, and that of a program which evaluates the operation in the same type. A bound that cannot be
given is NaN, and no comparison with NaN holds.

A processor may take a denormal number for 0, or keep it. So every operation is allowed a small
absolute error, and a value beyond `largest` has no bound: it could magnify such a number.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

Array = Any

# The roundings that any one operation is allowed, beside two for each term of a sum. That is also
# the accuracy that is assumed of functions such as tanh.
_ROUNDINGS = 24
# Wider values than this go without an interval, which costs more there than it gains.
NARROW = 16


class Affine(NamedTuple):
    """The value is within `radius` of `centre + sum(e * slopes)`, and between `lower` and `upper`.

    `slopes` has one more axis in front, for the box's coordinates. No value of the form exceeds
    `size`, which is what rounding errors scale with.
    """

    centre: Array
    slopes: Array
    radius: Array
    lower: Array
    upper: Array
    size: Array


class Linear(NamedTuple):
    """An operation is within `error` of `sum(weights * operands) + offset`, and in an interval.

    `added` is more slopes, for what is not linear in the operands but is known in terms of the box.
    """

    weights: Sequence[Array]
    offset: Array
    error: Array
    lower: Array
    upper: Array
    added: Array = 0.0


def rounding(like: Array, terms: int = 0) -> float:
    """The relative error of an operation that adds so many terms, in any order."""
    return (_ROUNDINGS + 2 * terms) * float(np.finfo(like.dtype).eps) / 2


def largest(dtype: Any) -> float:
    """The largest size that has a bound: 3e9 in float32, and 8e76 in float64."""
    return float(np.finfo(dtype).tiny) ** -0.25


def form(
    centre: Array, slopes: Array, radius: Array, lower: Array = -np.inf, upper: Array = np.inf
) -> Affine:
    """The form, with the tighter of its own range and of this one."""
    xp = centre.__array_namespace__()
    reach = sum(abs(slopes)) + radius
    size = abs(centre) + reach
    size = xp.where(size < largest(centre.dtype), size, np.nan)
    reach = reach + rounding(centre, len(slopes)) * size + _underflow(centre)
    if np.ndim(lower):
        lower, upper = _clear_of_underflow(lower), -_clear_of_underflow(-upper)
    ends = xp.maximum(centre - reach, lower), xp.minimum(centre + reach, upper)
    return Affine(centre, slopes, radius, *ends, size)


def apply(rule: Linear, operands: Sequence[Affine], terms: int = 0) -> tuple[Affine, Array]:
    """The result, and the part of its radius that arises in this operation."""
    centre, slopes, radius, size = rule.offset, rule.added, 0.0, abs(rule.offset) + rule.error
    for weight, x in zip(rule.weights, operands, strict=True):
        centre, slopes = centre + weight * x.centre, slopes + weight * x.slopes
        radius, size = radius + abs(weight) * x.radius, size + abs(weight) * x.size
    own = rule.error + rounding(centre, terms + len(operands)) * size + _underflow(centre)
    return form(centre, slopes, radius + own, rule.lower, rule.upper), own


def matmul(x: Affine, matrix: Array) -> tuple[Affine, Array]:
    """`x @ matrix`, and the part of its radius that arises here."""
    xp, error = x.centre.__array_namespace__(), rounding(x.centre, len(matrix))
    values = xp.concat([x.centre[None], x.slopes]) @ matrix
    radius, size = xp.stack([x.radius, x.size]) @ abs(matrix)
    own = error * size + _underflow(size)
    if max(matrix.shape) > NARROW:
        return form(values[0], values[1:], radius + own), own
    # Only an interval shows that a sum of squares is not negative.
    low, high = _widened(x.lower, x.upper, len(matrix))
    plus, minus = xp.maximum(matrix, 0), xp.minimum(matrix, 0)
    lost = _lost_by(matrix).sum(axis=0)
    ends = low @ plus + high @ minus - lost, high @ plus + low @ minus + lost
    return form(values[0], values[1:], radius + own, *ends), own


def weighted_sum(
    xs: Sequence[Affine], weights: Sequence[Array], offset: Array, terms: int
) -> Linear:
    """`sum(weights * xs) + offset`, as part of a sum of `terms` more."""
    xp, terms = xs[0].centre.__array_namespace__(), terms + len(xs)
    slack = rounding(xs[0].centre, terms) * abs(offset)
    lower, upper = offset - slack, offset + slack
    for weight, x in zip(weights, xs, strict=True):
        a, b = weight * x.lower, weight * x.upper
        low, high = _widened(xp.minimum(a, b), xp.maximum(a, b), terms)
        lower, upper = lower + low - _lost_by(weight), upper + high + _lost_by(weight)
    return Linear(weights, offset, 0.0, lower, upper)


def product(x: Affine, y: Affine) -> Linear:
    """x y is linear but for (x - a)(y - b), where a and b are the middles of their ranges."""
    (a, across), (b, up) = (middle_and_half(each.lower, each.upper) for each in (x, y))
    corners = [one * other for one in (x.lower, x.upper) for other in (y.lower, y.upper)]
    return Linear((b, a), -a * b, across * up, *_widened(*_extremes(corners)))


def choice(test: Affine, x: Affine, y: Affine) -> Linear:
    """x where `test` is positive, y where it is negative, and either where it is 0."""
    xp = test.centre.__array_namespace__()
    share = xp.where(test.lower > 0, 1.0, xp.where(test.upper < 0, 0.0, 0.5))
    apart = xp.maximum(x.upper - y.lower, y.upper - x.lower)
    lower, upper = _extremes([x.lower, x.upper, y.lower, y.upper])
    return Linear((0 * share, share, 1 - share), 0.0, (share == 0.5) * apart / 2, lower, upper)


class Curve(NamedTuple):
    """A function, where it has a given slope or a kink, and where it turns round."""

    value: Callable[[Any, Array], Array]
    tangent_at: Callable[[Any, Array], Array]
    mirrored: bool = False
    turns_at_zero: bool = False


CURVES = {
    "relu": Curve(lambda xp, x: xp.maximum(x, 0), lambda xp, a: 0 * a),
    "abs": Curve(lambda xp, x: abs(x), lambda xp, a: 0 * a, turns_at_zero=True),
    "square": Curve(lambda xp, x: x * x, lambda xp, a: a / 2, turns_at_zero=True),
    "sqrt": Curve(lambda xp, x: xp.sqrt(x), lambda xp, a: 1 / (2 * a) ** 2),
    "reciprocal": Curve(lambda xp, x: 1 / x, lambda xp, a: 1 / xp.sqrt(abs(a)), True),
    "exp": Curve(lambda xp, x: xp.exp(x) + np.finfo(x.dtype).tiny, lambda xp, a: xp.log(abs(a))),
    # A runtime may compute these two with an error that is small beside 1, not beside their value.
    "elu + 1": Curve(
        lambda xp, x: xp.maximum(x, 0) + xp.exp(xp.minimum(x, 0)), lambda xp, a: xp.log(abs(a))
    ),
    "softplus + 1": Curve(
        lambda xp, x: xp.logaddexp(x, 0) + 1,
        lambda xp, a: xp.log(abs(a)) - xp.log(xp.maximum(1 - a, 0)),
    ),
    "log": Curve(lambda xp, x: xp.log(x), lambda xp, a: 1 / abs(a)),
    "tanh": Curve(
        lambda xp, x: xp.tanh(x), lambda xp, a: xp.acosh(xp.maximum(abs(a) ** -0.5, 1)), True
    ),
    "asin": Curve(
        lambda xp, x: xp.asin(x), lambda xp, a: xp.sqrt(xp.maximum(1 - 1 / a**2, 0)), True
    ),
    "atan": Curve(
        lambda xp, x: xp.atan(x), lambda xp, a: xp.sqrt(xp.maximum(1 / abs(a) - 1, 0)), True
    ),
}


def curve(name: str, x: Affine) -> Linear:
    """Take the chord's slope. The curve is farthest from that line at an end or at a tangent."""
    xp, shape = x.centre.__array_namespace__(), CURVES[name]
    low, high = x.lower, x.upper
    if name == "reciprocal":
        low = xp.where((low > 0) | (high < 0), low, np.nan)
    values = [shape.value(xp, low), shape.value(xp, high)]
    slope = (values[1] - values[0]) / (high - low + _underflow(low))
    gaps = [values[0] - slope * low, values[1] - slope * high]
    tangent = shape.tangent_at(xp, slope)
    for at in (tangent, -tangent) if shape.mirrored else (tangent,):
        at = xp.minimum(xp.maximum(at, low), high)
        gaps.append(shape.value(xp, at) - slope * at)
    if shape.turns_at_zero:
        values.append(shape.value(xp, xp.minimum(xp.maximum(low, 0), high)))
    below, above = _extremes(gaps)
    return Linear((slope,), (above + below) / 2, (above - below) / 2, *_widened(*_extremes(values)))


def rule_of(operation: str, xs: Sequence[Affine], constants: Sequence[Array], terms: int) -> Linear:
    """For a node of a graph."""
    match operation:
        case "sum":
            return weighted_sum(xs, constants[:-1], constants[-1], terms)
        case "product":
            return product(*xs)
        case "choice":
            return choice(*xs)
    return curve(operation, xs[0])


def middle_and_half(lower: Array, upper: Array) -> tuple[Array, Array]:
    """An interval that holds this one, although its middle is rounded."""
    xp, middle = lower.__array_namespace__(), (lower + upper) / 2
    return middle, xp.maximum(upper - middle, middle - lower) * (1 + rounding(middle))


def _extremes(values: Sequence[Array]) -> tuple[Array, Array]:
    xp, least, most = values[0].__array_namespace__(), values[0], values[0]
    for value in values[1:]:
        least, most = xp.minimum(least, value), xp.maximum(most, value)
    return least, most


def _widened(lower: Array, upper: Array, terms: int = 0) -> tuple[Array, Array]:
    """No end changes its sign."""
    error = rounding(lower, terms)
    return lower - error * abs(lower), upper + error * abs(upper)


def _clear_of_underflow(lower: Array) -> Array:
    """A lower end that is 0, or else so large that no product of two ends underflows."""
    xp, least = lower.__array_namespace__(), _underflow(lower)
    return xp.where(abs(lower) < least, xp.where(lower < 0, -least, 0 * lower), lower)


def _lost_by(weight: Array) -> Array:
    """What underflow can take from an end times this weight. A graph has no denormal weight."""
    tiny = (weight != 0) & (abs(weight) < _underflow(weight))
    return tiny.astype(weight.dtype) * _underflow(weight)


def _underflow(like: Array) -> float:
    """Far more than is lost where a processor takes tiny numbers for 0."""
    return float(np.finfo(like.dtype).tiny) ** 0.5
