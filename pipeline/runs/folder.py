"""A run's files: in a folder, or in an object store with a local working copy."""

import errno
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from pipeline.config.formats import FORMAT_VERSION, migrated
from pipeline.runs import layout, stopping
from pipeline.runs.config import CONFIG, check_same_run, read_config, write_config
from pipeline.runs.layout import CHECKPOINTS, check_outlives_job
from pipeline.runs.lease import LEASES, LOCK, FolderLock, Lease
from pipeline.storage import Store
from robot.errors import BadInputError, ZdpError

# A file's size, time and inode. Hashing a user's large files at each save would take too long.
_Stamp = tuple[int, int, int]


class RunFolder:
    """Made by `for_training`, `for_promotion` or `read_only`, and used in a `with` block.

    `path` is always a local folder. For a remote run it is a temporary copy of everything but the
    checkpoints; what is written there is uploaded at each checkpoint and at the block's end.
    """

    config: dict[str, Any]

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.store = Store(location)
        self.location = self.store.location
        self._cleanup = ExitStack()
        self._claim: FolderLock | Lease | None = None
        self.path = self.store.folder or Path(
            self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="zdp-run-"))
        )
        self._copy = None if self.store.is_local else WorkingCopy(self.store, self.path)

    @classmethod
    def for_training(
        cls,
        location: str | os.PathLike[str],
        config: dict[str, Any],
        may_differ: Sequence[str] = (),
    ) -> Self:
        """Make the run or resume it, as its only writer. `may_differ` names keys or tables."""
        check_outlives_job(location, "--run-dir")
        run, config = cls(location), migrated(config, FORMAT_VERSION)
        with run._closed_on_error():
            run._take()
            done = run.checkpoint_steps()
            if (run.path / CONFIG).exists():
                run._check_resumable(config, may_differ, done)
            stopping.set_saved_step(run.location, max(done, default=None))
            run.config = config
            write_config(run.path, run.location, config)
            run.upload()
        return run

    @classmethod
    def for_promotion(cls, location: str | os.PathLike[str]) -> Self:
        """Open an existing run as its only writer. Its config stays as it is stored."""
        run = cls(location)
        with run._closed_on_error():
            run._check_has_config()
            run._take()
            run.config = read_config(run.path, run.location)
        return run

    @classmethod
    def read_only(cls, location: str | os.PathLike[str]) -> Self:
        """Look at a run, even one in training. Nothing is locked, and nothing uploaded."""
        run = cls(location)
        with run._closed_on_error():
            run._check_has_config()
            run._download()
            run.config = read_config(run.path, run.location)
        return run

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        # A refused run has gates and a report to keep. Failing to keep them must not hide why.
        with self._cleanup, suppress(*([ZdpError] if error else [])):
            if self._claim and self._copy and self._copy.has_changed():
                self.upload()

    def checkpoint_steps(self) -> list[int]:
        """The steps of the checkpoints that were written to the end, oldest first."""
        return layout.whole_steps(layout.checkpoint_files(self.store))

    def check_still_ours(self) -> None:
        assert self._claim, "the run folder is open read-only"
        self._claim.check()

    def upload(self) -> None:
        """Make a remote run the same as `path`, checkpoints aside."""
        if self._claim:
            self.write_with_upload({})

    def write_with_upload(self, files: Mapping[str, bytes]) -> None:
        """Write files straight to the run, in the same round trip as an `upload`."""
        self.check_still_ours()
        if self._copy:
            self._copy.upload(files)
        else:
            self.store.write_all(files)

    def _check_has_config(self) -> None:
        if not self.store.exists(CONFIG):
            raise BadInputError(f"{self.location} is not a run folder: it has no {CONFIG}")

    def _take(self) -> None:
        """Lock the folder, after checking that it is new or a run, so a user's own gets no lock."""
        try:
            layout.check_is_free(self.store)
        except BadInputError:
            if not self.store.exists(CONFIG):
                raise
            if self._copy:
                self._copy.download([CONFIG])
            layout.check_is_run(self.store, self.path)
        self._claim = self._lock() if self.store.is_local else Lease(self.store)
        self._cleanup.enter_context(stopping.released_at_end(self._claim.release))
        self._download()

    def _lock(self) -> FolderLock:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            return FolderLock(self.path)
        except OSError as error:
            cause = "it is a file" if self.path.is_file() else error.strerror
            if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                cause = "its file system has no locks. Use a local disk or a bucket"
            raise BadInputError(f"cannot use {self.path} as a run folder: {cause}") from error

    def _download(self) -> None:
        if self._copy:
            self._copy.download(self.store.list())

    def _check_resumable(
        self, config: dict[str, Any], may_differ: Sequence[str], done: list[int]
    ) -> None:
        stored = read_config(self.path, self.location)
        if not done and {entry.name for entry in self.path.iterdir()} <= {CONFIG, LOCK}:
            return  # nothing has come of the earlier config, not even a calibration
        check_same_run(stored, config, may_differ, self.location)
        if done and config["train"]["steps"] < done[-1]:
            raise BadInputError(
                f"{self.location} is at step {done[-1]} already, past train.steps = "
                f"{config['train']['steps']}. Ask for that many or more, "
                "or give another --run-dir."
            )

    @contextmanager
    def _closed_on_error(self) -> Iterator[None]:
        with self._cleanup as cleanup:
            yield
            self._cleanup = cleanup.pop_all()


class WorkingCopy:
    """A local copy of a remote run's files, checkpoints aside.

    Only what was changed or removed in the copy is ever changed or removed in the run.
    """

    def __init__(self, remote: Store, path: Path) -> None:
        self._remote, self._path, self._copy = remote, path, Store(path)
        self._sent: dict[str, _Stamp] = {}

    def download(self, names: Iterable[str]) -> None:
        """Fetch the files. A key that is no plain path, such as "a//b", is left where it is."""
        for name in names:
            parts = name.split("/")
            if parts[0] not in (CHECKPOINTS, LEASES) and not {"", ".", ".."} & set(parts):
                with suppress(FileNotFoundError):  # its trainer has removed it since the listing
                    self._copy.write(name, self._remote.read(name))
                    self._sent[name] = self._stamp(name)

    def has_changed(self) -> bool:
        return self._stamps() != self._sent

    def upload(self, along: Mapping[str, bytes]) -> None:
        """Send the changes, and beside them the files in `along`, which the copy does not hold."""
        stamps = self._stamps()
        changed = {n: self._copy.read(n) for n in stamps if stamps[n] != self._sent.get(n)}
        # A manifest vouches for the files beside it, so it goes after them.
        records = {name: changed.pop(name) for name in list(changed) if name.endswith(".json")}
        self._remote.write_all({**along, **changed})
        for name, data in records.items():
            self._remote.write(name, data)
        self._remote.delete_all(self._sent.keys() - stamps.keys())
        self._sent = stamps

    def _stamps(self) -> dict[str, _Stamp]:
        return {name: self._stamp(name) for name in self._copy.list()}

    def _stamp(self, name: str) -> _Stamp:
        status = (self._path / name).stat()
        return status.st_size, status.st_mtime_ns, status.st_ino
