"""Commands: entries of z that no step changes, such as a walking speed.

Each value of the commands has a goal: the state that the system can stay in at no cost. For a
walker that is a gait. With the commands at 0, or with none, the goal is the origin.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_EXACT = 1e-9
# Room for constants that are written in float32.
_ROUNDING = 1e-6
_NEWTON_STEPS = 8


def constant_entries(a: np.ndarray, b: np.ndarray, unactuated_size: int) -> tuple[int, ...]:
    """The places in (eta, z) of each z that (eta, z)' = a (eta, z) + b u leaves as it is."""
    change = np.abs(np.hstack([a - np.eye(len(a)), b])).max(axis=1)
    return tuple(i for i in range(len(a) - unactuated_size, len(a)) if change[i] < _EXACT)


def linear_goals(
    a: np.ndarray, b: np.ndarray, weights: np.ndarray, places: tuple[int, ...]
) -> Float[np.ndarray, "n+m commands"] | None:
    """The goal (eta, z, u) for a unit of each command, or None if one has no goal."""
    n = len(a)
    rest, wanted = np.hstack([a - np.eye(n), b]), np.eye(n)[:, places]
    rest[list(places)] = np.eye(len(weights))[list(places)]
    matrix = _optimality(np, weights / np.abs(weights).max(), rest)
    right = np.vstack([np.zeros((len(weights), len(places))), wanted])
    goals = np.linalg.lstsq(matrix, right)[0][: len(weights)]
    cost, size = (np.diag(g.T @ w @ g) for g, w in ((goals, weights), (abs(goals), abs(weights))))
    free = (cost <= _ROUNDING * size + _EXACT**2).all()
    return goals if free and np.abs(rest @ goals - wanted).max() < _ROUNDING else None


def nearest_rest(
    cost: Callable[[Array], Array], change: Callable[[Array], Array], guess: Array
) -> Array:
    """The least `cost` near the guess at which `change` is 0, by Gauss-Newton steps."""

    def improve(_: int, w: Array) -> Array:
        matrix = _optimality(jnp, jax.hessian(cost)(w), jax.jacfwd(change)(w))
        right = jnp.concatenate([jax.grad(cost)(w), change(w)])
        return w - jnp.linalg.solve(matrix, right)[: len(w)]

    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, guess)


def _optimality(xp: Any, hessian: Any, constraints: Any) -> Any:
    corner = xp.zeros((len(constraints),) * 2, hessian.dtype)
    return xp.block([[hessian, constraints.T], [constraints, corner]])
