"""`zdp train` from nothing: no cache, no keys, no registry."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

from robot.errors import RefusedError, ZdpError

_POLL_S = 0.5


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
