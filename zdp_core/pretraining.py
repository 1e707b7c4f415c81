"""Line 3 of Algorithm 1: start the network at a reasonable policy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from zdp_core.policy import PolicyNetwork, Weights
from zdp_core.sampling import Stream, draw
from zdp_core.system import System
from zdp_core.xla import compiler_options

_BATCH_SIZE = 256
_LEARNING_RATE = 3e-3


class _Fit(NamedTuple):
    weights: Weights
    adam: optax.OptState


def pretrain(system: System, network: PolicyNetwork, seed: int, steps: int) -> Weights:
    """Fit new weights so that the network imitates `system.initial_policy`.

    Adam minimises the mean of |(psi(z) - initial_policy(z)) / output_scale|^2, over 256 fresh
    samples of z from the training region in each of `steps` steps. `seed` decides the first weights
    and the samples.
    """
    optimizer = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, max(steps, 1)))
    scale = jnp.asarray(network.output_scale)

    def fit(seed: Array) -> Weights:
        def update(step: Array, last: _Fit) -> _Fit:
            z, _ = draw(system, seed, Stream.PRETRAINING, step, jnp.arange(_BATCH_SIZE))
            target = jax.vmap(system.initial_policy)(z)
            gradient = jax.grad(lambda w: jnp.mean(((network.apply(w, z) - target) / scale) ** 2))
            change, adam = optimizer.update(gradient(last.weights), last.adam)
            return _Fit(optax.apply_updates(last.weights, change), adam)

        weights = network.init(seed)
        return jax.lax.fori_loop(0, steps, update, _Fit(weights, optimizer.init(weights))).weights

    return jax.jit(fit, compiler_options=compiler_options())(jnp.uint32(seed))
