"""The policy in closed loop on held-out states, while it trains. The loss does not show that."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pipeline.config import BaseConfig
from zdp_core import PolicyNetwork, System, Weights
from zdp_core.policy import limited
from zdp_core.sampling import Stream, draw
from zdp_core.stability import close_loop, ends_at_goal
from zdp_core.xla import compiler_options

_STATES = 128
_CONVERGED_LOST, _COST_GAINED = 0.15, 1.25


class Performance(NamedTuple):
    """The share of runs that converge, and their median cost, or None if that is not finite."""

    converged: float
    cost: float | None

    def worse_than(self, earlier: "Performance") -> str:
        """How it is clearly worse, or nothing."""
        if self.converged < earlier.converged - _CONVERGED_LOST:
            return f"{self.converged:.0%} of its runs converge, where {earlier.converged:.0%} did"
        steady = self.converged <= earlier.converged + _CONVERGED_LOST
        if steady and self.cost and earlier.cost and self.cost > _COST_GAINED * earlier.cost:
            return f"its runs cost {self.cost:.3g}, where they cost {earlier.cost:.3g}"
        return ""


Watch = Callable[[Weights], Performance]


def make_watch(config: BaseConfig, system: System, network: PolicyNetwork) -> Watch:
    """Every policy starts from the same states, which are on the manifold of the first law."""
    gates = config.gates

    @partial(jax.jit, compiler_options=compiler_options())
    def run(weights: Weights, seed: jax.Array) -> tuple[jax.Array, jax.Array]:
        def psi(z: jax.Array) -> jax.Array:
            return limited(system, partial(network.apply, weights), z[None])[0]

        # The gates draw from step 0 of this stream.
        z, _ = draw(system, seed, Stream.HELD_OUT, 1, jnp.arange(_STATES))
        x0 = jax.vmap(lambda z: system.to_state(system.initial_policy(z), z))(z)
        loop = close_loop(system, lambda x: system.track(x, psi), x0, gates.steps)
        return ends_at_goal(system, loop, gates.convergence_tolerance).mean(), jnp.median(loop.cost)

    def watch(weights: Weights) -> Performance:
        converged, cost = map(float, run(weights, np.uint32(config.train.seed)))
        return Performance(converged, cost if np.isfinite(cost) else None)

    return watch
