"""What a log says between the start of a job and its first step."""

from functools import partial
from unittest.mock import MagicMock

import numpy as np
import pytest

from pipeline import progress
from pipeline.config.training import ClusterConfig, TrainConfig
from pipeline.training import workers
from pipeline.training.workers import start_workers
from tests.cluster.nodes import wait_until
from tests.cluster.toy import ToyTask


@pytest.mark.long
def test_each_wait_before_the_first_step_is_told_and_none_after_it(monkeypatch, capsys):
    monkeypatch.setattr(workers, "telling", partial(progress.telling, every_s=0.02))
    said = []

    def has_said(words):
        said.append(capsys.readouterr().err)
        return words in "".join(said)

    with start_workers("local", ClusterConfig(workers=1), TrainConfig()) as pool:
        wait_until(lambda: has_said("building the model ("), "the first stage is told")
        pool.load(ToyTask())
        wait_until(lambda: has_said("pretraining"), "the second stage is told")
        pool.sum_batch(np.zeros(3, np.float32), 1)
        assert has_said("waiting for a worker") and has_said("worker 1 runs on the CPU")
        capsys.readouterr()
        for step in range(2, 100):
            pool.sum_batch(np.zeros(3, np.float32), step)
    assert capsys.readouterr().err.count("so far") <= 1  # one may have been on its way


@pytest.mark.parametrize(
    ("gpus", "batch", "told"), [(1, 256, 1), (1, 4096, 0), (4, 4096, 1), (0, 256, 0)]
)
def test_a_batch_that_is_too_small_for_its_gpus_is_told(monkeypatch, capsys, gpus, batch, told):
    for name in ("connect", "GradientPool"):
        monkeypatch.setattr(workers.cluster, name, MagicMock())
    with start_workers(None, ClusterConfig(gpu_workers=gpus), TrainConfig(batch_size=batch)):
        assert capsys.readouterr().err.count("as the preset large_batch does") == told
