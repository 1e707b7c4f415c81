"""What training measures on states that it never trains on.

Closed-loop rollouts show what the loss does not. A retraining also measures the loss there after
each cycle of its learning rate, and stops when that no longer falls.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pipeline.config import BaseConfig
from pipeline.config.training import TrainConfig
from pipeline.runs.metrics import StepMetrics
from zdp_core import PolicyNetwork, System, Weights
from zdp_core.policy import limited
from zdp_core.sampling import Stream, draw
from zdp_core.stability import close_loop, ends_at_goal
from zdp_core.xla import compiler_options

if TYPE_CHECKING:
    from cluster import GradientPool

_STATES = 128
_CONVERGED_LOST, _COST_GAINED = 0.15, 1.25
_HELD_OUT_STATES = 2048
# No run gets this far, so training never draws these steps' states.
_FIRST_HELD_OUT_STEP = 2**30

HeldOutLoss = Callable[[np.ndarray], float | None]


class Performance(NamedTuple):
    """The fraction of rollouts that converge, and their median cost (None if not finite)."""

    converged: float
    cost: float | None

    def worse_than(self, earlier: "Performance") -> str:
        """How it is clearly worse, or nothing."""
        if self.converged < earlier.converged - _CONVERGED_LOST:
            now, then = self.converged, earlier.converged
            return f"{now:.0%} of its rollouts converge, down from {then:.0%}"
        steady = self.converged <= earlier.converged + _CONVERGED_LOST
        if steady and self.cost and earlier.cost and self.cost > _COST_GAINED * earlier.cost:
            return f"the median cost is {self.cost:.3g}, up from {earlier.cost:.3g}"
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


def ends_cycle(config: TrainConfig, step: int) -> bool:
    return bool(config.start_sha256) and step % config.cycle_steps == 0


def next_possible_end(config: TrainConfig, step: int) -> int:
    """A retraining may stop after any cycle but its first."""
    if not config.start_sha256:
        return config.steps
    cycles = max(2, math.ceil(step / config.cycle_steps))
    return min(cycles * config.cycle_steps, config.steps)


def held_out_loss(config: TrainConfig, pool: "GradientPool", weights: np.ndarray) -> float | None:
    """The mean loss of the same states every time. None if it is not finite."""
    count = -(-_HELD_OUT_STATES // config.batch_size)
    sums = [pool.sum_batch(weights, _FIRST_HELD_OUT_STEP + i) for i in range(count)]
    solved = sum(int(each.status_counts[0]) for each in sums)
    loss = sum(float(each.loss) for each in sums) / solved if solved else math.nan
    return loss if math.isfinite(loss) else None


def has_levelled(config: TrainConfig, measured: Sequence[StepMetrics], step: int) -> bool:
    """Whether a cycle has just ended with too little gain. `measured` has the rows with a loss."""
    if len(measured) < 2 or measured[-1].step != step:
        return False
    before, now = (row.held_out_loss or 0.0 for row in measured[-2:])
    return now >= (1 - config.min_gain) * before
