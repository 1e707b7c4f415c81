"""Batched iLQR that is differentiable in the initial state."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from zdp_core.ilqr.iteration import RUNNING, Progress, choose, first_verdict, iterate
from zdp_core.ilqr.knots import batched
from zdp_core.ilqr.riccati import Sensitivity, sensitivity
from zdp_core.ilqr.rollout import Plan, roll_out
from zdp_core.ilqr.small_matrices import apply, apply_transposed, total
from zdp_core.ilqr.solution import Solution, SolverOptions, Status
from zdp_core.system import System


@functools.partial(jax.jit, static_argnames=("system", "options"))
def solve(system: System, x0: Float[Array, "batch n"], options: SolverOptions) -> Solution:
    """Minimise the running cost plus LQR's cost to go, within the input bounds, from each x0.

    No sample affects another. Check `Solution.status` before using a plan.
    """
    start = jax.lax.stop_gradient(x0.T)
    progress = _optimise(system, options, _first_guess(system, options, start))
    moves = sensitivity(system, progress.plan, options.gradient == "exact", options.tolerance)

    finite = jnp.isfinite(moves.cost_gradient).all(axis=0)
    broken = (progress.status == Status.SOLVED) & ~finite
    status = jnp.where(broken, jnp.int32(Status.NON_FINITE), progress.status)
    solved = status == Status.SOLVED
    moves = choose(solved, moves, jax.tree.map(jnp.zeros_like, moves))
    plan = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, jnp.zeros_like(a)), progress.plan)

    # Zero in value and the identity in derivative: this is how the solution depends on x0.
    shift = jnp.where(solved, x0.T - start, 0)
    return Solution(*_shifted(plan, moves, shift), status, progress.iterations)


def _first_guess(system: System, options: SolverOptions, x0: Array) -> Progress:
    law = batched(system, system.first_guess)
    plan = roll_out(system, x0, lambda x, _: law(x), jnp.arange(options.horizon))
    verdicts = {
        Status.NON_FINITE: ~jnp.isfinite(x0).all(axis=0),
        Status.BEYOND_RECOVERY: ~plan.covered,
    }
    status = first_verdict(verdicts)
    return Progress(plan, jnp.zeros_like(plan.cost), jnp.zeros_like(status), status)


def _optimise(system: System, options: SolverOptions, start: Progress) -> Progress:
    """Iterate until no sample is running, each time on those that have had the fewest turns."""

    def take_turn(progress: Progress) -> Progress:
        if options.lanes >= len(progress.status):
            return iterate(system, options, progress)
        turns = jnp.where(progress.status == RUNNING, progress.iterations, options.max_iterations)
        chosen = jax.lax.top_k(-turns.astype(jnp.float32), options.lanes)[1]
        lanes = iterate(system, options, jax.tree.map(lambda a: a[..., chosen], progress))
        return jax.tree.map(
            lambda a, b: a.at[..., chosen].set(b, unique_indices=True), progress, lanes
        )

    return jax.lax.while_loop(lambda progress: (progress.status == RUNNING).any(), take_turn, start)


def _shifted(plan: Plan, moves: Sensitivity, shift: Array) -> tuple[Array, Array, Array, Array]:
    """First input, states, inputs and cost, to first order in a shift of the initial state."""

    def advance(dx: Array, knot: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        du = apply(knot[0], dx)
        return apply_transposed(knot[1], jnp.concatenate([dx, du])), (dx, du)

    last, (dx, du) = jax.lax.scan(advance, shift, (moves.gain, moves.dynamics))
    states = jnp.concatenate([plan.states + dx, (plan.final_state + last)[None]])
    return (
        (plan.inputs[0] + apply(moves.gain[0], shift)).T,
        jnp.moveaxis(states, -1, 0),
        jnp.moveaxis(plan.inputs + du, -1, 0),
        plan.cost + total(moves.cost_gradient * shift),
    )
