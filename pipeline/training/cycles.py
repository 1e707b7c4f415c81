"""Retraining goes in short cycles of the step size, until one hardly lowers the held-out loss."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pipeline.config.training import TrainConfig
from pipeline.runs.metrics import StepMetrics

if TYPE_CHECKING:
    from cluster import GradientPool

HeldOutLoss = Callable[[np.ndarray], float | None]

_HELD_OUT_STATES = 2048
# No run gets this far, so training never draws these steps' states.
_FIRST_HELD_OUT_STEP = 2**30


def ends_cycle(config: TrainConfig, step: int) -> bool:
    return bool(config.start_sha256) and step % config.cycle_steps == 0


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
