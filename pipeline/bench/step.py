"""A training step beside its floor. Import this in the measuring process only: it loads JAX."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pipeline.bench.timing import cpu_seconds, median_seconds, peak_memory_mb
from pipeline.robots.problem import Problem
from pipeline.training.optimiser import first_state, make_update
from zdp_core import Status, Weights


def _floor(problem: Problem, weights: Weights, chunk: int) -> Callable[[], Any]:
    """The batch through the network twice, forward and backward, this many samples at a time."""
    network, region = problem.network, problem.system.region

    def loss(weights: Weights, z: jax.Array) -> jax.Array:
        eta = network.apply(weights, z)
        return jnp.sum((eta - network.apply(weights, z + eta[:, :1])) ** 2)

    rng = np.random.default_rng(0)
    z = jnp.asarray(rng.uniform(-1, 1, (chunk, region.size)) * region.half_widths, jnp.float32)
    compiled = jax.jit(jax.value_and_grad(loss)).lower(weights, z).compile()
    chunks = -(-problem.config.train.batch_size // chunk)
    return lambda: [jax.block_until_ready(compiled(weights, z)) for _ in range(chunks)]


def measure_step(problem: Problem, weights: Weights, seconds: float) -> dict[str, Any]:
    """A step is the sampling, every shard's gradient, their sum and Adam, as training begins."""
    train = problem.config.train
    compile_s, shard_sum = cpu_seconds(problem.gradient_task.compile)
    state, update, steps = first_state(weights), make_update(train), itertools.count()
    counts = np.zeros(len(Status), int)

    def step() -> None:
        number = next(steps)
        sums = [
            shard_sum(state.weights, number, first, min(train.shard_size, train.batch_size - first))
            for first in range(0, train.batch_size, train.shard_size)
        ]
        statuses = np.sum([part.status_counts for part in sums], axis=0)
        gradient = functools.reduce(np.add, (part.gradient for part in sums))
        update(state, gradient, statuses[Status.SOLVED])
        counts[:] += statuses

    step()
    memory_mb = peak_memory_mb()
    # The floor is whichever is faster: the batch in shards, or all at once if that is small.
    sizes = {min(train.batch_size, size * train.shard_size) for size in (1, 4)}
    floors = [_floor(problem, weights, size) for size in sizes]
    step_s, *floors_s = median_seconds([step, *floors], seconds)
    return {
        "batch_size": train.batch_size,
        "shard_size": train.shard_size,
        "horizon": problem.solver.horizon,
        "gradient": problem.solver.gradient,
        "step_s": step_s,
        "floor_s": min(floors_s),
        "times_the_floor": step_s / min(floors_s),
        "solves_per_s": train.batch_size / step_s,
        "unsolved_share": float(1 - counts[Status.SOLVED] / counts.sum()),
        "compile_s": compile_s,
        "peak_memory_mb": memory_mb,
    }
