"""Commands and their goals.

A command is an entry of z that no step changes, such as a walking speed. Each value of the commands
has a goal: the state that the system can stay in at no cost. For a walker that is a gait. With the
commands at 0, or with none, the goal is the origin.

An entry that each step negates is a command too, such as a sideways speed in a frame that is
mirrored at each step. The goal is then a pair of states, which the system visits in turn.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zdp_core.system import System

_NEWTON_STEPS = 8
_SAMPLES, _EXACT = 64, 1e-12


def goal_of(system: System, z: Float[Array, " b"]) -> Float[Array, " b"]:
    """The z that the commands in this z ask for. With no commands, it is 0."""
    lqr, n, size = system.lqr, system.state_size, len(system.actuated)
    if not lqr.commands:
        return jnp.zeros_like(z)
    commands = np.array(lqr.commands)
    if _is_measured_from_goal(system):
        return z * np.isin(np.arange(len(z)), commands)
    signs = np.where(np.isin(commands, lqr.alternating), -1, 1)
    asked = [z[commands], z[commands] * signs] if lqr.alternating else [z[commands]]

    def arguments(w: Array) -> tuple[Array, Array]:
        return system.to_state(w[:size], w[size:n]), w[n:]

    def change(cycle: Array) -> Array:
        """`cycle` has (eta, z, u) for each state of the goal, in a row."""
        ws, misses = jnp.split(cycle, len(asked)), []
        for i, w in enumerate(ws):
            following = jnp.concatenate(system.split(system.step(*arguments(ws[i - 1]))))
            misses.append(following.at[size + commands].set(asked[i]) - w[:n])
        return jnp.concatenate(misses)

    def cost(cycle: Array) -> Array:
        return jnp.stack([system.cost(*arguments(w)) for w in jnp.split(cycle, len(asked))]).sum()

    def improve(_: int, w: Array) -> Array:
        """A Gauss-Newton step toward the least cost at which nothing changes."""
        hessian, slopes = jax.hessian(cost)(w), jax.jacfwd(change)(w)
        corner = jnp.zeros((len(slopes), len(slopes)), hessian.dtype)
        matrix = jnp.block([[hessian, slopes.T], [slopes, corner]])
        right = jnp.concatenate([jax.grad(cost)(w), change(w)])
        return w - jnp.linalg.solve(matrix, right)[: len(w)]

    guess = jnp.concatenate([jnp.asarray(lqr.goals, z.dtype) @ each for each in asked])
    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, guess)[size:n]


@functools.cache
def _is_measured_from_goal(system: System) -> bool:
    """Whether all but the commands is 0 at sampled goals. Newton's method is slow to compile."""
    lqr, widths, size = system.lqr, system.region.half_widths, len(system.actuated)
    if system.input_size != size:
        return False
    places = np.arange(len(widths))
    fractions = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, len(widths)))

    def misses(z: Array) -> Array:
        zero, later = jnp.zeros(size), jnp.where(np.isin(places, lqr.alternating), -z, z)
        x, u = system.to_state(zero, z), system.input_for(zero, later)
        return jnp.append(system.step(x, u) - system.to_state(zero, later), system.cost(x, u))

    with jax.core.eval_context(), jax.enable_x64(True):
        z = fractions * widths * np.isin(places, lqr.commands)
        return bool(np.abs(jax.jit(jax.vmap(misses))(z)).max() < _EXACT)


def goals_of(system: System, z: Float[Array, "batch b"]) -> Float[Array, "batch b"]:
    return jax.vmap(functools.partial(goal_of, system))(z)


@functools.partial(jax.jit, static_argnames="system")
def from_goal(system: System, x: Float[Array, "batch n"]) -> Float[Array, "batch z"]:
    """z, less its goal, as fractions of the region."""
    z = jax.vmap(system.split)(x)[1]
    return (z - goals_of(system, z)) / jnp.asarray(system.region.half_widths, z.dtype)
