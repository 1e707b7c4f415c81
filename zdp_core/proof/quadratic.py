"""Affine forms that also follow the products of a box's coordinates.

The terms of a fitted polynomial bend far more than their sum does. An affine form adds up all of
those bends as errors. Here they cancel, and the error shrinks with the cube of the box's size.

Of a form's slopes, the first `count` are by the coordinates e. The others are by e_i e_j for each
i < j, and by 2 e_i^2 - 1, all of which are in [-1, 1] as well.
"""

from zdp_core.proof import affine
from zdp_core.proof.affine import Affine, Array, Linear, rounding
from zdp_core.xla import once


def slope_count(count: int) -> int:
    """The slopes of a form with so many coordinates."""
    return count + count * (count + 1) // 2


def product(x: Affine, y: Affine, count: int) -> Linear:
    """x y, about the centres of the two."""
    added, offset, error = _deviations_multiplied(x, y, count)
    plain, offset = affine.product(x, y), offset - x.centre * y.centre
    return Linear((y.centre, x.centre), offset, error, plain.lower, plain.upper, added)


def square(x: Affine, count: int) -> Linear:
    added, offset, error = _deviations_multiplied(x, x, count)
    chord = affine.curve("square", x)
    return Linear((2 * x.centre,), offset - x.centre**2, error, chord.lower, chord.upper, added)


def sqrt(x: Affine, count: int) -> Linear:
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


def sine(x: Affine, count: int, quarter_turns: int) -> Linear:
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
