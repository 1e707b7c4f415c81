"""The unit of training work: the loss and its gradient, summed over one shard of a batch."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from zdp_core.ilqr.solution import SolverOptions, Status
from zdp_core.loss import invariance_loss
from zdp_core.policy import PolicyNetwork, Weights
from zdp_core.pushes import draw_pushed, softened
from zdp_core.sampling import Stream, draw
from zdp_core.scales import error_metric, tolerable_error
from zdp_core.system import System
from zdp_core.xla import compiler_options


class ShardSum(NamedTuple):
    """The result for one shard, which is a run of consecutive samples of a batch.

    Attributes:
        gradient: The gradient of `loss` in the flat weights, of shape [weights].
        loss: The sum of `invariance_loss` over the samples that the solver solved.
        status_counts: How many samples ended with each `Status`, indexed by that status.
    """

    gradient: Float[np.ndarray, " weights"]
    loss: Float[np.ndarray, ""]
    status_counts: Int[np.ndarray, " statuses"]


@dataclass(frozen=True)
class GradientTask:
    """All that a worker needs to compute the loss and its gradient on any shard of any step.

    Attributes:
        system, network, solver: The model, the shape of the policy, and the settings of iLQR.
        seed: Sample i of step k depends on (seed, k, i) alone.
        shard_size: The largest number of samples in one call.
        price_error: Whether each direction of the invariance error is weighted by what it costs
            under LQR. Otherwise the loss is the plain squared error, as in the paper.
        compiling: A context that XLA compiles in, so that the workers of a node can take turns.
    """

    system: System
    network: PolicyNetwork
    solver: SolverOptions
    seed: int
    shard_size: int
    price_error: bool = False
    compiling: Callable[[], AbstractContextManager[None]] = nullcontext

    def compile(self) -> Callable[[np.ndarray, int, int, int], ShardSum]:
        """Return the function (weights, step, first sample, count) -> `ShardSum`.

        `weights` is one float32 vector, in the order of `jax.flatten_util.ravel_pytree`.
        `count` is at most `shard_size`.
        """
        shapes = jax.eval_shape(self.network.init, 0)
        flat, unravel = ravel_pytree(jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes))

        def shard_sum(flat: Array, numbers: Array) -> tuple[Array, Array, Array]:
            differentiate = jax.value_and_grad(self._loss_sum, has_aux=True)
            (loss, counts), gradient = differentiate(unravel(flat), *numbers)
            return ravel_pytree(gradient)[0], loss, counts

        # The seed is an argument, so that one cached compilation serves every seed.
        with jax.default_matmul_precision("highest"):
            lowered = jax.jit(shard_sum).lower(flat, np.zeros(4, np.uint32))
        with self.compiling():
            compiled = lowered.compile(compiler_options(runs_often=True))

        def run(weights: np.ndarray, step: int, first_sample: int, count: int) -> ShardSum:
            if not 0 <= count <= self.shard_size:
                raise ValueError(f"a shard holds 0 to {self.shard_size} samples, not {count}")
            numbers = np.array([self.seed, step, first_sample, count], np.uint32)
            return ShardSum(*map(np.asarray, compiled(weights, numbers)))

        return run

    def _loss_sum(
        self, weights: Weights, seed: Array, step: Array, first_sample: Array, count: Array
    ) -> tuple[Array, Array]:
        places = jnp.arange(self.shard_size, dtype=jnp.uint32)
        z, error = draw(self.system, seed, Stream.TRAINING, step, first_sample + places)
        psi = functools.partial(self.network.apply, weights)
        system = self.system
        metric = error_metric(system) / tolerable_error(system) if self.price_error else None
        if system.push_region is None:
            loss, status = invariance_loss(system, self.solver, psi, z, error, metric)
        else:
            fixed = functools.partial(self.network.apply, jax.lax.stop_gradient(weights))
            z, pushed = draw_pushed(system, fixed, z, seed, step, first_sample + places)
            error = jnp.where(pushed[:, None], 0, error)
            loss, status = invariance_loss(system, self.solver, psi, z, error, metric, pushed)
            loss = softened(loss, 1.0 if self.price_error else tolerable_error(system))
        counted = places < count
        counts = (status[:, None] == jnp.arange(len(Status))) & counted[:, None]
        return jnp.sum(jnp.where(counted, loss, 0)), counts.sum(axis=0, dtype=jnp.int32)
