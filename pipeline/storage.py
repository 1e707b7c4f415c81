"""Named files in a folder or a bucket, each written whole or not at all."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import fsspec

from robot import atomic
from robot.delivery.lock import locked
from robot.errors import BadInputError, ZdpError
from robot.location import local_folder

_LOCK_FILE = ".swap.lock"


class StorageError(ZdpError):
    """The disk or the object store failed."""


class Store:
    """The files under a folder or an fsspec URL, named by relative paths such as "a/b.json".

    A missing file raises FileNotFoundError, and a taken name FileExistsError, for the caller to
    handle. Every other failure is a StorageError. Making a Store touches nothing.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        location = os.fspath(location)
        self.folder: Path | None = local_folder(location)
        self.location = str(self.folder) if self.folder else location.rstrip("/")
        if self.folder is None:
            try:
                # Others write here too, so a remembered listing would be wrong.
                self._remote, root = fsspec.url_to_fs(
                    location, use_listings_cache=False, skip_instance_cache=True
                )
            except (ImportError, ValueError) as error:
                raise BadInputError(f"cannot open {location}: {error}") from error
            self._root = root.rstrip("/")

    @property
    def is_local(self) -> bool:
        return self.folder is not None

    def read(self, name: str) -> bytes:
        with self._explained("read", name, FileNotFoundError):
            if self.folder:
                return (self.folder / name).read_bytes()
            return self._remote.cat_file(self._key(name))

    def write(self, name: str, data: bytes) -> None:
        """Make or replace a file, in one step."""
        with self._explained("write", name):
            self._put(name, data, overwrite=True)

    def create(self, name: str, data: bytes) -> None:
        """Make a file. Of several writers at once, all but one get FileExistsError."""
        with self._explained("write", name, FileExistsError):
            self._put(name, data, overwrite=False)

    def swap(self, name: str, old: bytes, new: bytes) -> bool:
        """Replace a file only if it still holds `old`, and say whether it did.

        That is one step in a folder and on S3. Other stores compare first and write after.
        """
        with self._explained("write", name), ExitStack() as stack:
            condition = {}
            if self.folder:
                stack.enter_context(locked(self.folder / _LOCK_FILE, 60.0, "another writer"))
            elif "s3" in self._remote.protocol:
                condition["IfMatch"] = self._remote.info(self._key(name))["ETag"]
            if self.read(name) != old:
                return False
            try:
                self._put(name, new, overwrite=True, **condition)
            except FileExistsError:
                return False
            return True

    def exists(self, name: str) -> bool:
        """Whether there is a file of that name. Folders do not count."""
        with self._explained("look for", name):
            try:
                if self.folder:
                    return (self.folder / name).is_file()
                # Not fsspec's own test, which takes a failed connection for a missing file.
                return self._remote.info(self._key(name))["type"] == "file"
            except FileNotFoundError:
                return False

    def delete(self, name: str) -> None:
        """Remove a file, or a folder with all in it, if it is there."""
        for file in [name] if self.exists(name) else self.list(name):
            with self._explained("delete", file), suppress(FileNotFoundError):
                if self.folder:
                    (self.folder / file).unlink()
                else:
                    self._remote.rm_file(self._key(file))
        if self.folder:
            for folder, _, _ in os.walk(self.folder / name, topdown=False):
                with suppress(OSError):  # someone has written there since
                    os.rmdir(folder)

    def list(self, prefix: str = "") -> list[str]:
        """The sorted names, as `read` takes them, of all files under the folder `prefix`."""
        with self._explained("list", prefix):
            if self.folder:
                paths = (
                    Path(folder, file).relative_to(self.folder)
                    for folder, _, files in os.walk(self.folder / prefix, onerror=_unless_missing)
                    for file in files
                )
                return sorted(path.as_posix() for path in paths if not _is_scaffolding(path))
            try:
                keys = self._remote.find(self._key(prefix))
            except FileNotFoundError:
                return []
            return sorted(key[len(self._root) + 1 :] for key in keys if not key.endswith("/"))

    def _key(self, name: str) -> str:
        return f"{self._root}/{name}".rstrip("/")

    def _put(self, name: str, data: bytes, overwrite: bool, **condition: str) -> None:
        if self.folder:
            path = self.folder / name
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
            except FileExistsError as error:  # a file where a folder must go, not a lost race
                raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR)) from error
            atomic.write_file(path, data, overwrite=overwrite)
            return
        try:
            self._remote.pipe_file(
                self._key(name), data, mode="overwrite" if overwrite else "create", **condition
            )
        except OSError as error:
            if _lost_a_race(error.__cause__):
                raise FileExistsError(name) from error
            raise

    @contextmanager
    def _explained(self, verb: str, name: str, *expected: type[OSError]) -> Iterator[None]:
        try:
            yield
        except expected:
            raise
        except ZdpError:
            raise
        except Exception as error:  # each fsspec backend has errors of its own
            cause = getattr(error, "strerror", None) or error
            failure = BadInputError if isinstance(error, NotADirectoryError) else StorageError
            raise failure(f"cannot {verb} {self.location}/{name}: {cause}") from error


def _is_scaffolding(path: Path) -> bool:
    return any(part.startswith((atomic.PARTIAL_PREFIX, _LOCK_FILE)) for part in path.parts)


def _unless_missing(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


def _lost_a_race(cause: Any) -> bool:
    """S3 refuses a conditional put with one code if the key exists, another if it is under way."""
    code = (getattr(cause, "response", None) or {}).get("Error", {}).get("Code")
    return code in ("PreconditionFailed", "ConditionalRequestConflict")
