"""Samples that depend on (seed, stream, step, index) and on nothing else."""

import enum

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from zdp_core.system import System, step_starts
from zdp_core.xla import once


class Stream(enum.IntEnum):
    """Independent sources of samples, so that no gate sees a state that training saw."""

    TRAINING = 0
    PRETRAINING = 1
    HELD_OUT = 2
    PUSHES = 3


def step_key(seed: Array | int, stream: Stream, step: Array | int) -> Array:
    """The key into which each sample's index is folded."""
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), int(stream)), step)


def draw(
    system: System,
    seed: Array | int,
    stream: Stream,
    step: Array | int,
    indices: Int[Array, " batch"],
) -> tuple[Float[Array, "batch z"], Float[Array, "batch eta"]]:
    """z uniform where steps begin, and a tracking error uniform in the system's error region."""
    key, starts = step_key(seed, stream, step), step_starts(system)
    region = starts if stream == Stream.HELD_OUT else system.sampled_region or starts
    size = region.size

    def one(index: Array) -> tuple[Array, Array]:
        # Always float32, so that float64 training sees the same samples.
        shape = (2, system.state_size)
        uniform = jax.random.uniform(jax.random.fold_in(key, index), shape, jnp.float32, 1e-7)
        z = region.from_unit_cube(uniform[:, :size])
        if system.error_region is None:
            return z, jnp.zeros(len(system.actuated), jnp.float32)
        return z, system.error_region.from_unit_cube(uniform[:, size:])

    return once(jax.vmap(one), indices)
