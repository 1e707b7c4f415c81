"""Feeding a batch through a few lanes. A lane that finishes its sample takes the next one."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from zdp_core.ilqr.iteration import RUNNING, Progress, blank, iterate
from zdp_core.ilqr.knots import terminal_cost
from zdp_core.ilqr.rollout import Plan
from zdp_core.ilqr.solution import SolverOptions
from zdp_core.system import System


class Outcome(NamedTuple):
    """What is kept of a finished sample, with the batch on the last axis.

    Training reads only the first knot, and the compiler then drops the rest.
    """

    plan: Plan
    next_state: Float[Array, "n batch"]
    first_gain: Float[Array, "m n batch"]
    first_dynamics: Float[Array, "w n batch"]
    status: Int[Array, " batch"]
    iterations: Int[Array, " batch"]


def _outcome(progress: Progress) -> Outcome:
    plan, direction, _, _, iterations, status = progress
    following = plan.states[1] if len(plan.states) > 1 else plan.final_state
    gain = direction.update.gain[0]
    return Outcome(plan, following, gain, direction.first_dynamics, status, iterations)


@functools.partial(jax.jit, static_argnames=("system", "options"))
def optimise(system: System, options: SolverOptions, x0: Float[Array, "n batch"]) -> Outcome:
    """Iterate every sample to its end."""
    batch = x0.shape[-1]
    lanes = min(options.lanes, batch)
    # Far samples take more iterations. They go first, so that no lane is left to finish alone.
    order = jnp.argsort(-terminal_cost(system, x0)[0])
    x0 = x0[:, order]

    # A lane whose sample number is past the batch idles: nothing that it computes is kept.
    def take_turn(carry: tuple[Array, Progress, Outcome]) -> tuple[Array, Progress, Outcome]:
        samples, progress, outcomes = carry
        states = x0.at[:, samples].get(mode="clip")
        progress = iterate(system, options, states, progress, busy=samples < batch)
        outcomes = jax.tree.map(
            lambda kept, new: kept.at[samples].set(jnp.moveaxis(new, -1, 0), mode="drop"),
            outcomes,
            _outcome(progress),
        )
        free = progress.status != RUNNING
        samples = jnp.where(free, samples.max() + jnp.cumsum(free, dtype=jnp.int32), samples)
        return samples, progress._replace(iterations=progress.iterations * ~free), outcomes

    start = blank(system, options.horizon, x0[:, :lanes])
    rows = jax.tree.map(lambda a: jnp.zeros((batch, *a.shape[:-1]), a.dtype), _outcome(start))
    _, _, rows = jax.lax.while_loop(
        lambda carry: carry[0].min() < batch,
        take_turn,
        (jnp.arange(lanes, dtype=jnp.int32), start, rows),
    )
    places = jnp.argsort(order)
    return jax.tree.map(lambda a: jnp.moveaxis(a[places], 0, -1), rows)
