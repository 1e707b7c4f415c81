"""The real learner and run folder on a toy problem, with the shards solved in this process.

As a program, its arguments are the run folder, the steps, and the steps between checkpoints.
"""

import json
import sys

import numpy as np

from cluster import Batch
from pipeline.config.training import TrainConfig
from pipeline.runs.folder import RunFolder
from pipeline.runs.stopping import stop_on_signals
from pipeline.training.learner import train
from robot.errors import ZdpError
from tests.cluster.toy import ToyTask, sum_here


class Network:
    def init(self, seed):
        kernel = np.linspace(-1, 0, 12, dtype=np.float32).reshape(3, 4)
        return {"layer": {"kernel": kernel, "bias": np.full(4, seed, np.float32)}}


class Pool:
    """`meddle(step, sums)` may spoil a step's sums, or raise."""

    workers = 1

    def __init__(self, config, meddle):
        self._batch, self._meddle = Batch(config.batch_size, config.shard_size), meddle

    def wait_for_workers(self):
        pass

    def sum_batch(self, weights, step):
        sums = sum_here(ToyTask(), self._batch, weights, step)
        return (self._meddle and self._meddle(step, sums)) or sums


def toy_config(**changes):
    settings = {"steps": 30, "batch_size": 10, "shard_size": 4, "checkpoint_every": 10}
    settings |= {"learning_rate": 0.05, "decay_steps": 100, "adam_beta2": 0.95}
    return TrainConfig(**settings | changes)


def train_toy(location, meddle=None, pretrain=lambda: Network().init(0), **changes):
    config = toy_config(**changes)
    with RunFolder.for_training(location, {"train": config.model_dump()}) as run:
        return train(run, config, Network(), Pool(config, meddle), pretrain)


def bits(weights):
    return weights["layer"]["bias"].tobytes() + weights["layer"]["kernel"].tobytes()


def lines_of(text):
    return [json.loads(line) for line in text.splitlines()]


if __name__ == "__main__":
    try:
        with stop_on_signals():
            train_toy(sys.argv[1], steps=int(sys.argv[2]), checkpoint_every=int(sys.argv[3]))
    except ZdpError as error:
        sys.exit(f"error: {error}")
