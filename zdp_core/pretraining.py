"""Line 3 of Algorithm 1: start the network at a reasonable policy."""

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


def pretrain(system: System, network: PolicyNetwork, seed: int, steps: int) -> Weights:
    """Regress the network on `system.initial_policy` over the sampled region."""
    optimizer = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, max(steps, 1)))
    scale = jnp.asarray(network.output_scale)

    def fit(seed: Array) -> Weights:
        def update(step: Array, carry: tuple[Weights, optax.OptState]) -> tuple:
            weights, state = carry
            z, _ = draw(system, seed, Stream.PRETRAINING, step, jnp.arange(_BATCH_SIZE))
            target = jax.vmap(system.initial_policy)(z)
            gradient = jax.grad(lambda w: jnp.mean(((network.apply(w, z) - target) / scale) ** 2))
            change, state = optimizer.update(gradient(weights), state)
            return optax.apply_updates(weights, change), state

        weights = network.init(seed)
        return jax.lax.fori_loop(0, steps, update, (weights, optimizer.init(weights)))[0]

    return jax.jit(fit, compiler_options=compiler_options())(jnp.uint32(seed))
