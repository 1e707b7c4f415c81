"""One iLQR iteration: try plans, keep the best if it is better, and find the next step from it.

A step that fails at every length is shortened in the next iteration, not in a loop of its own, so
that no sample waits for another's line search.
"""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zdp_core.ilqr.direction import Direction, find_direction, no_direction
from zdp_core.ilqr.expansion import batched
from zdp_core.ilqr.rollout import Plan, roll_out
from zdp_core.ilqr.small_matrices import apply, choose, total
from zdp_core.ilqr.solution import SolverOptions, Status
from zdp_core.system import System
from zdp_core.xla import once

RUNNING = -1

_GUESSES = 5
_BACKTRACK = 0.4
_SHORTEST_STEP = 0.02
_SUFFICIENT_DECREASE = 0.1
_DAMPING_FACTOR = 10.0
_LEAST_DAMPING = 0.1
_MOST_DAMPING = 1e3
_COST_ROUNDING_ULPS = 8
_SLOWEST_SHRINKING = 0.9
_COST_TOLERANCE_FACTOR = 0.1


class Progress(NamedTuple):
    """The solver's state, with the batch on the last axis.

    Where `iterations` is 0 the other fields are ignored, so that is all it takes to start afresh.
    """

    plan: Plan
    direction: Direction
    length: Float[Array, " batch"]
    damping: Float[Array, " batch"]
    iterations: Int[Array, " batch"]
    status: Int[Array, " batch"]


def blank(system: System, horizon: int, x0: Float[Array, "n batch"]) -> Progress:
    """The state before the first iteration."""
    n, m = system.state_size, system.input_size

    def zeros(*shape: int, dtype: Any = x0.dtype) -> Array:
        return jnp.zeros((*shape, x0.shape[-1]), dtype)

    no, count = zeros(dtype=bool), zeros(dtype=jnp.int32)
    plan = Plan(zeros(horizon, n), zeros(horizon, m), zeros(n), zeros(), no, no)
    return Progress(plan, no_direction(plan), zeros(), zeros(), count, count + RUNNING)


def _stopping_gain(system: System) -> Float[np.ndarray, "m n"]:
    """LQR's gain without the coordinates that only accumulate, such as position.

    It brings the system to rest wherever it is, which asks less than bringing it home.
    """
    drift = system.lqr.a - np.eye(system.state_size)
    return system.lqr.gain * (np.abs(drift).max(axis=0) > 1e-9)


def _try(
    system: System, x0: Array, progress: Progress, guessing: Array, length: Array, guess: Array
) -> Plan:
    """Roll out this fraction of the step, or a first guess. Later guesses tend toward stopping."""
    plan, update = progress.plan, progress.direction.update
    stopping = jnp.asarray(-_stopping_gain(system), x0.dtype)[..., None]
    caution = jnp.minimum(guess / (_GUESSES - 1), 1).astype(x0.dtype)

    def control(here: System, x: Array, knot: tuple[Array, ...]) -> Array:
        state, u, step, gain = knot
        first = batched(here, here.first_guess)(x)
        guessed = first + caution * (apply(stopping, x) - first)
        return jnp.where(guessing, guessed, u + length * step + apply(gain, x - state))

    return roll_out(system, x0, control, (plan.states, plan.inputs, update.step, update.gain))


def _best_try(
    system: System, x0: Array, progress: Progress, guessing: Bool[Array, " batch"], tries: int
) -> tuple[Plan, Float[Array, " batch"]]:
    """The cheapest of ever shorter steps, with its length, or the first guess that is covered."""
    ranks = np.arange(tries, dtype=np.int32)[:, None]
    lengths = (_BACKTRACK**ranks).astype(x0.dtype) * progress.length
    guesses = tries * progress.iterations + ranks
    plans = jax.vmap(partial(_try, system, x0, progress, guessing))(lengths, guesses)
    best, *others = (jax.tree.map(itemgetter(i), (plans, lengths)) for i in range(tries))

    def beats(new: Plan, old: Plan) -> Array:
        cheaper = ~guessing & (new.cost < old.cost - _rounding(system, progress.plan))
        return new.covered & (cheaper | ~old.covered)

    for other in others:
        best = choose(once(beats, other[0], best[0]), other, best)
    return best


def _rounding(system: System, plan: Plan) -> Float[Array, " batch"]:
    """Where a system is hard to control, the terms of the terminal cost dwarf their sum."""
    x = jnp.abs(plan.final_state)
    terms = total(x * apply(jnp.asarray(np.abs(system.lqr.value), x.dtype)[..., None], x))
    return jnp.finfo(x.dtype).eps * (_COST_ROUNDING_ULPS * jnp.abs(plan.cost) + 2 * terms)


def _negligible(direction: Direction, plan: Plan, options: SolverOptions) -> Bool[Array, " batch"]:
    """Both the step and its saving are small: near a bound, a tiny step can save much."""
    worth = _COST_TOLERANCE_FACTOR * options.tolerance * jnp.abs(plan.cost)
    return (direction.largest_step <= options.tolerance) & (direction.decrease <= worth)


def iterate(
    system: System, options: SolverOptions, x0: Array, progress: Progress, busy: Array | bool = True
) -> Progress:
    """One more iteration. Idle samples, which are not `busy`, cause no extra backward pass."""
    old, last, length, damping, iterations, _ = progress
    guessing = (iterations == 0) | ~old.covered
    trial, tried = _best_try(system, x0, progress, guessing, options.tries)
    needed = _SUFFICIENT_DECREASE * tried * jnp.maximum(last.update.decrease, 0)
    needed -= _rounding(system, old)
    better = last.update.convex & trial.covered & (trial.cost <= old.cost - needed)
    accepted = once(jnp.logical_or, guessing, better)
    plan = choose(accepted, trial, old)

    shorter = length * _BACKTRACK**options.tries
    exhausted = ~accepted & (~last.update.convex | (shorter < _SHORTEST_STEP))
    raised = jnp.maximum(damping * _DAMPING_FACTOR, _LEAST_DAMPING)
    lowered = jnp.where(~guessing & (damping > 2 * _LEAST_DAMPING), damping / _DAMPING_FACTOR, 0)
    damping = jnp.where(accepted, lowered, jnp.where(exhausted, raised, damping))
    found = find_direction(system, plan, damping, options.tolerance, plan.covered & busy)
    length = jnp.where(accepted | exhausted, found.length, shorter)

    # A decrease below the rounding of the cost cannot be checked. Such steps are taken on trust,
    # until they stop shrinking.
    unseen = (
        accepted
        & ~guessing
        & (jnp.maximum(last.decrease, found.decrease) <= _rounding(system, plan))
    )
    unseen &= found.largest_step >= _SLOWEST_SHRINKING * last.largest_step
    # A tiny step can release a bound and so open a long one: on a bound, it takes two in a row.
    confirmed = ~found.bounded | (accepted & ~guessing & _negligible(last, old, options))
    small = unseen | (_negligible(found, plan, options) & confirmed)
    # Damping shortens any step, so only an undamped one shows a minimum.
    converged = small & found.update.convex & (damping == 0) & plan.covered
    iterations = iterations + 1
    spent, stalled = iterations >= options.max_iterations, damping > _MOST_DAMPING
    broken = plan.covered & ~jnp.isfinite(found.decrease + plan.cost)
    verdicts = {
        Status.NON_FINITE: broken | ~jnp.isfinite(x0).all(axis=0),
        Status.BEYOND_RECOVERY: ~plan.covered & (spent | (options.tries * iterations >= _GUESSES)),
        Status.EMPTY_BOUNDS: ~plan.feasible & (converged | stalled | spent),
        Status.SOLVED: converged,
        Status.STALLED: stalled,
        Status.ITERATION_LIMIT: spent,
    }
    status = jnp.int32(RUNNING)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, jnp.int32(verdict), status)
    return Progress(plan, found, length, damping, iterations, status)
