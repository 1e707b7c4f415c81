"""The unit of training work: the loss and its gradient, summed over one shard of a batch."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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

Launch = Callable[[Array, Array], tuple[Array, Array, Array]]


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
        launch = self._compiled(1, self.solver.lanes)
        return lambda *arguments: launch(*arguments)[0]

    def compile_wide(self, shards: int) -> Callable[[np.ndarray, int, int, int], list[ShardSum]]:
        """`compile` for a GPU: the samples of up to so many shards are all solved at once.

        Each shard still gets its own sum, so the total does not depend on who was given which.
        """
        return self._compiled(shards, shards * self.shard_size)

    def launch(self, shards: int, lanes: int) -> Launch:
        """The function that is compiled: (weights, [seed, step, first sample, count]) -> sums."""
        unravel = ravel_pytree(self._zero_weights())[1]
        solver, size = replace(self.solver, lanes=lanes), self.shard_size

        def psi(copies: Array, z: Array) -> Array:
            """Each shard has its own copy of the weights, and so gets its own gradient."""
            if shards == 1:
                return self.network.apply(unravel(copies[0]), z)
            each = jax.vmap(lambda flat, z: self.network.apply(unravel(flat), z))
            return each(copies, z.reshape(shards, size, -1)).reshape(len(z), -1)

        def total(copies: Array, seed: Array, step: Array, first: Array, count: Array) -> Any:
            places = jnp.arange(shards * size, dtype=jnp.uint32)
            loss, status = self._losses(solver, psi, copies, seed, step, first + places)
            counted = places < count
            counts = (status[:, None] == jnp.arange(len(Status))) & counted[:, None]
            losses = jnp.where(counted, loss, 0).reshape(shards, size).sum(axis=1)
            return losses.sum(), (losses, counts.reshape(shards, size, -1).sum(1, dtype=jnp.int32))

        def sums(flat: Array, numbers: Array) -> tuple[Array, Array, Array]:
            copies = jnp.broadcast_to(flat, (shards, len(flat)))
            gradients, (losses, counts) = jax.grad(total, has_aux=True)(copies, *numbers)
            return gradients, losses, counts

        return sums

    def _zero_weights(self) -> Weights:
        shapes = jax.eval_shape(self.network.init, 0)
        return jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes)

    def _compiled(
        self, shards: int, lanes: int
    ) -> Callable[[np.ndarray, int, int, int], list[ShardSum]]:
        flat, most = ravel_pytree(self._zero_weights())[0], shards * self.shard_size
        # The seed is an argument, so that one cached compilation serves every seed.
        with jax.default_matmul_precision("highest"):
            lowered = jax.jit(self.launch(shards, lanes)).lower(flat, np.zeros(4, np.uint32))
        with self.compiling():
            compiled = lowered.compile(compiler_options(runs_often=True))

        def run(weights: np.ndarray, step: int, first_sample: int, count: int) -> list[ShardSum]:
            if not 0 <= count <= most:
                holder = "a shard holds" if shards == 1 else f"{shards} shards hold"
                raise ValueError(f"{holder} 0 to {most} samples, not {count}")
            numbers = np.array([self.seed, step, first_sample, count], np.uint32)
            gradients, losses, counts = map(np.asarray, compiled(weights, numbers))
            used = range(max(1, -(-count // self.shard_size)))
            return [ShardSum(gradients[i], losses[i, ...], counts[i]) for i in used]

        return run

    def _losses(
        self,
        solver: SolverOptions,
        policy: Callable[[Array, Array], Array],
        weights: Array,
        seed: Array,
        step: Array,
        indices: Array,
    ) -> tuple[Array, Array]:
        """The loss and the solver's status for each of these samples of a step."""
        system, psi = self.system, functools.partial(policy, weights)
        z, error = draw(system, seed, Stream.TRAINING, step, indices)
        metric = error_metric(system) / tolerable_error(system) if self.price_error else None
        if system.push_region is None:
            return invariance_loss(system, solver, psi, z, error, metric)
        fixed = functools.partial(policy, jax.lax.stop_gradient(weights))
        z, pushed = draw_pushed(system, fixed, z, seed, step, indices)
        error = jnp.where(pushed[:, None], 0, error)
        loss, status = invariance_loss(system, solver, psi, z, error, metric, pushed)
        return softened(loss, 1.0 if self.price_error else tolerable_error(system)), status
