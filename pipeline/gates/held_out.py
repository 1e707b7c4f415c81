"""States that training never saw, and the optimal plans from them."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from pipeline.robots.problem import Problem
from zdp_core import Solution, System, solve
from zdp_core.sampling import Stream, draw
from zdp_core.xla import compiler_options

_CHUNK = 256


@functools.lru_cache(maxsize=4)
def _drawing(system: System, count: int) -> Callable[[int], jax.Array]:
    return jax.jit(
        lambda seed: draw(system, seed, Stream.HELD_OUT, 0, jax.numpy.arange(count))[0],
        compiler_options=compiler_options(),
    )


def held_out(problem: Problem) -> np.ndarray:
    """The gates' values of z."""
    gates = problem.config.seeded_gates
    return np.asarray(_drawing(problem.system, gates.samples)(gates.seed))


def plans_from(problem: Problem, states: np.ndarray) -> Solution:
    """Solve in chunks of one size, so that any number of states needs one compilation."""
    options = dataclasses.replace(problem.solver, gradient="feedback")
    padded = np.zeros((-(-len(states) // _CHUNK) * _CHUNK, states.shape[1]), np.float32)
    padded[: len(states)] = states
    chunks = [
        solve(problem.system, jax.numpy.asarray(x), options)
        for x in padded.reshape(-1, _CHUNK, padded.shape[1])
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(states)], *chunks)


def compile_solver(problem: Problem) -> None:
    """Do ahead of time what makes the first `held_out` and `plans_from` slow."""
    held_out(problem)
    plans_from(problem, np.zeros((1, problem.system.state_size)))
