"""The policy network psi: z -> eta, with psi(0) = 0."""

from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from zdp_core.system import System

Weights = dict[str, Any]
"""{"layer_0": {"kernel": ..., "bias": ...}, ...}. The last layer has no bias."""

ACTIVATIONS = {"relu": jax.nn.relu, "tanh": jnp.tanh}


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
    """psi(z) = output_scale (f(z / input_scale) - f(0)) for a multilayer perceptron f."""

    input_scale: tuple[float, ...]
    output_scale: tuple[float, ...]
    hidden: tuple[int, ...] = (256, 256)
    activation: Literal["relu", "tanh"] = "relu"

    @classmethod
    def for_system(
        cls,
        system: System,
        hidden: tuple[int, ...] = (256, 256),
        activation: Literal["relu", "tanh"] = "relu",
    ) -> "PolicyNetwork":
        """A network scaled to the system's regions."""
        inputs, outputs = system.region.half_widths, system.output_region.half_widths
        return cls(tuple(inputs.tolist()), tuple((outputs / 4).tolist()), hidden, activation)

    def init(self, seed: int) -> Weights:
        """Random weights."""
        return jax.jit(lambda key: nnx.to_pure_dict(nnx.state(self._module(key))))(
            jax.random.key(seed)
        )

    def apply(self, weights: Weights, z: Float[Array, "batch z"]) -> Float[Array, "batch eta"]:
        """psi(z), without the limits that the exported file adds."""
        structure, state = nnx.split(nnx.eval_shape(lambda: self._module(jax.random.key(0))))
        nnx.replace_by_pure_dict(state, weights)
        f = nnx.merge(structure, state)
        scaled = z / jnp.asarray(self.input_scale, z.dtype)
        # The origin rides along as one more row, which costs far less than a pass of its own.
        values = f(jnp.concatenate([scaled, jnp.zeros_like(scaled[:1])]))
        return jnp.asarray(self.output_scale, z.dtype) * (values[:-1] - values[-1])

    def _module(self, key: Array) -> _Perceptron:
        sizes = (len(self.input_scale), *self.hidden, len(self.output_scale))
        return _Perceptron(sizes, self.activation, nnx.Rngs(key))
