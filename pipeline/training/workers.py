"""Ray and the gradient workers, as a config asks for them."""

from collections.abc import Iterator
from contextlib import contextmanager

import cluster
from cluster.pool import Stage
from cluster.search_path import HiddenPackageError
from pipeline.config.training import ClusterConfig, TrainConfig
from pipeline.progress import note, telling
from robot.errors import BadInputError, ZdpError

_SAMPLES_FOR_A_GPU = 2048
_BEFORE_THE_FIRST_STEP = {
    Stage.NO_TASK: "building the model",
    Stage.LOADED: "pretraining, or reading the checkpoint, while the workers start",
    Stage.AWAITED: "waiting for a worker to start and compile the solver",
}


@contextmanager
def connected(address: str | None) -> Iterator[cluster.Connection]:
    """`cluster.connect`, with the cluster's errors turned into those that commands print."""
    try:
        with cluster.connect(address) as connection:
            yield connection
    except (cluster.AddressError, HiddenPackageError) as error:
        raise BadInputError(str(error)) from error
    except cluster.ClusterError as error:
        raise ZdpError(str(error)) from error


@contextmanager
def start_workers(
    address: str | None, workers: ClusterConfig, train: TrainConfig
) -> Iterator[cluster.GradientPool]:
    """Start Ray and the pool in the background. Ray stays up, for tasks, after `pool.close()`."""
    batch = cluster.Batch(train.batch_size, train.shard_size)
    request = cluster.WorkerRequest(**workers.model_dump())
    if max(workers.workers, workers.gpu_workers) > len(batch.shards):
        note(
            f"a step has only {len(batch.shards)} shards, so no more workers than that are "
            "started; raise train.batch_size to use more"
        )
    if workers.gpu_workers and train.batch_size < _SAMPLES_FOR_A_GPU * workers.gpu_workers:
        note(
            f"warning: each GPU gets only {train.batch_size // workers.gpu_workers:,} samples a "
            f"step, and pays from about {_SAMPLES_FOR_A_GPU:,}. CPU workers may be as quick. Raise "
            "train.batch_size and take fewer steps, as the preset large_batch does."
        )
    with (
        connected(address) as connection,
        cluster.GradientPool(connection, batch, request, note) as pool,
        telling(lambda: _BEFORE_THE_FIRST_STEP.get(pool.stage)),
    ):
        yield pool
