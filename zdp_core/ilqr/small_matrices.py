"""Small matrices with the batch on the last axis, so that each operation fills the vector units."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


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
