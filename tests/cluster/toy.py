"""A task that needs no JAX and fails on cue."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import ray

from cluster.shards import Sums, add_up

STATUSES = 6


def no_preparation():
    pass


def pretend_gpu(except_on=()):
    """A preparation: JAX lists a GPU in each GPU worker, but not on the nodes with these ids."""
    if ray.get_gpu_ids() and ray.get_runtime_context().get_node_id() not in except_on:
        import jax

        jax.devices = lambda: [SimpleNamespace(platform="gpu", device_kind="Toy 100")]


@dataclass(frozen=True)
class ToyTask:
    """Least squares towards noisy ones. Sizes vary so much that any other order of sums shows.

    A file `STEP-FIRST_SAMPLE` in `cues` makes the first worker that meets it do as it says.
    """

    cues: Path | None = None

    def compile(self):
        return self.sum_samples

    def sum_samples(self, weights, step, first_sample, count):
        if self.cues:
            self._obey(self.cues / f"{step}-{first_sample}")
        random = np.random.default_rng([step, first_sample])
        noise = random.normal(size=weights.size) * 10 ** random.uniform(-4, -1, weights.size)
        error = (weights - 1 + noise).astype(np.float32)
        counts = np.zeros(STATUSES, np.int32)
        counts[0] = count
        return Sums(2 * count * error, np.float32(count * np.sum(error**2)), counts)

    def _obey(self, cue):
        try:
            order = cue.read_text()
            if not order.startswith("always"):
                cue.rename(cue.with_suffix(".obeyed"))
        except FileNotFoundError:
            return
        if order.endswith("die"):
            os.kill(os.getpid(), signal.SIGKILL)
        elif order == "kill relay":
            os.kill(int((self.cues / "relay").read_text()), signal.SIGKILL)
        elif order == "raise":
            raise ArithmeticError("the toy was told to fail")
        elif order == "fail in XLA":
            import jax

            raise jax.errors.JaxRuntimeError("INTERNAL: CUDA_ERROR_ECC_UNCORRECTABLE")
        while order == "wait" and not (self.cues / "go on").exists():
            time.sleep(0.02)


def sum_here(task, batch, weights, step):
    """A batch's sums, in this process."""

    def shard(subtree):
        samples = batch.samples_of(subtree.start)
        if len(subtree) == 1:
            return task.sum_samples(weights, step, samples.start, len(samples))

    return add_up(batch.shards, shard)


@dataclass(frozen=True)
class Reporter(ToyTask):
    """Writes down what each worker sees."""

    def compile(self):
        (self.cues / f"{os.getpid()}.env").write_text(repr(dict(os.environ)))
        return self.sum_samples


@dataclass(frozen=True)
class WideToy(ToyTask):
    """Writes down each launch, as `STEP FIRST_SAMPLE COUNT`."""

    shard_size: int = 4

    def compile_wide(self, shards):
        def launch(weights, step, first, count):
            assert count <= shards * self.shard_size
            (self.cues / f"{step} {first} {count}").touch()
            starts, end = range(first, first + count, self.shard_size), first + count
            return [
                self.sum_samples(weights, step, s, min(self.shard_size, end - s)) for s in starts
            ]

        return launch


def square_unless_cued(argument):
    cues, number = argument
    ToyTask(cues).sum_samples(np.zeros(1, np.float32), number, 0, 1)
    return number**2
