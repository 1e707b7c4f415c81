"""Changes to files that a kill or a power cut leaves either done or not done."""

from __future__ import annotations

import os
import secrets
from pathlib import Path

# Every unfinished file or folder has this prefix. Readers skip them, and a lock's holder may
# delete them.
PARTIAL_PREFIX = ".partial-"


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
