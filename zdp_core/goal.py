"""The goal of each state's commands, and the distance from it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zdp_core.commands import nearest_rest
from zdp_core.system import System


def goal_of(system: System, z: Float[Array, " b"]) -> Float[Array, " b"]:
    """The z that the commands in this z ask for. With no commands, it is 0."""
    lqr, n, size = system.lqr, system.state_size, len(system.actuated)
    if not lqr.commands:
        return jnp.zeros_like(z)
    commands = np.array(lqr.commands)

    def arguments(w: Array) -> tuple[Array, Array]:
        return system.to_state(w[:size], w[size:n]), w[n:]

    def change(w: Array) -> Array:
        following = jnp.concatenate(system.split(system.step(*arguments(w))))
        return following.at[size + commands].set(z[commands]) - w[:n]

    guess = jnp.asarray(lqr.goals, z.dtype) @ z[commands]
    return nearest_rest(lambda w: system.cost(*arguments(w)), change, guess)[size:n]


@functools.partial(jax.jit, static_argnames="system")
def from_goal(system: System, x: Float[Array, "batch n"]) -> Float[Array, "batch z"]:
    """z, less its goal, as shares of the region."""
    z = jax.vmap(system.split)(x)[1]
    miss = z - jax.vmap(functools.partial(goal_of, system))(z)
    return miss / jnp.asarray(system.region.half_widths, z.dtype)
