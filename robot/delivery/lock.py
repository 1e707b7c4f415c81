"""A lock between processes. The kernel drops it when its holder dies, so none is ever stale."""

from __future__ import annotations

import fcntl
import os
import time
from contextlib import contextmanager
from pathlib import Path
from typing import Iterator

from robot.errors import ZdpError

_POLL_S = 0.02


@contextmanager
def locked(path: Path, timeout_s: float, holder: str) -> Iterator[None]:
    """Hold the lock, waiting up to `timeout_s` for it. `holder` says who else could have it."""
    # Another user's lock file can be locked through reading alone, though not over NFS.
    read_only = path.exists() and not os.access(path, os.W_OK)
    descriptor = os.open(path, os.O_RDONLY if read_only else os.O_RDWR | os.O_CREAT, 0o666)
    try:
        deadline_s = time.monotonic() + timeout_s
        while not _take(descriptor):
            if time.monotonic() > deadline_s:
                raise ZdpError(f"{holder} still holds {path} after {timeout_s:g} s")
            time.sleep(_POLL_S)
        yield
    finally:
        os.close(descriptor)


def _take(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
