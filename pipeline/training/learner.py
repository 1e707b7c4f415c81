"""Algorithm 1 of the paper: Monte Carlo training of the zero dynamics policy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pipeline.config.training import TrainConfig
from pipeline.progress import note, timed
from pipeline.runs import checkpoints, stopping
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import OnStep
from pipeline.storage import StorageError
from pipeline.training.held_out import Watch, held_out_loss
from pipeline.training.optimiser import LearnerState, first_state, from_tree, make_update, named
from pipeline.training.record import Record
from robot.errors import BadInputError
from zdp_core import PolicyNetwork, Weights

if TYPE_CHECKING:
    from cluster import GradientPool


@dataclass(frozen=True)
class Trained:
    """The weights at `step`, and where this call's wall time went, in seconds by stage."""

    weights: Weights
    step: int
    resumed_from: int | None
    timings_s: dict[str, float]


def learn(
    state: LearnerState, config: TrainConfig, pool: "GradientPool", record: Record
) -> LearnerState:
    """The steps from `state` to the end."""
    update = make_update(config)
    while not record.is_done(state):
        # On the workers: sample z, put eta = psi(z), solve for the optimal input, take one step,
        # and differentiate |eta' - psi(z')|^2 with respect to the weights.
        sums = pool.sum_batch(state.weights, state.step + 1)
        # Here: descend the mean gradient over the samples that were solved.
        state, outcome = update(state, sums.gradient, int(sums.status_counts[0]))
        record.step(state, sums, outcome, pool.workers)
    return state


def train(
    run: RunFolder,
    config: TrainConfig,
    network: PolicyNetwork,
    pool: "GradientPool",
    pretrain: Callable[[], Weights],
    watch: Watch | None = None,
    on_step: OnStep | None = None,
) -> Trained:
    """Carry the run on to `config.steps`. `pretrain` is called only if it has no checkpoint."""
    timings_s: dict[str, float] = {}
    blank = checkpoints.blank_tree(network)
    like = blank["weights"]
    with timed(timings_s, "restore"):
        found = checkpoints.restore(run, blank)
        stopping.set_saved_step(run.location, found[0] if found else None)
        checkpoints.discard_after(run, found[0] if found else -1)
    with timed(timings_s, "pretrain"):
        state = from_tree(*found) if found else first_state(pretrain())
    if found:
        note(f"resuming from step {state.step}")
    elif not np.isfinite(state.weights).all():
        raise BadInputError("pretraining gave weights that are not finite: check the first guess")
    loss = partial(held_out_loss, config, pool)
    try:
        with Record(run, config, like, state, bool(found), watch, loss, on_step) as record:
            with timed(timings_s, "wait for workers"):
                if not record.is_done(state):
                    pool.wait_for_workers()
            with timed(timings_s, "train"):
                record.begin()
                state = learn(state, config, pool, record)
    except OSError as error:
        raise StorageError(f"cannot write to {run.path}: {error.strerror or error}") from error
    return Trained(named(state.weights, like), state.step, found[0] if found else None, timings_s)
