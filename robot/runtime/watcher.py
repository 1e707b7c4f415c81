"""Following the store's `current`, and loading it off the control thread."""

from __future__ import annotations

import threading
import time
from typing import NamedTuple

from robot.bundle import POLICY_FILE
from robot.errors import BadInputError, RefusedError, ZdpError
from robot.runtime.flyable import Flyable, load_flyable
from robot.runtime.settings import RobotSettings
from robot.store import BundleStore, Installed

_POLL_S = 0.1
_RETRY_S = 5.0
# Opening a session stalls every thread, for a time that grows with the file.
_LARGEST_RELOAD_BYTES = 2_000_000


class Offer(NamedTuple):
    """What `current` was found to be: a bundle fit to fly, or else the problem with it."""

    installed: Installed | None
    flyable: Flyable | None
    problem: str = ""


class Watcher:
    """The control thread reads `offer`, and says by `allow` when it can bear a stall.

    onnxruntime holds the GIL while it opens a session, so a thread alone is not enough. The first
    bundle is loaded in the constructor, before the board's cut-off is started: that load also
    imports onnxruntime, which takes longer than the cut-off.
    """

    def __init__(self, settings: RobotSettings) -> None:
        self._settings = settings
        self._store = store = BundleStore(settings.flight.store)
        installed = store.current()
        if installed is None:
            raise BadInputError(
                f"no bundle is installed in {store.dest} (flight.store): "
                "pull one there with pull_latest_policy.py --dest"
            )
        self.first = load_flyable(installed, settings)
        self.offer = Offer(installed, self.first)
        self._allowed, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._watch, name="bundle watcher", daemon=True)
        self._thread.start()

    def allow(self, allowed: bool) -> None:
        if allowed != self._allowed.is_set():
            (self._allowed.set if allowed else self._allowed.clear)()

    def is_current(self, flyable: Flyable) -> bool:
        """Asks the store itself, so a pull of a moment ago counts."""
        try:
            return self._store.current() == flyable.installed
        except ZdpError:
            return False

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _watch(self) -> None:
        retry_s = 0.0
        while not self._closed.wait(_POLL_S):
            installed = None
            try:
                installed = self._store.current()
                if installed is None:
                    raise BadInputError(f"no bundle is installed in {self._store.dest}")
                if installed != self.offer.installed:
                    self.offer, retry_s = Offer(installed, None), 0.0
                if self.offer.flyable is None and time.monotonic() >= retry_s:
                    self._load_when_allowed(installed)
            except Exception as error:  # whatever a folder holds, the next pull must still be seen
                self.offer = Offer(installed, None, str(error) or repr(error))
                retry_s = time.monotonic() + _RETRY_S

    def _load_when_allowed(self, installed: Installed) -> None:
        while not self._allowed.wait(_POLL_S):
            if self._closed.is_set() or self._store.current() != installed:
                return
        if (installed.folder / POLICY_FILE).stat().st_size > _LARGEST_RELOAD_BYTES:
            raise RefusedError(
                f"version {installed.version} is too large to load within the board's cut-off: "
                "start the runtime again to use it"
            )
        self.offer = Offer(installed, load_flyable(installed, self._settings))
