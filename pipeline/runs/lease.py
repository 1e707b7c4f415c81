"""One trainer to a run folder, in a way that a killed trainer cannot block for long."""

import json
import os
import re
import socket
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from pipeline.progress import note
from pipeline.storage import StorageError, Store
from robot.atomic import locked
from robot.errors import BadInputError, ZdpError

LOCK, LEASES = ".lock", "lease"
LEASE_FILE = re.compile(rf"{LEASES}/([0-9]{{6}})\.json")
BEAT_S, EXPIRY_S = 2.0, 15.0


def _in_use(location: object, holder: str = "") -> BadInputError:
    return BadInputError(
        f"another trainer{holder} is using the run folder {location}. "
        "Stop it, or give another --run-dir."
    )


class FolderLock:
    """A file lock, which the kernel gives back when its holder ends."""

    def __init__(self, folder: Path) -> None:
        # Raises if the file is a link or is not ours to write, which `locked` would put up with.
        os.close(os.open(folder / LOCK, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666))
        self._held = ExitStack()
        try:
            self._held.enter_context(locked(folder / LOCK, 0.0, "another trainer"))
        except ZdpError:
            raise _in_use(folder) from None

    def check(self) -> None:
        """A file lock cannot be taken away."""

    def release(self) -> None:
        self._held.close()


class Lease:
    """A numbered file in an object store, which its holder rewrites every few seconds.

    The highest number holds the run. A newcomer that sees it released, or unchanged for EXPIRY_S
    by its own clock, creates the next number; of several, the store lets one succeed. No two
    clocks are compared. A holder that was only paused finds the higher number before it writes.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        leases = map(LEASE_FILE.fullmatch, store.list(LEASES))
        self._number = 1 + max((int(found[1]) for found in leases if found), default=0)
        if self._number > 1:
            self._wait_for_expiry(_name(self._number - 1))
        try:
            store.create(_name(self._number), _record(beat=0))
        except FileExistsError:
            raise _in_use(store.location) from None
        self._released = threading.Event()
        self._beating = threading.Thread(target=self._beat, daemon=True)
        self._beating.start()

    def check(self) -> None:
        if self._store.exists(_name(self._number + 1)):
            raise ZdpError(
                f"another trainer took over {self._store.location} while this one was out of "
                "touch, so this one stops."
            )

    def release(self) -> None:
        self._released.set()
        self._beating.join()
        with suppress(StorageError):  # then it expires
            self._store.write(_name(self._number), _record(beat=None))

    def _beat(self) -> None:
        beat = 0
        while not self._released.wait(BEAT_S):
            beat += 1
            with suppress(StorageError):  # `check` tells whether that cost the lease
                self._store.write(_name(self._number), _record(beat))

    def _wait_for_expiry(self, name: str) -> None:
        first = latest = self._store.read(name)
        deadline = time.monotonic() + EXPIRY_S
        if not _parse(first).get("released"):
            note(f"waiting up to {EXPIRY_S:g} s to see whether the run's last trainer is alive")
        while not _parse(latest).get("released") and time.monotonic() < deadline:
            if latest != first:
                holder = _parse(latest)
                where = f" (process {holder.get('pid')} on {holder.get('host')})"
                raise _in_use(self._store.location, where)
            time.sleep(BEAT_S / 4)
            latest = self._store.read(name)


def _name(number: int) -> str:
    return f"{LEASES}/{number:06d}.json"


def _record(beat: int | None) -> bytes:
    holder = {"host": socket.gethostname(), "pid": os.getpid()}
    return json.dumps({**holder, "beat": beat, "released": beat is None}).encode()


def _parse(record: bytes) -> dict[str, object]:
    try:
        return dict(json.loads(record))
    except (ValueError, TypeError):
        return {}
