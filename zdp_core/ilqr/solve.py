"""Batched iLQR that is differentiable in the initial state."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zdp_core.ilqr.expansion import terminal_cost
from zdp_core.ilqr.iteration import RUNNING, Progress, blank, iterate
from zdp_core.ilqr.riccati import sensitivity
from zdp_core.ilqr.rollout import Plan
from zdp_core.ilqr.small_matrices import apply, apply_transposed, choose, total
from zdp_core.ilqr.solution import Solution, SolverOptions, Status
from zdp_core.system import System
from zdp_core.xla import compiled


def solve(system: System, x0: Float[Array, "batch n"], options: SolverOptions) -> Solution:
    """Solve the optimal control problem from each initial state, by control-limited iLQR.

        minimise    c(x_0, u_0) + ... + c(x_{N-1}, u_{N-1}) + x_N^T P x_N
        subject to  x_{k+1} = F(x_k, u_k)  and  lower(x_k) <= u_k <= upper(x_k)

    F, c and the bounds are the system's `step`, `cost` and `input_bounds`. N is the horizon, and
    x^T P x is LQR's cost to go. Any `state_limits` add a penalty to c. No sample affects another.

    Args:
        system: The model, with n states and m inputs.
        x0: The initial states, of shape [batch, n]. The solver computes in their float type.
        options: The horizon, the tolerance, and which derivative JAX gets.

    Returns:
        The plans, which JAX can differentiate once in `x0`. Check `status` before using one.
    """
    shape = np.shape(x0)
    if len(shape) != 2 or shape[0] == 0 or shape[1] != system.state_size:
        raise ValueError(f"x0 must be one or more rows of {system.state_size} numbers, not {shape}")
    if isinstance(x0, jax.core.Tracer):
        return _solve(system, options, x0)
    # JAX takes compiler options from the outermost function only.
    with jax.core.eval_context():
        return compiled(_solve, 0, 1)(system, options, jnp.asarray(x0, jnp.result_type(x0, float)))


def optimal_step(
    system: System,
    x0: Float[Array, "batch n"],
    options: SolverOptions,
    unfinished: Bool[Array, " batch"] | None = None,
) -> tuple[Float[Array, "batch n"], Int[Array, " batch"]]:
    """`solve`'s second state, or 0 if unsolved, and its status: all that training needs.

    The feedback gradient then costs nothing, since the last iteration has found that gain. The
    samples in `unfinished` keep their state at the iteration limit too, with no derivative.
    """
    start = jax.lax.stop_gradient(x0.T)
    found = _optimise(system, options, start)
    gain = found.first_gain
    if options.gradient == "exact":
        gain = sensitivity(system, found.plan, True, options.tolerance).gain[0]
    # Zero in value and the identity in derivative: this is how the step depends on x0.
    shift = jnp.where(found.status == Status.SOLVED, x0.T - start, 0)
    x1, *knot = _if_solved(found, (found.next_state, gain, found.first_dynamics))
    if unfinished is not None:
        x1 = jnp.where(unfinished & (found.status == Status.ITERATION_LIMIT), found.next_state, x1)
    return (x1 + _advance(shift, knot)[0]).T, found.status


class _Finished(NamedTuple):
    """What is kept of a finished sample, with the batch on the last axis.

    Training reads only the first knot, and the compiler then drops the rest.
    """

    plan: Plan
    next_state: Float[Array, "n batch"]
    first_gain: Float[Array, "m n batch"]
    first_dynamics: Float[Array, "w n batch"]
    status: Int[Array, " batch"]
    iterations: Int[Array, " batch"]


class _Lanes(NamedTuple):
    """The state of the solver's outer loop. A lane whose sample number is past the batch idles."""

    samples: Int[Array, " lanes"]
    progress: Progress
    results: _Finished
    """With a row for each sample of the batch."""


def _finished(progress: Progress) -> _Finished:
    plan, direction, _, _, iterations, status = progress
    following = plan.states[1] if len(plan.states) > 1 else plan.final_state
    gain = direction.update.gain[0]
    return _Finished(plan, following, gain, direction.first_dynamics, status, iterations)


@functools.partial(jax.jit, static_argnames=("system", "options"))
def _optimise(system: System, options: SolverOptions, x0: Float[Array, "n batch"]) -> _Finished:
    """Iterate every sample to its end, a few at once: a lane that finishes one takes the next."""
    batch = x0.shape[-1]
    if options.lanes >= batch:
        return _optimise_together(system, options, x0)
    width = options.lanes
    # Far samples take more iterations. They go first, so that no lane is left to finish alone.
    order = jnp.argsort(-terminal_cost(system, x0)[0])
    x0 = x0[:, order]

    def any_busy(lanes: _Lanes) -> Array:
        return lanes.samples.min() < batch

    def take_turn(lanes: _Lanes) -> _Lanes:
        samples, progress, results = lanes
        states = x0.at[:, samples].get(mode="clip")
        progress = iterate(system, options, states, progress, busy=samples < batch)
        results = jax.tree.map(
            lambda kept, new: kept.at[samples].set(jnp.moveaxis(new, -1, 0), mode="drop"),
            results,
            _finished(progress),
        )
        free = progress.status != RUNNING
        samples = jnp.where(free, samples.max() + jnp.cumsum(free, dtype=jnp.int32), samples)
        return _Lanes(samples, progress._replace(iterations=progress.iterations * ~free), results)

    start = blank(system, options.horizon, x0[:, :width])
    rows = jax.tree.map(lambda a: jnp.zeros((batch, *a.shape[:-1]), a.dtype), _finished(start))
    first = _Lanes(jnp.arange(width, dtype=jnp.int32), start, rows)
    rows = jax.lax.while_loop(any_busy, take_turn, first).results
    places = jnp.argsort(order)
    return jax.tree.map(lambda a: jnp.moveaxis(a[places], 0, -1), rows)


def _optimise_together(system: System, options: SolverOptions, x0: Array) -> _Finished:
    """With a lane for each sample, nothing has to be sorted or moved."""

    def take_turn(last: tuple[Progress, _Finished]) -> tuple[Progress, _Finished]:
        progress, results = last
        busy = results.status == RUNNING
        progress = iterate(system, options, x0, progress, busy)
        return progress, choose(busy, _finished(progress), results)

    start = blank(system, options.horizon, x0)
    first = start, _finished(start)
    return jax.lax.while_loop(lambda last: (last[1].status == RUNNING).any(), take_turn, first)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(system: System, options: SolverOptions, x0: Array) -> Solution:
    return _solution(_optimise(system, options, x0.T))


@_solve.defjvp
def _differentiate(
    system: System, options: SolverOptions, at: tuple[Array], along: tuple[Array]
) -> tuple[Solution, Solution]:
    """The implicit function theorem: the plan moves so as to stay optimal."""
    found = _optimise(system, options, at[0].T)
    moves = sensitivity(system, found.plan, options.gradient == "exact", options.tolerance)
    moves = _if_solved(found, moves)
    shift = jnp.where(found.status == Status.SOLVED, along[0].T, 0)
    last, (dx, du) = jax.lax.scan(_advance, shift, (moves.gain, moves.dynamics))
    cost = total(moves.cost_gradient * shift)
    constant: Any = np.zeros(cost.shape, jax.dtypes.float0)
    return _solution(found), Solution(*_batch_first(dx, last, du), cost, constant, constant)


def _advance(dx: Array, knot: Any) -> tuple[Array, Any]:
    gain, dynamics = knot
    du = apply(gain, dx)
    return apply_transposed(dynamics, jnp.concatenate([dx, du])), (dx, du)


def _if_solved(found: _Finished, arrays: Any) -> Any:
    """Zeros in place of an unsolved sample's numbers: 0 times its NaN would still be NaN."""
    solved = found.status == Status.SOLVED
    return jax.tree.map(lambda a: jnp.where(solved & jnp.isfinite(a), a, 0), arrays)


def _batch_first(states: Array, last: Array, inputs: Array) -> tuple[Array, Array, Array]:
    states = jnp.concatenate([states, last[None]])
    return inputs[0].T, jnp.moveaxis(states, -1, 0), jnp.moveaxis(inputs, -1, 0)


def _solution(found: _Finished) -> Solution:
    plan = found.plan
    numbers = (*_batch_first(plan.states, plan.final_state, plan.inputs), plan.cost)
    first, states, inputs, cost = (jnp.where(jnp.isfinite(a), a, 0) for a in numbers)
    return Solution(first, states, inputs, cost, found.status, found.iterations)
