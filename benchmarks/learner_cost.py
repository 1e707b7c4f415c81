"""The learner's CPU time for a step, by the number of workers, and a model of throughput from it.

    python benchmarks/learner_cost.py [--shard-ms 10]

The workers return a gradient of the default network's size at once, so this is the overhead alone:
Ray's calls in all of the learner's threads, the sums, Adam and the metrics.
"""

import argparse
import math
import os
import tempfile
import time
from collections.abc import Callable

import numpy as np

import cluster
from cluster.shards import Sums
from pipeline.config.training import TrainConfig
from pipeline.runs.folder import RunFolder

WORKERS = (1, 2, 4, 8)
STEPS = 100
SHARD_SIZE = 256
LINK_BYTES_PER_S = 10e9 / 8


class InstantTask:
    def compile(self) -> Callable[[np.ndarray, int, int, int], Sums]:
        return lambda weights, _, __, count: Sums(weights, weights[0], np.array([count]))


def measure(connection: cluster.Connection, workers: int, team_size: int) -> tuple[float, int]:
    """CPU seconds a step, and the bytes in a gradient."""
    from pipeline.training.learner import learn
    from pipeline.training.optimiser import first_state
    from pipeline.training.record import Record
    from zdp_core import PolicyNetwork

    weights = PolicyNetwork((1.0,) * 4, (1.0,) * 2).init(0)
    state = first_state(weights)
    config = TrainConfig(steps=STEPS, batch_size=workers * SHARD_SIZE)
    request = cluster.WorkerRequest(workers, cpus_per_worker=0.01, team_size=team_size)
    batch = cluster.Batch(config.batch_size, SHARD_SIZE)
    stamps = []

    class Timed(Record):
        def step(self, *arguments: object) -> None:
            super().step(*arguments)
            stamps.append(time.process_time())

    with (
        tempfile.TemporaryDirectory() as folder,
        RunFolder.for_training(folder, {"train": config.model_dump()}) as run,
        cluster.GradientPool(connection, batch, request, print, preparation=int) as pool,
        Timed(run, config, weights, state, is_saved=True) as record,
    ):
        pool.load(InstantTask())
        while pool.workers < workers:
            pool.sum_batch(state.weights, 0)
        record.begin()
        learn(state, config, pool, record)
    return float(np.median(np.diff(stamps[::10]))) / 10, state.weights.nbytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shard-ms", type=float, default=10.0, help="one shard on one worker")
    shard_s = parser.parse_args().shard_ms / 1e3
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    costs_s = []
    with cluster.connect("local") as connection:
        for workers in WORKERS:
            cost_s, size = measure(connection, workers, team_size=max(WORKERS))
            costs_s.append(cost_s)
            print(f"{workers:3} workers: {1e3 * cost_s:.2f} ms of the learner's CPU", flush=True)
        cost_s, _ = measure(connection, max(WORKERS), team_size=max(WORKERS) // 2)
        print(f"{max(WORKERS):3} workers behind 2 relays: {1e3 * cost_s:.2f} ms")
    each_s, fixed_s = np.polyfit(WORKERS, costs_s, 1)
    print(f"fit: {1e3 * fixed_s:.2f} ms + {1e3 * each_s:.2f} ms a worker")

    print(f"\nMODEL, not measured: samples/s at {1e3 * shard_s:g} ms a shard and 10 Gbit/s")
    print("workers | 4 shards each: flat, with relays | 32 shards each: flat, with relays")
    member_s = each_s + 2 * size / LINK_BYTES_PER_S
    team_size = cluster.WorkerRequest().team_size
    for workers in (1, 16, 64, 128, 256):
        teams = math.ceil(workers / team_size)
        flat_s = fixed_s + workers * member_s
        tree_s = flat_s if teams == 1 else 2 * fixed_s + (teams + workers / teams) * member_s
        rates = [
            workers * shards * SHARD_SIZE / (shards * shard_s + overhead_s)
            for shards in (4, 32)
            for overhead_s in (flat_s, tree_s)
        ]
        print(f"{workers:7} | " + " | ".join(f"{rate:11,.0f}" for rate in rates))


if __name__ == "__main__":
    main()
