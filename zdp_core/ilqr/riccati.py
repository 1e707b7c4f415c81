"""The backward pass of control-limited iLQR (Tassa, Mansard and Todorov, 2014).

Q(dx, du) is the cost to go around one knot. An input that rests on a bound moves with that bound,
so its row of the gain is the bound's own gradient, and the free inputs answer to that too.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zdp_core.ilqr.box_qp import solve_box_qp
from zdp_core.ilqr.expansion import Expansion, Value, curvature, expand, terminal_cost
from zdp_core.ilqr.rollout import Plan
from zdp_core.ilqr.small_matrices import apply, apply_transposed, inner, outer, solve_rows, total
from zdp_core.system import System
from zdp_core.xla import once

MAX_INPUTS = 16
"""As many as are tested. The work grows as the cube of the number of states and inputs."""


class Update(NamedTuple):
    """du = step + gain dx at each knot, which is expected to lower the cost by `decrease`."""

    step: Float[Array, "horizon m batch"]
    gain: Float[Array, "horizon m n batch"]
    decrease: Float[Array, " batch"]
    convex: Bool[Array, " batch"]


class Sensitivity(NamedTuple):
    """How an optimal plan moves with its initial state."""

    gain: Float[Array, "horizon m n batch"]
    dynamics: Float[Array, "horizon w n batch"]
    cost_gradient: Float[Array, "n batch"]


class _Backward(NamedTuple):
    """The state of the backward pass: V at a knot, and `Update`'s totals from there to the end."""

    value: Value
    decrease: Float[Array, " batch"]
    convex: Bool[Array, " batch"]


def _expand_q(knots: Expansion, k: Array, value: Value) -> tuple[Array, Array]:
    """Knot k is picked inside each `once`, where that needs no copy."""
    weighted = once(lambda: outer(knots.at(k).dynamics, value.v_xx))

    def add_cost() -> tuple[Array, Array]:
        knot = knots.at(k)
        q_w = knot.cost_gradient + apply(knot.dynamics, value.v_x)
        return q_w, knot.cost_hessian + outer(knot.dynamics, weighted)

    return once(add_cost)


def _gain(knots: Expansion, k: Array, q_uu: Array, q_ww: Array, side: Array) -> tuple[Array, Array]:
    """Solve Q_uu K = -Q_ux in the free rows, given the bounds' gradients in the others."""
    m, knot = len(side), knots.at(k)
    q_ux = q_ww[-m:, :-m]
    matrix = [[jnp.where(side[i] == 0, q_uu[i, j], i == j) for j in range(m)] for i in range(m)]
    right = []
    for i in range(m):
        lower, upper = knot.lower_slope[:, i], knot.upper_slope[:, i]
        held = jnp.where(side[i] < 0, lower, upper)
        held = jnp.where(knot.lower[i] > knot.upper[i], (lower + upper) / 2, held)
        right.append(jnp.where(side[i] == 0, -q_ux[i], held))
    rows, positive = solve_rows(matrix, right)
    return jnp.stack(rows), positive


def _value(q_w: Array, q_ww: Array, step: Array, gain: Array) -> Value:
    """Put du = step + gain dx into Q."""
    n = gain.shape[1]
    q_u, q_uu, q_ux = q_w[n:], q_ww[n:, n:], q_ww[n:, :n]
    v_x = q_w[:n] + apply_transposed(gain, q_u + apply(q_uu, step)) + apply_transposed(q_ux, step)
    half = once(lambda: q_ux + inner(q_uu, gain) / 2)
    # Rounding leaves Q_xx a little asymmetric, and unstable dynamics would amplify that.
    q_xx = (q_ww[:n, :n] + jnp.swapaxes(q_ww[:n, :n], 0, 1)) / 2
    return Value(v_x, q_xx + inner(gain, half) + inner(half, gain))


def backward_pass(
    knots: Expansion,
    terminal: Value,
    damping: Float[Array, " batch"],
    expected: Float[Array, "horizon n batch"],
) -> Update:
    """The Gauss-Newton step, with `damping` times Q_uu's mean diagonal added to that diagonal.

    The bounds that hold at a knot are those that would hold after the `expected` change of state.
    """
    n, m = expected.shape[1], len(knots.lower)

    def retreat(later: _Backward, k: Array) -> tuple[_Backward, Any]:
        q_w, q_ww = _expand_q(knots, k, later.value)
        q_u, q_uu, dx = q_w[n:], q_ww[n:, n:], expected[k]
        scale = sum(jnp.abs(q_uu[i, i]) for i in range(m)) / m
        damped = q_uu + damping * scale * jnp.eye(m, dtype=q_u.dtype)[..., None]
        slope = q_u + apply(q_ww[n:, :n], dx)
        du, side = once(solve_box_qp, damped, slope, *knots.at(k).room(dx))
        gain, positive = once(_gain, knots, k, damped, q_ww, side)
        step = once(lambda: du - apply(gain, dx))
        decrease = later.decrease - total(step * (q_u + apply(q_uu, step) / 2))
        earlier = _Backward(_value(q_w, q_ww, step, gain), decrease, later.convex & positive)
        return earlier, (step, gain)

    start = _Backward(terminal, jnp.zeros_like(damping), jnp.ones_like(damping, bool))
    end, (step, gain) = jax.lax.scan(retreat, start, jnp.arange(len(expected)), reverse=True)
    return Update(step, gain, end.decrease, end.convex)


@functools.partial(jax.jit, static_argnames=("system", "exact", "tolerance"))
def sensitivity(system: System, plan: Plan, exact: bool, tolerance: float) -> Sensitivity:
    """Differentiate the optimality conditions of a solved plan, for a fixed active set.

    They are those of a linear-quadratic problem in the Lagrangian's Hessian, which one backward
    pass solves. The multipliers are V_x for the dynamics, and Q_u for an active bound.
    """
    n = system.state_size
    knots = expand(system, plan.states, plan.inputs)

    def retreat(later: Value, at: tuple[Array, ...]) -> tuple[Value, Any]:
        k, x, u = at
        knot = knots.at(k)
        q_w, q_ww = _expand_q(knots, k, later)
        q_u = q_w[n:]
        on_lower = (knot.lower >= -tolerance) & (q_u > 0)
        on_upper = (knot.upper <= tolerance) & (q_u < 0)
        if exact:
            q_ww += curvature(system, x, u, later.v_x, on_lower * q_u, on_upper * q_u)
        side = on_upper.astype(x.dtype) - on_lower
        gain, _ = once(_gain, knots, k, q_ww[n:, n:], q_ww, side)
        return _value(q_w, q_ww, jnp.zeros_like(u), gain), (gain, knot.dynamics)

    start = terminal_cost(system, plan.final_state)[1]
    along = (jnp.arange(len(plan.inputs)), plan.states, plan.inputs)
    first, (gain, dynamics) = jax.lax.scan(retreat, start, along, reverse=True)
    return Sensitivity(gain, dynamics, first.v_x)
