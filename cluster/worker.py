"""The actor that draws its own shards, solves them and returns gradient sums."""

import ctypes
import gc
import importlib
import socket
import statistics
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import ray

from cluster.compile_cache import use_compile_cache
from cluster.errors import GpuError, cause_of
from cluster.placement import Shape
from cluster.shards import Batch, Subtrees, Sums, add_up, subtrees_within

_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000


class Task(Protocol):
    """`compile()` gives a function of (flat weights, step, first sample, count) to their Sums."""

    def compile(self) -> Callable[[np.ndarray, int, int, int], Any]: ...


@dataclass(frozen=True)
class Reply:
    """What a worker, or a relay for its workers, answers to every call."""

    shards_per_s: float
    subtrees: Subtrees = field(default_factory=dict)
    workers: int = 1
    notes: tuple[str, ...] = ()
    unplaced: tuple[Shape, ...] = ()


def import_solver() -> None:
    """What a worker can do before it has the task."""
    use_compile_cache()
    importlib.import_module("zdp_core")


@ray.remote
class GradientWorker:
    """Keeps nothing between calls but the compiled task, so any worker can stand in for another."""

    def __init__(self, name: str, shape: Shape) -> None:
        collect_garbage_rarely()
        self._name, self._has_gpu = name, shape.gpus > 0
        self._on_device = _blaming_the_gpu if self._has_gpu else nullcontext

    def placed(self) -> None:
        """Answers as soon as Ray has found the worker a node."""

    def prepare(self, preparation: Callable[[], None]) -> None:
        preparation()

    def load(self, pickled_task: bytes, batch: Batch) -> Reply:
        device = _checked_gpu() if self._has_gpu else f"the CPU of {socket.gethostname()}"
        with self._on_device():
            self._sum_samples = ray.cloudpickle.loads(pickled_task).compile()
        self._batch = batch
        self._shard_s: deque[float] = deque(maxlen=9)
        # glibc keeps what the compiler has freed, hundreds of megabytes a worker, until asked.
        with suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
        return Reply(shards_per_s=0.0, notes=(f"{self._name} runs on {device}",))

    def sum_shards(self, weights: np.ndarray, step: int, shards: range) -> Reply:
        def solve(subtree: range) -> Sums | None:
            if len(subtree) > 1:
                return None
            samples = self._batch.samples_of(subtree.start)
            with self._on_device():
                sums = self._sum_samples(weights, step, samples[0], len(samples))
                return Sums(*map(np.asarray, sums))

        started = time.perf_counter()
        subtrees = {
            subtree: add_up(subtree, solve)
            for subtree in subtrees_within(shards, self._batch.shards)
        }
        self._shard_s.append((time.perf_counter() - started) / len(shards))
        return Reply(1 / statistics.median_low(self._shard_s), subtrees)


def collect_garbage_rarely() -> None:
    """Imports and JAX's tracing make millions of objects, and Python collects after every 700."""
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)


def _checked_gpu() -> str:
    """Name the GPU that JAX computes on in this worker, or raise GpuError."""
    import jax

    try:
        device = jax.devices()[0]
    except RuntimeError as error:
        # JAX's own advice is to fall back on the CPU.
        cause = cause_of(error).partition(" (set JAX_PLATFORMS")[0]
        raise _gpu_error(f"cannot be used: {cause}") from error
    # Where JAX sees no NVIDIA device, it passes over CUDA and takes the CPU without a word.
    if device.platform != "gpu":
        raise _gpu_error("is not visible to JAX, which would compute on the CPU")
    return f"{_own_gpu()} ({device.device_kind})"


@contextmanager
def _blaming_the_gpu() -> Iterator[None]:
    """Turn XLA's errors, such as a CUDA fault, into GpuError, so that another worker is tried."""
    import jax

    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        raise _gpu_error(f"failed: {cause_of(error)}") from error


def _own_gpu() -> str:
    return f"GPU {', '.join(map(str, ray.get_gpu_ids()))} of {socket.gethostname()}"


def _gpu_error(what: str) -> GpuError:
    return GpuError(f"{_own_gpu()} {what}", ray.get_runtime_context().get_node_id())
