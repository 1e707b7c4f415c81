"""Running `zdp` as a user does, and seeing what it left behind."""

import os
import subprocess
import sys
import uuid
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]


def zdp(*arguments, cwd, expect=0):
    """Asserts the exit code, that there is no traceback, and that no process lives on."""
    mark = uuid.uuid4().hex
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "ZDP_TEST_MARK": mark}
    command = [sys.executable, "-m", "pipeline", *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == expect, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    marked = [
        process
        for process in psutil.process_iter(["environ"])
        if (process.info["environ"] or {}).get("ZDP_TEST_MARK") == mark
    ]
    assert not psutil.wait_procs(marked, timeout=5)[1]
    return done


def files_of(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
