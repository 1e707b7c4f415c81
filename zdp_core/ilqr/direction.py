"""The direction of iLQR's next step, with the bounds that the step itself would run into.

Bounds move with the state. An input that is free now may be caught by its bound once earlier
inputs have changed, and a step that ignores this is cut short again and again. So the step is
followed through the linear model, and while it breaks a bound, the backward pass is repeated with
the bounds that hold along it: a semismooth Newton method on the linear-quadratic problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zdp_core.fusion import once
from zdp_core.ilqr.knots import Expansion, expand, terminal_cost
from zdp_core.ilqr.riccati import Update, backward_pass
from zdp_core.ilqr.rollout import Plan
from zdp_core.ilqr.small_matrices import apply, apply_transposed, choose
from zdp_core.system import System

_MOST_PASSES = 6
_LEAST_SHARE_OF_DECREASE = 1e-3


class Direction(NamedTuple):
    """The step to try, and what the first pass found, which alone shows how near a minimum is."""

    update: Update
    largest_step: Float[Array, " batch"]
    decrease: Float[Array, " batch"]
    first_dynamics: Float[Array, "w n batch"]


def _follow(
    knots: Expansion, update: Update, tolerance: float
) -> tuple[Float[Array, "horizon n batch"], Bool[Array, " batch"]]:
    """The changes of state under the whole step, and whether it breaks a bound."""

    def advance(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        (dx, broken), knot = carry, knots.at(k)
        du = once(lambda: update.step[k] + apply(update.gain[k], dx))
        lower, upper = knot.room(dx)
        beyond = jnp.maximum(lower - du, du - upper).max(axis=0) > tolerance
        n = len(dx)
        dx_next = apply_transposed(knot.dynamics[:n], dx) + apply_transposed(knot.dynamics[n:], du)
        return (dx_next, broken | beyond), dx

    start = jnp.zeros_like(update.gain[0, 0]), jnp.zeros_like(update.convex)
    (_, broken), changes = jax.lax.scan(advance, start, jnp.arange(len(update.step)))
    return changes, broken


def find_direction(
    system: System, plan: Plan, damping: Array, tolerance: float, wanted: Bool[Array, " batch"]
) -> Direction:
    """Passes are repeated for the `wanted` samples only, and share one expansion."""
    knots = expand(system, plan.states, plan.inputs)
    terminal = terminal_cost(system, plan.final_state)[1:]

    def refine(carry: tuple[Array, Array, Array, Direction]) -> tuple:
        passes, pending, expected, best = carry
        update = backward_pass(knots, terminal, damping, expected)
        largest, decrease = choose(
            passes == 0,
            (jnp.abs(update.step).max(axis=(0, 1)), update.decrease),
            (best.largest_step, best.decrease),
        )
        descends = update.convex & (update.decrease > _LEAST_SHARE_OF_DECREASE * decrease)
        kept = once(choose, (passes == 0) | (pending & descends), update, best.update)
        expected, broken = _follow(knots, update, tolerance)
        best = Direction(kept, largest, decrease, best.first_dynamics)
        return passes + 1, pending & broken, expected, best

    start = no_direction(plan)._replace(first_dynamics=knots.dynamics[:, :, 0])
    return jax.lax.while_loop(
        lambda carry: (carry[0] == 0) | (carry[1].any() & (carry[0] < _MOST_PASSES)),
        refine,
        (jnp.int32(0), wanted, jnp.zeros_like(plan.states), start),
    )[-1]


def no_direction(plan: Plan) -> Direction:
    """Zeros, in the shapes that go with this plan."""
    (horizon, n, batch), m = plan.states.shape, plan.inputs.shape[1]

    def zeros(*shape: int) -> Array:
        return jnp.zeros((*shape, batch), plan.cost.dtype)

    update = Update(zeros(horizon, m), zeros(horizon, m, n), zeros(), jnp.zeros(batch, bool))
    return Direction(update, zeros(), zeros(), zeros(n + m, n))
