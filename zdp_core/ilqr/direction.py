"""The direction of iLQR's next step, with the bounds that the step itself would run into.

Bounds move with the state. An input that is free now may be caught by its bound once earlier
inputs have changed, and a step that ignores this is cut short again and again. So the step is
followed through the linear model, and while it breaks a bound, the backward pass is repeated with
the bounds that hold just past the first break. This is an active-set method on that model.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zdp_core.ilqr.expansion import Expansion, expand, terminal_cost
from zdp_core.ilqr.riccati import Update, backward_pass
from zdp_core.ilqr.rollout import Plan
from zdp_core.ilqr.small_matrices import apply, apply_transposed, choose
from zdp_core.system import System
from zdp_core.xla import once

_MOST_PASSES = 6
_PAST_THE_BOUND = 0.03
_LEAST_REACH = 0.05
_MOST_DECREASE = 2.0
"""A later pass that predicts over this many times the first's decrease is rounding error."""


class Direction(NamedTuple):
    """The step to try. `largest_step` and `decrease` are the first pass's, and test convergence."""

    update: Update
    length: Float[Array, " batch"]
    """The fraction of the step to try first."""
    largest_step: Float[Array, " batch"]
    decrease: Float[Array, " batch"]
    first_dynamics: Float[Array, "w n batch"]
    bounded: Bool[Array, " batch"]
    """Some input of the plan rests on a bound."""


class _Followed(NamedTuple):
    """A step that has been followed through the linear model, up to some knot.

    `from_plan` is the fraction of the step that breaks no bound so far. `from_expected` is the same
    for the way from the expected changes of state to the step's.
    """

    dx: Float[Array, "n batch"]
    from_plan: Float[Array, " batch"]
    from_expected: Float[Array, " batch"]


class _Passes(NamedTuple):
    """The state of the repeated backward passes."""

    done: Int[Array, ""]
    blocked: Bool[Array, " batch"]
    """Every step so far has run into a bound."""
    expected: Float[Array, "horizon n batch"]
    """The changes of state at which the next pass finds the active bounds."""
    best_saving: Float[Array, " batch"]
    best: Direction


def _follow(
    knots: Expansion, update: Update, expected: Array, tolerance: float
) -> tuple[Float[Array, "horizon n batch"], Float[Array, " batch"], Float[Array, " batch"]]:
    """The changes of state under the whole step, and the two fractions of `_Followed`."""

    def advance(so_far: _Followed, k: Array) -> tuple[_Followed, Array]:
        dx, knot = so_far.dx, knots.at(k)

        def slack(dx: Array, du: Array) -> tuple[Array, Array]:
            lower, upper = knot.room(dx)
            return du - lower, upper - du

        def fraction(starts: tuple[Array, Array], ends: tuple[Array, Array]) -> Array:
            sides = [
                jnp.where(b < -tolerance, a / (a - b), 1) for a, b in zip(starts, ends, strict=True)
            ]
            return functools.reduce(jnp.minimum, jnp.minimum(*sides))

        du = once(lambda: update.step[k] + apply(update.gain[k], dx))
        ends = once(slack, dx, du)
        there = slack(expected[k], update.step[k] + apply(update.gain[k], expected[k]))
        from_plan, from_expected = fraction((-knot.lower, knot.upper), ends), fraction(there, ends)
        n = len(dx)
        return _Followed(
            apply_transposed(knot.dynamics[:n], dx) + apply_transposed(knot.dynamics[n:], du),
            jnp.minimum(so_far.from_plan, from_plan),
            jnp.minimum(so_far.from_expected, from_expected),
        ), dx

    start = _Followed(jnp.zeros_like(expected[0]), *(jnp.ones_like(update.decrease),) * 2)
    end, changes = jax.lax.scan(advance, start, jnp.arange(len(expected)))
    return changes, jnp.maximum(end.from_plan, 0), jnp.maximum(end.from_expected, 0)


def find_direction(
    system: System, plan: Plan, damping: Array, tolerance: float, wanted: Bool[Array, " batch"]
) -> Direction:
    """Passes are repeated for the `wanted` samples only, and share one expansion."""
    knots = expand(system, plan.states, plan.inputs, convex=True)
    terminal = terminal_cost(system, plan.final_state)[1]

    def needs_another(passes: _Passes) -> Array:
        is_first = passes.done == 0
        worth_repeating = passes.blocked.any() & (passes.done < _MOST_PASSES)
        return is_first | worth_repeating

    def refine(passes: _Passes) -> _Passes:
        done, blocked, expected, best_saving, best = passes
        update = backward_pass(knots, terminal, damping, expected)
        changes, reach, onward = _follow(knots, update, expected, tolerance)
        largest, decrease = choose(
            done == 0,
            (jnp.abs(update.step).max(axis=(0, 1)), update.decrease),
            (best.largest_step, best.decrease),
        )
        # What the model gains before the step meets a bound.
        saving = update.decrease * reach * (2 - reach)
        sound = update.convex & (update.decrease <= _MOST_DECREASE * decrease)
        better = (done == 0) | (blocked & sound & (saving > best_saving))
        # A step that is blocked at once is tried whole: the rollout holds it within the bounds.
        length = jnp.where(reach < _LEAST_REACH, 1, reach)
        update, length = once(choose, better, (update, length), (best.update, best.length))
        expected += (onward + _PAST_THE_BOUND * (1 - onward)) * (changes - expected)
        best = best._replace(update=update, length=length, largest_step=largest, decrease=decrease)
        return _Passes(
            done + 1, blocked & (reach < 1), expected, jnp.where(better, saving, best_saving), best
        )

    bounded = jnp.minimum(-knots.lower, knots.upper).min(axis=(0, 1)) <= tolerance
    start = no_direction(plan)._replace(first_dynamics=knots.dynamics[:, :, 0], bounded=bounded)
    first = _Passes(jnp.int32(0), wanted, jnp.zeros_like(plan.states), start.decrease, start)
    return jax.lax.while_loop(needs_another, refine, first).best


def no_direction(plan: Plan) -> Direction:
    """Zeros, in the shapes that go with this plan."""
    (horizon, n, batch), m = plan.states.shape, plan.inputs.shape[1]

    def zeros(*shape: int) -> Array:
        return jnp.zeros((*shape, batch), plan.cost.dtype)

    update = Update(zeros(horizon, m), zeros(horizon, m, n), zeros(), jnp.zeros(batch, bool))
    return Direction(update, zeros(), zeros(), zeros(), zeros(n + m, n), update.convex)
