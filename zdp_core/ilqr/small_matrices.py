"""Small matrices with the batch on the last axis, so that each operation fills the vector units."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Written out entry by entry, a larger elimination takes XLA minutes to compile.
_MOST_UNROLLED = 8


def choose(condition: Bool[Array, " batch"], new: Any, old: Any) -> Any:
    """Take each sample from `new` where the condition holds, else from `old`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def total(rows: Array) -> Array:
    """The sum over the first axis, spelled out so that it fuses with what feeds it."""
    return functools.reduce(operator.add, (rows[i] for i in range(len(rows))))


def inner(a: Float[Array, "k i batch"], b: Float[Array, "k j batch"]) -> Float[Array, "i j batch"]:
    """a^T b."""
    return functools.reduce(operator.add, (a[k][:, None] * b[k] for k in range(len(a))))


def outer(a: Float[Array, "i k batch"], b: Float[Array, "j k batch"]) -> Float[Array, "i j batch"]:
    """a b^T."""
    return functools.reduce(operator.add, (a[:, k, None] * b[:, k] for k in range(a.shape[1])))


def apply(a: Float[Array, "i k batch"], x: Float[Array, "k batch"]) -> Float[Array, "i batch"]:
    """a x."""
    return functools.reduce(operator.add, (a[:, k] * x[k] for k in range(len(x))))


def apply_transposed(
    a: Float[Array, "k i batch"], x: Float[Array, "k batch"]
) -> Float[Array, "i batch"]:
    """a^T x."""
    return functools.reduce(operator.add, (a[k] * x[k] for k in range(len(x))))


def solve_rows(
    matrix: list[list[Array]], right: list[Array]
) -> tuple[list[Array], Bool[Array, " batch"]]:
    """Gauss-Jordan elimination without pivoting, and whether every pivot was positive.

    For a symmetric matrix that is the test for positive definiteness.
    """
    if len(matrix) > _MOST_UNROLLED:
        return _solve_stacked(matrix, right)
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    positive = jnp.array(True)
    for i in range(len(rows)):
        positive &= rows[i][i] > 0
        inverse = 1 / rows[i][i]
        rows[i] = [entry * inverse for entry in rows[i]]
        for j in range(len(rows)):
            if j != i:
                rows[j] = [a - rows[j][i] * b for a, b in zip(rows[j], rows[i], strict=True)]
    return [row[-1] for row in rows], positive


def solve_batch(
    matrix: Float[Array, "m m *batch"], right: Float[Array, "m k *batch"]
) -> tuple[Float[Array, "m k *batch"], Bool[Array, " *batch"]]:
    """`solve_rows` for whole arrays, as a loop over the pivots."""
    size = len(matrix)
    places = jnp.arange(size).reshape(size, *[1] * (matrix.ndim - 1))

    def eliminate(so_far: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
        rows, positive = so_far
        pivot = rows[i, i]
        scaled = rows[i] / pivot
        rows = jnp.where(places == i, scaled, rows - rows[:, i][:, None] * scaled)
        return (rows, positive & (pivot > 0)), None

    start = jnp.concatenate([matrix, right], axis=1), jnp.ones(matrix.shape[2:], bool)
    rows, positive = jax.lax.scan(eliminate, start, jnp.arange(size))[0]
    return rows[:, size:], positive


def _solve_stacked(matrix: list[list[Array]], right: list[Array]) -> tuple[list[Array], Array]:
    """Each of `right` has the shape of an entry of the matrix, perhaps after one more axis."""
    square = jnp.stack([jnp.stack(jnp.broadcast_arrays(*row)) for row in matrix])
    sides = jnp.stack(right)
    solved, positive = solve_batch(square, sides.reshape(len(right), -1, *square.shape[2:]))
    return list(solved.reshape(sides.shape)), positive
