"""A system's functions and their derivatives at one knot, with the batch on the last axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from zdp_core.fusion import once
from zdp_core.ilqr.small_matrices import apply, total
from zdp_core.system import System


def batched(system: System, method: Callable[..., Any]) -> Callable[..., Any]:
    """One of the system's methods, for arrays with a trailing batch axis."""
    return method if system.vectorized else jax.vmap(method, in_axes=-1, out_axes=-1)


class Expansion(NamedTuple):
    """Derivatives by w = (x, u), whose index comes first."""

    dynamics: Float[Array, "w n batch"]
    cost_gradient: Float[Array, "w batch"]
    cost_hessian: Float[Array, "w w batch"]
    lower: Float[Array, "m batch"]
    upper: Float[Array, "m batch"]
    lower_slope: Float[Array, "n m batch"]
    upper_slope: Float[Array, "n m batch"]


def _with_jacobian(
    function: Callable[[Array], Any], at: Float[Array, "w batch"]
) -> tuple[Any, Any]:
    """Samples are independent, so one tangent for each coordinate serves the whole batch."""
    basis = jnp.broadcast_to(jnp.eye(len(at), dtype=at.dtype)[..., None], (len(at), *at.shape))
    return jax.vmap(lambda tangent: jax.jvp(function, (at,), (tangent,)), out_axes=(None, 0))(basis)


def _gradient_and_hessian(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    return _with_jacobian(jax.grad(lambda w: function(w).sum()), at)


def expand(system: System, x: Array, u: Array) -> Expansion:
    """Dynamics and bounds to first order, and the cost to second."""
    n, w = len(x), jnp.concatenate([x, u])
    step, bounds = batched(system, system.step), batched(system, system.input_bounds)
    cost = batched(system, system.cost)
    (_, limits), (dynamics, slopes) = once(
        lambda w: _with_jacobian(lambda w: (step(w[:n], w[n:]), bounds(w[:n])), w), w
    )
    quadratic = once(lambda w: _gradient_and_hessian(lambda w: cost(w[:n], w[n:]), w), w)
    return Expansion(dynamics, *quadratic, *limits, slopes[0][:n], slopes[1][:n])


def curvature(
    system: System, x: Array, u: Array, costate: Array, on_lower: Array, on_upper: Array
) -> Float[Array, "w w batch"]:
    """The Hessian of dynamics and bounds, weighted by their multipliers: what iLQR leaves out."""
    n = len(x)

    def weighted(w: Array) -> Array:
        lower, upper = batched(system, system.input_bounds)(w[:n])
        following = batched(system, system.step)(w[:n], w[n:])
        return total(costate * following) + total(on_lower * lower + on_upper * upper)

    return once(lambda w: _gradient_and_hessian(weighted, w)[1], jnp.concatenate([x, u]))


def terminal_cost(system: System, x: Array) -> tuple[Array, Array, Array]:
    """LQR's cost to go, with its gradient and Hessian."""
    hessian = jnp.asarray(2 * system.lqr.value, x.dtype)[..., None]
    gradient = apply(hessian, x)
    return total(x * gradient) / 2, gradient, jnp.broadcast_to(hessian, (len(x), *x.shape))


def admissible(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, with an empty interval replaced by its midpoint."""
    middle = (lower + upper) / 2
    return jnp.minimum(lower, middle), jnp.maximum(upper, middle)
