"""Changing files safely: a kill or a power cut leaves a change either done or not done."""

from __future__ import annotations

import fcntl
import os
import secrets
import time
from contextlib import contextmanager
from pathlib import Path
from typing import Iterator

from robot.errors import ZdpError

# Every unfinished file or folder has this prefix. Readers skip them, and a lock's holder may
# delete them.
PARTIAL_PREFIX = ".partial-"

_LOCK_POLL_S = 0.02


def partial_path(folder: Path) -> Path:
    """An unused name in the folder, for something that is not finished yet."""
    return folder / f"{PARTIAL_PREFIX}{secrets.token_hex(8)}"


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_file(path: Path, data: bytes, *, overwrite: bool = True, mode: int = 0o666) -> None:
    """Give the file all of `data` or leave it alone. Without `overwrite`: FileExistsError."""
    partial = partial_path(path.parent)
    try:
        with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            os.replace(partial, path)
        else:
            os.link(partial, path)  # unlike a rename, it fails if the name is taken
    finally:
        partial.unlink(missing_ok=True)
    sync(path.parent)


def write_link(path: Path, target: str) -> None:
    """Point a symbolic link at `target`, with no moment at which the link is missing."""
    partial = partial_path(path.parent)
    try:
        partial.symlink_to(target)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    sync(path.parent)


@contextmanager
def locked(path: Path, timeout_s: float, holder: str) -> Iterator[None]:
    """Hold a lock between processes, waiting up to `timeout_s`. `holder` says who else may have it.

    The kernel drops the lock when its holder dies, so none is ever stale.
    """
    # Another user's lock file can be locked through reading alone, though not over NFS.
    read_only = path.exists() and not os.access(path, os.W_OK)
    descriptor = os.open(path, os.O_RDONLY if read_only else os.O_RDWR | os.O_CREAT, 0o666)
    try:
        deadline_s = time.monotonic() + timeout_s
        while not _try_lock(descriptor):
            if time.monotonic() > deadline_s:
                raise ZdpError(f"{holder} still holds {path} after {timeout_s:g} s")
            time.sleep(_LOCK_POLL_S)
        yield
    finally:
        os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
