"""The actor that draws its own shards, solves them and returns gradient sums."""

import ctypes
import gc
import importlib
import socket
import statistics
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np
import ray

from cluster.compile_cache import use_compile_cache
from cluster.errors import GpuError, cause_of
from cluster.placement import Shape
from cluster.shards import Batch, Subtrees, Sums, add_up, subtrees_within

_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000
_NUMERICS = {
    "jax_enable_x64": False,
    "jax_debug_nans": False,
    "jax_debug_infs": False,
    "jax_disable_jit": False,
    "jax_numpy_rank_promotion": "allow",
    "jax_numpy_dtype_promotion": "standard",
    "jax_default_prng_impl": "threefry2x32",
}


class Task(Protocol):
    """`compile()` gives a function of (flat weights, step, first sample, count) to their Sums."""

    def compile(self) -> Callable[[np.ndarray, int, int, int], Any]: ...


Launch = Callable[[np.ndarray, int, int, int], Sequence[Any]]
"""The same function for several shards at once, which gives the Sums of each."""


@runtime_checkable
class WideTask(Task, Protocol):
    """A task that can give a GPU enough to do."""

    def compile_wide(self, shards: int) -> Launch: ...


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
            task = ray.cloudpickle.loads(pickled_task)
            use_default_numerics()
            self._launch = self._compile(task, batch)
        self._batch = batch
        self._shard_s: deque[float] = deque(maxlen=9)
        # glibc keeps what the compiler has freed, hundreds of megabytes a worker, until asked.
        with suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
        return Reply(shards_per_s=0.0, notes=(f"{self._name} runs on {device}",))

    def _compile(self, task: Task, batch: Batch) -> Launch:
        if self._has_gpu and isinstance(task, WideTask):
            self._shards_a_launch = batch.shards_a_launch
            return task.compile_wide(self._shards_a_launch)
        self._shards_a_launch, one_shard = 1, task.compile()
        return lambda *arguments: [one_shard(*arguments)]

    def _solved(self, weights: np.ndarray, step: int, shards: range) -> Iterator[Sums]:
        """Each shard's sums in turn, from one launch at a time."""
        for start in range(0, len(shards), self._shards_a_launch):
            together = shards[start : start + self._shards_a_launch]
            first = self._batch.samples_of(together[0]).start
            count = self._batch.samples_of(together[-1]).stop - first
            with self._on_device():
                launched = self._launch(weights, step, first, count)
                sums = [Sums(*map(np.asarray, each)) for each in launched]
            yield from sums

    def sum_shards(self, weights: np.ndarray, step: int, shards: range) -> Reply:
        solved = self._solved(weights, step, shards)

        def solve(subtree: range) -> Sums | None:
            """Is asked for the shards in their order."""
            return next(solved) if len(subtree) == 1 else None

        started = time.perf_counter()
        subtrees = {
            subtree: add_up(subtree, solve)
            for subtree in subtrees_within(shards, self._batch.shards)
        }
        self._shard_s.append((time.perf_counter() - started) / len(shards))
        return Reply(1 / statistics.median_low(self._shard_s), subtrees)


def use_default_numerics() -> None:
    """Call after unpickling a user's code: its libraries may change JAX as they are imported."""
    if jax := sys.modules.get("jax"):
        for name, value in _NUMERICS.items():
            jax.config.update(name, value)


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
