"""Timing on one core, in CPU time, so that other work on the machine matters little."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from robot.errors import ZdpError

Result = TypeVar("Result")

_LEAST_ROUNDS = 3


def _pin(environment: dict[str, str]) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ.update(environment, JAX_ENABLE_COMPILATION_CACHE="false")


def on_one_core(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call in a new process, set up as a worker is. It has compiled nothing."""
    from cluster.placement import Shape  # the new process need not hold Ray in its memory

    context, environment = multiprocessing.get_context("spawn"), Shape(cpus=1).environment()
    with ProcessPoolExecutor(1, context, _pin, (environment,)) as pool:
        try:
            return pool.submit(function, *arguments).result()
        except BrokenProcessPool as error:
            raise ZdpError("the measuring process died, perhaps for lack of memory") from error


def cpu_seconds(work: Callable[[], Result]) -> tuple[float, Result]:
    """The CPU time of all this process's threads, and the result."""
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def median_seconds(works: list[Callable[[], Any]], seconds: float) -> list[float]:
    """Run the works in turn for about this long, so that a change of pace falls on all alike."""
    rounds: list[list[float]] = []
    while len(rounds) <= _LEAST_ROUNDS or sum(map(sum, rounds)) < seconds:
        rounds.append([cpu_seconds(work)[0] for work in works])
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def peak_memory_mb() -> float:
    """The most that this process has held in memory."""
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6
