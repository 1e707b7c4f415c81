"""One way to read and write files, whether they are in a folder or under a URL."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from pipeline.storage.folder import SWAP_LOCK, Folder
from pipeline.storage.remote import Remote
from pipeline.storage.s3 import REQUESTS_AT_ONCE, S3
from robot import atomic
from robot.errors import BadInputError, ZdpError
from robot.location import local_folder


class StorageError(ZdpError):
    """The disk or the object store failed."""


class Store:
    """The files under a folder or an fsspec URL, named by relative paths such as "a/b.json".

    A missing file raises FileNotFoundError, and a taken name FileExistsError, for the caller to
    handle. Every other failure is a StorageError. Making a Store touches nothing. The first write
    to a URL raises BadInputError if the store there does not honour conditional writes.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        location = os.fspath(location)
        self.folder: Path | None = local_folder(location)
        self.location = str(self.folder) if self.folder else location.rstrip("/")
        self._files: Folder | Remote
        if self.folder:
            self._files = Folder(self.folder)
            return
        try:
            self._files = (S3 if location.startswith(("s3://", "s3a://")) else Remote)(location)
        except (ImportError, ValueError) as error:
            raise BadInputError(f"cannot open {location}: {error}") from error

    @property
    def is_local(self) -> bool:
        return self.folder is not None

    def read(self, name: str) -> bytes:
        with self._explained("read", name, FileNotFoundError):
            return self._files.read(name)

    def write(self, name: str, data: bytes) -> None:
        """Make or replace a file, in one step."""
        with self._writing(name):
            self._files.write(name, data)

    def write_all(self, files: Mapping[str, bytes]) -> None:
        """Write files in no particular order: on S3, side by side."""
        self._for_each(lambda name: self.write(name, files[name]), files)

    def create(self, name: str, data: bytes) -> None:
        """Make a file. Of several writers at once, all but one get FileExistsError."""
        with self._writing(name, FileExistsError):
            self._files.create(name, data)

    def swap(self, name: str, old: bytes, new: bytes) -> bool:
        """Replace a file only if it still holds `old`, and say whether it did.

        That is one step in a folder and on S3. Other stores compare first and write after.
        """
        with self._writing(name), suppress(FileExistsError):
            self._files.swap(name, old, new)
            return True
        return False

    def exists(self, name: str) -> bool:
        """Whether there is a file of that name. Folders do not count."""
        with self._explained("look for", name):
            return self._files.exists(name)

    def delete(self, name: str) -> None:
        """Remove a file, or a folder with all in it, if it is there."""
        self.delete_all([name] if self.exists(name) else self.list(name))

    def delete_all(self, names: Iterable[str]) -> None:
        """Remove those of the files that are there, and the folders that this leaves empty."""

        def remove(name: str) -> None:
            with self._explained("delete", name), suppress(FileNotFoundError):
                self._files.remove(name)

        self._for_each(remove, names)

    def list(self, prefix: str = "") -> list[str]:
        """The sorted names, as `read` takes them, of all files under the folder `prefix`."""
        with self._explained("list", prefix):
            return sorted(name for name in self._files.names(prefix) if not _is_scaffolding(name))

    def _for_each(self, act: Callable[[str], None], names: Iterable[str]) -> None:
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as threads:
            for _ in (threads.map if isinstance(self._files, S3) else map)(act, names):
                pass

    @contextmanager
    def _writing(self, name: str, *expected: type[OSError]) -> Iterator[None]:
        with self._explained("write", name, *expected):
            if isinstance(self._files, Remote):
                self._files.check_conditions()
            yield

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


def _is_scaffolding(name: str) -> bool:
    return any(part.startswith((atomic.PARTIAL_PREFIX, SWAP_LOCK)) for part in name.split("/"))


def check_folder_of(path: Path, remedy: str = "") -> None:
    """Refuse a file whose folder is missing or read-only, before the work that would fill it."""
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        cause = f"cannot write {path}: {path.parent} is not a writable folder"
        raise BadInputError(f"{cause}. {remedy}" if remedy else cause)
