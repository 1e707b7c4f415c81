"""A system's functions and their derivatives at a plan's knots, with the batch on the last axis."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zdp_core.ilqr.small_matrices import apply, apply_transposed, inner, solve_rows, total
from zdp_core.lqr import Lqr
from zdp_core.system import System, charged_cost
from zdp_core.xla import once

# A curvature that is negative by less than this fraction of LQR's is rounding.
_ROUNDING = 1e-5
# Enough for eigenvalues down to about a hundredth of the largest. Smaller ones shrink toward 0.
_SIGN_STEPS = 12


def batched(system: System, method: Callable[..., Any]) -> Callable[..., Any]:
    """One of the system's methods, for arrays with a trailing batch axis."""
    return method if system.vectorized else jax.vmap(method, in_axes=-1, out_axes=-1)


def prepared(system: System, x: Float[Array, "n batch"]) -> System:
    """The system, for several calls of `batched` methods at this x."""
    return system.prepared_for(x) if system.vectorized else system


class Expansion(NamedTuple):
    """Derivatives by w = (x, u), whose index comes first. The bounds are on the change of u."""

    dynamics: Float[Array, "w n *knots batch"]
    cost_gradient: Float[Array, "w *knots batch"]
    cost_hessian: Float[Array, "w w *knots batch"]
    lower: Float[Array, "m *knots batch"]
    upper: Float[Array, "m *knots batch"]
    lower_slope: Float[Array, "n m *knots batch"]
    upper_slope: Float[Array, "n m *knots batch"]

    def at(self, knot: Array) -> "Expansion":
        """One knot of a whole plan's expansion."""
        return jax.tree.map(
            lambda a: jax.lax.dynamic_index_in_dim(
                a, knot, a.ndim - 2, keepdims=False, allow_negative_indices=False
            ),
            self,
        )

    def room(self, dx: Float[Array, "n batch"]) -> tuple[Array, Array]:
        """The bounds on the change of u at one knot, to first order in a change of its state."""
        lower = self.lower + apply_transposed(self.lower_slope, dx)
        return admissible(lower, self.upper + apply_transposed(self.upper_slope, dx))


class Value(NamedTuple):
    """The gradient and the Hessian of the cost to go V at one knot."""

    v_x: Float[Array, "n batch"]
    v_xx: Float[Array, "n n batch"]


def _with_jacobian(
    function: Callable[[Array], Any], at: Float[Array, "w batch"]
) -> tuple[Any, Any]:
    """Samples are independent, so one tangent for each coordinate serves the whole batch."""

    def along(direction: Any) -> tuple[Any, Any]:
        return jax.jvp(function, (at,), (jnp.broadcast_to(direction[:, None], at.shape),))

    return jax.vmap(along, out_axes=(None, 0))(np.eye(len(at), dtype=at.dtype))


def _gradient_and_hessian(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """Forward mode twice. Reverse mode turns slices into pads, which XLA does not vectorise."""
    return _with_jacobian(lambda w: _with_jacobian(function, w)[1], at)


def expand(
    system: System,
    states: Float[Array, "horizon n batch"],
    inputs: Float[Array, "horizon m batch"],
    convex: bool = False,
) -> Expansion:
    """Dynamics and bounds to first order, and the cost to second, at all knots in one batch.

    With `convex`, no knot's cost curves downward.
    """
    horizon, n, batch = states.shape
    w = jnp.swapaxes(jnp.concatenate([states, inputs], axis=1), 0, 1).reshape(-1, horizon * batch)
    cost = batched(system, partial(charged_cost, system))

    def step_and_bounds(w: Array) -> tuple[Array, tuple[Array, Array]]:
        x, u = w[:n], w[n:]
        here = prepared(system, x)
        return batched(here, here.step)(x, u), batched(here, here.input_bounds)(x)

    def derivatives(w: Array) -> Expansion:
        (_, (lower, upper)), slopes = _with_jacobian(step_and_bounds, w)
        dynamics, (lower_slope, upper_slope) = slopes
        quadratic = _gradient_and_hessian(lambda w: cost(w[:n], w[n:]), w)
        room = lower - w[n:], upper - w[n:]
        return Expansion(dynamics, *quadratic, *room, lower_slope[:n], upper_slope[:n])

    knots = once(derivatives, w)
    if convex and not system.convex_cost:
        knots = knots._replace(cost_hessian=convexified(system.lqr, knots.cost_hessian))
    return jax.tree.map(lambda a: a.reshape(*a.shape[:-1], horizon, batch), knots)


def curvature(
    system: System, x: Array, u: Array, costate: Array, on_lower: Array, on_upper: Array
) -> Float[Array, "w w batch"]:
    """The Hessian of dynamics and bounds, weighted by their multipliers: what iLQR leaves out."""
    n = len(x)

    def weighted(w: Array) -> Array:
        lower, upper = batched(system, system.input_bounds)(w[:n])
        following = batched(system, system.step)(w[:n], w[n:])
        return total(costate * following) + total(on_lower * lower + on_upper * upper)

    # The dynamics are too costly for a tangent for each pair of coordinates.
    gradient = jax.grad(lambda w: weighted(w).sum())
    return once(lambda w: _with_jacobian(gradient, w)[1], jnp.concatenate([x, u]))


def terminal_cost(system: System, x: Array) -> tuple[Float[Array, " batch"], Value]:
    """LQR's cost to go, and its derivatives."""
    v_xx = jnp.asarray(2 * system.lqr.value, x.dtype)[..., None]
    v_x = apply(v_xx, x)
    return total(x * v_x) / 2, Value(v_x, jnp.broadcast_to(v_xx, (len(x), *x.shape)))


def admissible(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, with an empty interval replaced by its midpoint."""
    middle = (lower + upper) / 2
    return jnp.minimum(lower, middle), jnp.maximum(upper, middle)


def convexified(lqr: Lqr, hessian: Float[Array, "w w knots"]) -> Float[Array, "w w knots"]:
    """Raise negative eigenvalues to 0, in units in which LQR's cost to go is about 1.

    The gradient stays exact, so the solver still ends at a stationary point of the true cost.
    """
    curvatures = np.concatenate([np.diag(lqr.value), np.diag(lqr.input_curvature)])
    root = np.sqrt(np.where(curvatures > 0, curvatures, 1.0))
    scale = jnp.asarray(np.outer(root, root)[..., None], hessian.dtype)
    size, scaled = len(root), hessian / scale
    rows = [[scaled[i, j] + _ROUNDING * (i == j) for j in range(size)] for i in range(size)]
    _, definite = solve_rows(rows, [jnp.zeros_like(rows[0][0])] * size)
    bent = ~definite & jnp.isfinite(scaled).all(axis=(0, 1))

    def raised() -> Array:
        # Newton and Schulz's iteration for the matrix sign. LAPACK would take each knot by itself.
        def sharpen(_: int, sign: Array) -> Array:
            return 1.5 * sign - 0.5 * inner(sign, once(inner, sign, sign))

        length = jnp.sqrt(total(total(scaled**2))) + _ROUNDING
        sign = jax.lax.fori_loop(0, _SIGN_STEPS, sharpen, scaled / length)
        absolute = once(inner, sign, scaled)
        positive = (absolute + inner(sign, absolute)) / 2
        return jnp.where(bent, scale * positive, hessian)

    return jax.lax.cond(bent.any(), raised, lambda: hessian)
