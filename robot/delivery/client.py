"""The registry as the robot sees it: only what python-tuf has verified, with failures explained."""

from __future__ import annotations

import inspect
import logging
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any, Iterator

from tuf.api import exceptions
from tuf.api.metadata import TargetFile
from tuf.ngclient import Updater

from robot import atomic
from robot.delivery.catalog import CATALOG_FILE, Catalog, format_time, now, parse_time
from robot.delivery.fetcher import Fetcher
from robot.delivery.trust import ANCHOR_FILE, FIRST_ROOT, Trust, fingerprint, read_root
from robot.errors import BadInputError, RefusedError, ZdpError

# Generous, so that a clock set to the wrong time zone does not stop a rollback.
_CLOCK_SLACK = timedelta(days=1)
# python-tuf 5, the last that runs on Python 3.8, always starts from the cached root.json.
_TAKES_BOOTSTRAP = "bootstrap" in inspect.signature(Updater).parameters
_log = logging.getLogger(__name__)


class Client:
    """One consistent, verified view of a registry. Only one at a time may use `folder`."""

    def __init__(self, folder: Path, fetcher: Fetcher, trust: Trust) -> None:
        self._fetcher = fetcher
        with self._explained():
            root = trust.root(folder, fetcher)
            # Each root has its own memory of what was seen, so trying another one erases nothing.
            self._cache = folder / fingerprint(root)[-16:]
            self._cache.mkdir(parents=True, exist_ok=True)
            for leftover in (*self._cache.glob("tmp*"), *folder.rglob(atomic.PARTIAL_PREFIX + "*")):
                leftover.unlink()
            try:
                self._updater = self._refresh(root)
            except exceptions.UnsignedMetadataError:
                # Keys may have been rotated between our reading the root and the timestamp.
                self._updater = self._refresh(root)
        # python-tuf does not sync, and a power cut must not make us forget the newest version.
        for path in (*self._cache.rglob("*"), self._cache):
            atomic.sync(path)
        if trust.replace or not (folder / ANCHOR_FILE).exists():
            atomic.write_file(folder / ANCHOR_FILE, root)
        self.catalog = Catalog.from_bytes(self.read(CATALOG_FILE))
        _check_clock(self.catalog)

    def sha256(self, name: str) -> str:
        return self._target(name).hashes["sha256"]

    def read(self, name: str, copy: Path | None = None) -> bytes:
        """A verified file: from `copy` if that is the signed file, or else downloaded."""
        target = self._target(name)
        if copy is not None:
            try:
                data = copy.read_bytes()
                target.verify_length_and_hashes(data)
                return data
            except (OSError, exceptions.LengthOrHashMismatchError):
                pass
        with self._explained():
            data = self._fetcher.download_bytes(stored_name(target), target.length)
            target.verify_length_and_hashes(data)
        return data

    def _refresh(self, anchor: bytes) -> Updater:
        # Starting from the newest root seen means that a revoked key stays revoked.
        newest = self._cache / "root.json"
        try:
            root = read_root(newest)
        except BadInputError:  # first use, or a kill while python-tuf was replacing it
            root = anchor
            atomic.write_file(newest, root)
        start: dict[str, Any] = {"bootstrap": root} if _TAKES_BOOTSTRAP else {}
        updater = Updater(str(self._cache), "metadata/", fetcher=self._fetcher, **start)
        updater.refresh()
        return updater

    def _target(self, name: str) -> TargetFile:
        with self._explained():
            target = self._updater.get_targetinfo(name)
        if target is None:
            raise RefusedError(f"the registry's signed metadata does not list {name}")
        return target

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (exceptions.RepositoryError, exceptions.DownloadError) as error:
            raise _explain(error, self._fetcher.last_name, self._fetcher.source.location) from error


def stored_name(target: TargetFile) -> str:
    """Where a signed file lies in the registry: its name is prefixed by its hash."""
    return f"targets/{target.get_prefixed_paths()[0]}"


def _explain(error: Exception, name: str, location: str) -> ZdpError:
    if isinstance(error, exceptions.DownloadError):
        missing = getattr(error, "status_code", None) == 404
        if missing and name in (FIRST_ROOT, "metadata/timestamp.json"):
            return BadInputError(f"there is no registry at {location}: {name}: {error}")
        return ZdpError(f"cannot download {name} from {location}: {error}")
    if isinstance(error, exceptions.ExpiredMetadataError):
        return RefusedError(
            f"the registry's metadata has expired, or this clock is wrong ({error}; the clock says "
            f"{format_time(now())}). If the clock is right, run `zdp registry renew` where the "
            "keys are."
        )
    if isinstance(error, exceptions.BadVersionNumberError):
        return RefusedError(
            f"{name} is older than what this robot has seen: a replay, a stale mirror or a "
            f"restored backup ({error})"
        )
    if isinstance(error, exceptions.UnsignedMetadataError):
        return RefusedError(
            f"{name} is not signed by a key that this robot trusts: it was changed, or signed by "
            "another key"
        )
    return RefusedError(f"{name} was changed or truncated: {error}")


def _check_clock(catalog: Catalog) -> None:
    # TUF notices a clock that is ahead. One that is behind would make expiry meaningless.
    if now() + _CLOCK_SLACK < parse_time(catalog.signed_utc):
        raise RefusedError(
            f"this clock says {format_time(now())}, but the registry was signed later, at "
            f"{catalog.signed_utc}. Set this clock; or set the publisher's and run "
            "`zdp registry renew`."
        )
    if catalog.expires_soon():
        _log.warning(
            "warning: the registry's metadata expires at %s. Run `zdp registry renew`.",
            catalog.expires_utc,
        )
