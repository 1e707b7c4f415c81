"""The policy network psi: z -> eta, and its first weights (line 3 of Algorithm 1)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float

from zdp_core.sampling import Stream, draw
from zdp_core.system import System
from zdp_core.xla import compiler_options

Weights = dict[str, Any]
"""{"layer_0": {"kernel": ..., "bias": ...}, ...}. The last layer has no bias."""

ACTIVATIONS = {"relu": jax.nn.relu, "tanh": jnp.tanh}
_BATCH_SIZE = 256
_LEARNING_RATE = 3e-3


class _Perceptron(nnx.Module):
    def __init__(self, sizes: tuple[int, ...], activation: str, rngs: nnx.Rngs) -> None:
        self.depth, self.activation = len(sizes) - 1, activation
        for i in range(self.depth):
            layer = nnx.Linear(
                sizes[i],
                sizes[i + 1],
                # The last bias would cancel when the value at 0 is subtracted.
                use_bias=i < self.depth - 1,
                # With zero biases every ReLU would have its kink at the goal.
                bias_init=nnx.initializers.normal(0.3),
                rngs=rngs,
            )
            setattr(self, f"layer_{i}", layer)

    def __call__(self, x: Array) -> Array:
        for i in range(self.depth - 1):
            x = ACTIVATIONS[self.activation](getattr(self, f"layer_{i}")(x))
        return getattr(self, f"layer_{self.depth - 1}")(x)


@dataclass(frozen=True)
class PolicyNetwork:
    """The shape of a policy eta = psi(z). Its `Weights` are kept apart from it.

        psi(z) = output_scale * (f(z / input_scale) - f(0))

    f is a multilayer perceptron. Subtracting f(0) makes psi(0) = 0, whatever the weights.

    Attributes:
        input_scale, output_scale: A typical size of each entry of z and of eta, in its own unit.
        hidden: The width of each hidden layer.
        activation: The hidden layers' nonlinearity.
        slope: A matrix of shape [len(eta), len(z)] that replaces the linear part of psi, so that
            psi has this Jacobian at the origin whatever the weights. None leaves it to be learned.
    """

    input_scale: tuple[float, ...]
    output_scale: tuple[float, ...]
    hidden: tuple[int, ...] = (256, 256)
    activation: Literal["relu", "tanh"] = "relu"
    slope: tuple[tuple[float, ...], ...] | None = None

    @classmethod
    def for_system(
        cls,
        system: System,
        hidden: tuple[int, ...] = (256, 256),
        activation: Literal["relu", "tanh"] = "relu",
        hold_slope: bool = False,
    ) -> "PolicyNetwork":
        """A network scaled to the system's regions. `hold_slope` gives it LQR's slope."""
        slope = tuple(map(tuple, system.lqr.slope.tolist())) if hold_slope else None
        inputs, outputs = system.region.half_widths, system.output_region.half_widths
        return cls(tuple(inputs.tolist()), tuple((outputs / 4).tolist()), hidden, activation, slope)

    def init(self, seed: int | Array) -> Weights:
        """Random weights, which depend on the seed alone."""
        return jax.jit(lambda key: nnx.to_pure_dict(nnx.state(self._module(key))))(
            jax.random.key(seed)
        )

    def apply(self, weights: Weights, z: Float[Array, "batch z"]) -> Float[Array, "batch eta"]:
        """psi(z) for z of shape [batch, len(z)], without the limits that the exported file adds."""
        structure, state = nnx.split(nnx.eval_shape(lambda: self._module(jax.random.key(0))))
        nnx.replace_by_pure_dict(state, weights)
        f = nnx.merge(structure, state)
        scaled = z / jnp.asarray(self.input_scale, z.dtype)
        # The origin rides along as one more row, which costs far less than a pass of its own.
        values = f(jnp.concatenate([scaled, jnp.zeros_like(scaled[:1])]))
        scale = jnp.asarray(self.output_scale, z.dtype)
        if self.slope is None:
            return scale * (values[:-1] - values[-1])
        curved = values[:-1] - values[-1] - scaled @ jax.jacfwd(f)(jnp.zeros(z.shape[1], z.dtype)).T
        return scale * curved + z @ jnp.asarray(self.slope, z.dtype).T

    def _module(self, key: Array) -> _Perceptron:
        sizes = (len(self.input_scale), *self.hidden, len(self.output_scale))
        return _Perceptron(sizes, self.activation, nnx.Rngs(key))


def slope_beyond_region(system: System) -> Float[np.ndarray, "eta z"]:
    """How an exported policy goes on beyond the region: not at all, unless it takes commands.

    The gait of a command may lie at the region's edge or past it, and a policy that stopped
    changing there could not hold it. So such a policy follows LQR's slope, but for the commands.
    """
    lqr = system.lqr
    return lqr.slope * [
        bool(lqr.commands) and i not in lqr.commands for i in range(len(lqr.slope.T))
    ]


def limited(system: System, psi: Callable[[Any], Any], z: Any) -> Any:
    """psi(z) with the limits of the exported file, for a batch in NumPy or JAX."""
    inside = system.region.limit(z)
    return system.output_region.limit(psi(inside) + (z - inside) @ slope_beyond_region(system).T)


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
