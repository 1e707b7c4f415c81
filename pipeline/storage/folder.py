"""The files under a local folder."""

import errno
import os
from contextlib import suppress
from pathlib import Path

from robot import atomic
from robot.atomic import locked

SWAP_LOCK = ".swap.lock"


class Folder:
    """A write whose condition fails raises FileExistsError."""

    def __init__(self, root: Path) -> None:
        self._root = root

    def read(self, name: str) -> bytes:
        return (self._root / name).read_bytes()

    def write(self, name: str, data: bytes) -> None:
        atomic.write_file(self._with_parents(name), data, overwrite=True)

    def create(self, name: str, data: bytes) -> None:
        atomic.write_file(self._with_parents(name), data, overwrite=False)

    def swap(self, name: str, old: bytes, new: bytes) -> None:
        with locked(self._root / SWAP_LOCK, 60.0, "another writer"):
            if self.read(name) != old:
                raise FileExistsError(name)
            self.write(name, new)

    def exists(self, name: str) -> bool:
        return (self._root / name).is_file()

    def remove(self, name: str) -> None:
        (self._root / name).unlink()
        with suppress(OSError):  # up to the first folder that holds something else
            for folder in Path(name).parents[:-1]:
                (self._root / folder).rmdir()

    def names(self, prefix: str) -> list[str]:
        return [
            Path(folder, file).relative_to(self._root).as_posix()
            for folder, _, files in os.walk(self._root / prefix, onerror=_unless_missing)
            for file in files
        ]

    def _with_parents(self, name: str) -> Path:
        path = self._root / name
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except FileExistsError as error:  # a file where a folder must go, not a lost race
            raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR)) from error
        return path


def _unless_missing(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error
