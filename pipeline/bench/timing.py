"""The time and memory of work that runs in a process of its own.

The solver is timed on one core, in CPU time, so that other work on the machine matters little.
A cold start, which is `zdp train` with no cache, keys or registry, is timed by the wall clock.
"""

import contextlib
import json
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, TypeVar

import psutil

from robot.errors import RefusedError, ZdpError

Result = TypeVar("Result")

_LEAST_ROUNDS = 3
_POLL_S = 0.5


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


def _memory_mb(root: psutil.Process) -> float:
    """Of a process and its descendants. Where the system tells, shared pages count once."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for process in (root, *root.children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                memory = process.memory_full_info()
                total += getattr(memory, "pss", memory.rss)
    return total / 1e6


def watch(command: list[str], environment: dict[str, str]) -> tuple[int, str, float, float]:
    """Run to the end: exit code, stdout, seconds, and peak megabytes of all its processes."""
    start, peak, output = time.monotonic(), 0.0, None
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as child:
        root = psutil.Process(child.pid)
        try:
            while output is None:
                peak = max(peak, _memory_mb(root))
                with contextlib.suppress(subprocess.TimeoutExpired):
                    output = child.communicate(timeout=_POLL_S)[0]
        finally:
            child.terminate()
            child.wait()
    return child.returncode, output, time.monotonic() - start, peak


def measure_cold_start(source: str, overrides: list[str]) -> dict[str, Any]:
    """Wall time by stage, on all cores. Whatever the run writes is deleted afterwards."""
    with tempfile.TemporaryDirectory(prefix="zdp-bench-") as folder:
        run, registry, cache, keys = (
            str(Path(folder, name)) for name in ("run", "registry", "cache", "keys")
        )
        command = [sys.executable, "-m", "pipeline", "train", "--json", "--run-dir", run]
        command += ["--registry", registry, *(f"--set={change}" for change in overrides)]
        environment = os.environ | {"ZDP_CACHE_DIR": cache, "ZDP_KEY_DIR": keys}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        code, output, total_s, peak_mb = watch([*command, "--", source], environment)
    if code not in (0, RefusedError.exit_code) or not output.strip():
        raise ZdpError(f"`zdp train` ended with exit code {code}. --no-cold-start leaves it out")
    result = json.loads(output)
    return {
        "promoted": result["version"] is not None,
        "total_s": total_s,
        "stages_s": result["timings_s"],
        "cores": os.cpu_count(),
        "peak_memory_mb": peak_mb,
    }
