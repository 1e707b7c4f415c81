"""Algorithm 1 of the paper: Monte Carlo training of the zero dynamics policy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np

from pipeline.config.training import TrainConfig
from pipeline.storage import StorageError
from pipeline.timing import timed
from pipeline.training import checkpoints, stopping
from pipeline.training.cycles import held_out_loss
from pipeline.training.optimiser import (
    LearnerState,
    first_state,
    from_tree,
    make_update,
    named,
    to_tree,
)
from pipeline.training.progress import note
from pipeline.training.record import Record
from pipeline.training.run_folder import RunFolder
from pipeline.training.watch import Watch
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
) -> Trained:
    """Carry the run on to `config.steps`. `pretrain` is called only if it has no checkpoint."""
    timings_s: dict[str, float] = {}
    like = _shapes_of(network)
    with timed(timings_s, "restore"):
        found = checkpoints.restore(run, to_tree(first_state(like), like))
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
        with Record(run, config, like, state, bool(found), watch, loss) as record:
            with timed(timings_s, "wait for workers"):
                if not record.is_done(state):
                    pool.wait_for_workers()
            with timed(timings_s, "train"):
                record.begin()
                state = learn(state, config, pool, record)
    except OSError as error:
        raise StorageError(f"cannot write to {run.path}: {error.strerror or error}") from error
    return Trained(named(state.weights, like), state.step, found[0] if found else None, timings_s)


def load_checkpoint(
    run: RunFolder, network: PolicyNetwork, step: int | None = None
) -> tuple[Weights, int]:
    """Weights and step of the newest sound checkpoint, or of `step`. Step 0 is as pretrained."""
    like = _shapes_of(network)
    found = checkpoints.restore(run, to_tree(first_state(like), like), step)
    if found is None:
        which = "yet" if step is None else f"of step {step}, only of {run.checkpoint_steps()}"
        raise BadInputError(f"{run.location} has no checkpoint {which}")
    return found[1]["weights"], found[0]


def _shapes_of(network: PolicyNetwork) -> Weights:
    shapes = jax.eval_shape(lambda: network.init(0))
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, np.float32), shapes)
