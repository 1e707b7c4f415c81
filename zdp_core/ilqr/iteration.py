"""One iLQR iteration for each sample: a backward pass, a line search, and a verdict."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from zdp_core.ilqr.riccati import Update, backward_pass
from zdp_core.ilqr.rollout import Plan, roll_out
from zdp_core.ilqr.small_matrices import apply
from zdp_core.ilqr.solution import SolverOptions, Status
from zdp_core.system import System

RUNNING = -1

_BACKTRACK = 0.4
_SHORTEST_STEP = 0.02
_SUFFICIENT_DECREASE = 0.1
_DAMPING_FACTOR = 10.0
_LEAST_DAMPING = 0.1
_MOST_DAMPING = 1e3
_COST_ROUNDING_ULPS = 8


class Progress(NamedTuple):
    """The solver's state, with the batch on the last axis."""

    plan: Plan
    damping: Float[Array, " batch"]
    iterations: Int[Array, " batch"]
    status: Int[Array, " batch"]


def choose(condition: Array, new: Any, old: Any) -> Any:
    """Take each sample from `new` where the condition holds, else from `old`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def _line_search(
    system: System, plan: Plan, update: Update, wanted: Array, last: Array
) -> tuple[Plan, Array]:
    """Shorten the step until the cost falls enough. Returns the plans, and which found no step.

    A sample on its `last` step tries the whole step only, and takes it unless the cost rises.
    """

    def attempt(search: tuple[Plan, Array, Array]) -> tuple[Plan, Array, Array]:
        best, pending, length = search

        def law(x: Array, knot: tuple[Array, ...]) -> Array:
            state, u, step, gain = knot
            return u + length * step + apply(gain, x - state)

        knots = (plan.states, plan.inputs, update.step, update.gain)
        trial = roll_out(system, plan.states[0], law, knots)
        needed = jnp.where(last, 0, _SUFFICIENT_DECREASE * length * jnp.maximum(update.decrease, 0))
        better = pending & trial.covered & (trial.cost <= plan.cost - needed)
        return choose(better, trial, best), pending & ~better & ~last, length * _BACKTRACK

    best, pending, _ = jax.lax.while_loop(
        lambda search: search[1].any() & (search[2] >= _SHORTEST_STEP),
        attempt,
        (plan, wanted, jnp.ones((), plan.cost.dtype)),
    )
    return best, pending


def iterate(system: System, options: SolverOptions, progress: Progress) -> Progress:
    """Improve the samples that are still running, and leave the others as they are."""
    plan, damping, iterations, status = progress
    running = status == RUNNING
    update = backward_pass(system, plan, damping)

    largest = jnp.abs(update.step).max(axis=(0, 1))
    rounding = _COST_ROUNDING_ULPS * jnp.finfo(plan.cost.dtype).eps * jnp.abs(plan.cost)
    # A line search cannot see a decrease that is below the rounding of the cost.
    small = (largest <= options.tolerance) | (jnp.abs(update.decrease) <= rounding)
    # Damping shortens any step, so only an undamped one shows a minimum.
    converged = small & update.convex & (damping == 0)
    plan, failed = _line_search(system, plan, update, running & update.convex, small)

    raised = jnp.maximum(damping * _DAMPING_FACTOR, _LEAST_DAMPING)
    lowered = jnp.where(damping > 2 * _LEAST_DAMPING, damping / _DAMPING_FACTOR, 0)
    damping = jnp.where(failed | ~update.convex, raised, lowered)
    iterations = iterations + 1
    ended = converged | (damping > _MOST_DAMPING) | (iterations >= options.max_iterations)
    verdicts = {
        Status.NON_FINITE: ~jnp.isfinite(update.decrease),
        Status.EMPTY_BOUNDS: ended & ~plan.feasible,
        Status.SOLVED: converged,
        Status.STALLED: damping > _MOST_DAMPING,
        Status.ITERATION_LIMIT: ended,
    }
    return choose(running, Progress(plan, damping, iterations, first_verdict(verdicts)), progress)


def first_verdict(verdicts: dict[Status, Array]) -> Int[Array, " batch"]:
    """For each sample, the first status whose condition holds, or RUNNING."""
    status = jnp.int32(RUNNING)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, jnp.int32(verdict), status)
    return status
