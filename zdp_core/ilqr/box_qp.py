"""The minimum of a convex quadratic within a box, for a batch of small problems."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zdp_core.ilqr.small_matrices import apply, solve_batch, solve_rows

# Up to this size the direct method is the quicker one. Its work doubles with each entry.
_MOST_SOLVED_DIRECTLY = 4
_ROUNDS_FOR_AN_ENTRY = 8
_PATIENCE = 3
_ROUNDING_ULPS = 16


def solve_box_qp(
    hessian: Float[Array, "m m batch"],
    gradient: Float[Array, "m batch"],
    lower: Float[Array, "m batch"],
    upper: Float[Array, "m batch"],
) -> tuple[Float[Array, "m batch"], Float[Array, "m batch"]]:
    """The minimiser of u^T H u / 2 + g^T u, and which bound holds each entry: -1, 0 or +1."""
    method = _directly if len(gradient) <= _MOST_SOLVED_DIRECTLY else _by_pivoting
    return method(hessian, gradient, lower, upper)


def _directly(hessian: Array, gradient: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Minimising over the other entries leaves a convex function of entry j, so its bounded minimum
    is its free minimum, clipped. Applying that to each entry in turn needs no iteration.
    """
    size = len(gradient)

    def minimise(bounded: int, fixed: dict[int, Array]) -> tuple[dict[int, Array], list[Array]]:
        if bounded == 0:
            free = [i for i in range(size) if i not in fixed]
            right = [-gradient[i] - sum(hessian[i, j] * u for j, u in fixed.items()) for i in free]
            values, _ = solve_rows([[hessian[i, j] for j in free] for i in free], right)
            return fixed | dict(zip(free, values, strict=True)), []
        j = bounded - 1
        wanted = minimise(j, fixed)[0][j]
        clipped = jnp.clip(wanted, lower[j], upper[j])
        solution, sides = minimise(j, fixed | {j: clipped})
        return solution, [*sides, jnp.sign(wanted - clipped)]

    solution, sides = minimise(size, {})
    return jnp.stack([solution[i] for i in range(size)]), jnp.stack(sides)


class _Pivoting(NamedTuple):
    """`side` is the guess of which bounds hold, and `u` the minimiser under the guess before it."""

    rounds: Int[Array, ""]
    side: Float[Array, "m batch"]
    u: Float[Array, "m batch"]
    unfinished: Bool[Array, " batch"]
    fewest_wrong: Int[Array, " batch"]
    patience: Int[Array, " batch"]


def _by_pivoting(
    hessian: Array, gradient: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Block principal pivoting (Judice and Pires, 1994).

    Each round minimises with some entries held at their bounds. It then holds each free entry that
    broke a bound, and frees each held one that pulls inward. That usually ends in a few rounds, but
    may cycle. So when the wrong entries stop getting fewer, only the last of them is changed.
    """
    size, batch = gradient.shape
    identity, places = jnp.eye(size, dtype=gradient.dtype)[..., None], jnp.arange(size)[:, None]
    rounding = _ROUNDING_ULPS * jnp.finfo(gradient.dtype).eps

    def one_round(last: _Pivoting) -> _Pivoting:
        side, free = last.side, last.side == 0
        right = jnp.where(free, -gradient, jnp.where(side < 0, lower, upper))
        u = solve_batch(jnp.where(free[:, None], hessian, identity), right[:, None])[0][:, 0]
        slope = gradient + apply(hessian, u)
        pulls_in = side * slope > rounding * (abs(gradient) + apply(abs(hessian), abs(u)))
        broken = (u > upper).astype(u.dtype) - (u < lower)
        wanted = jnp.where(free, broken, jnp.where(pulls_in & (lower < upper), 0, side))
        wrong = wanted != side
        count = wrong.sum(axis=0, dtype=jnp.int32)
        patience = jnp.where(count < last.fewest_wrong, _PATIENCE, last.patience - 1)
        is_last = places == jnp.where(wrong, places, -1).max(axis=0)
        side = jnp.where((patience > 0) | is_last, wanted, side)
        fewest = jnp.minimum(count, last.fewest_wrong)
        return _Pivoting(last.rounds + 1, side, u, count > 0, fewest, patience)

    def goes_on(last: _Pivoting) -> Array:
        # Only a matrix that is not positive definite gets as far as the limit.
        return last.unfinished.any() & (last.rounds < _ROUNDS_FOR_AN_ENTRY * size)

    zeros, counts = jnp.zeros_like(gradient), jnp.zeros(batch, jnp.int32)
    first = _Pivoting(jnp.int32(0), zeros, zeros, counts == 0, counts + size + 1, counts)
    end = jax.lax.while_loop(goes_on, one_round, first)
    return jnp.clip(end.u, lower, upper), end.side
