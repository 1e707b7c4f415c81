"""The root that a store trusts: given once with --trust, then kept in `DEST/trust/`."""

from __future__ import annotations

import hashlib
import logging
import re
from dataclasses import dataclass
from pathlib import Path

from tuf.api.exceptions import RepositoryError
from tuf.api.metadata import Metadata, Root
from tuf.ngclient import UpdaterConfig

from robot.delivery.fetcher import Fetcher
from robot.errors import BadInputError, RefusedError
from robot.text import read_text

FIRST_ROOT = "metadata/1.root.json"
ANCHOR_FILE = "root.json"
_PREFIX = "sha256:"
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trust:
    """A root file's path or a fingerprint, and whether it may replace the root already trusted."""

    given: str | None = None
    replace: bool = False

    def check(self, folder: Path) -> None:
        """Raise for what no later attempt could mend. Asks nothing of the registry."""
        if self.replace or not (folder / ANCHOR_FILE).exists():
            self._given_fingerprint()

    def root(self, folder: Path, fetcher: Fetcher) -> bytes:
        """The root to verify from.

        A command that is run again often names a file inside the registry. If that could replace
        the trusted root, whoever can write to the registry could too.
        """
        if not self.replace and (folder / ANCHOR_FILE).exists():
            trusted = read_root(folder / ANCHOR_FILE)
            self._warn_if_ignored(trusted)
            return trusted
        expected = self._given_fingerprint()
        if self.given and not self.given.startswith(_PREFIX):
            return read_root(Path(self.given))
        root = fetcher.download_bytes(FIRST_ROOT, UpdaterConfig().root_max_length)
        if fingerprint(root) != expected:
            raise RefusedError(
                f"the registry is signed by another key: its fingerprint is {fingerprint(root)}, "
                f"not {expected}"
            )
        return root

    def _given_fingerprint(self) -> str:
        if not self.given:
            raise BadInputError(
                f"no root to trust: give --trust with a copy of the registry's {FIRST_ROOT}, "
                "or with the fingerprint that `zdp registry list` shows"
            )
        if not self.given.startswith(_PREFIX):
            return fingerprint(read_root(Path(self.given)))
        if not re.fullmatch(_PREFIX + "[0-9a-f]{64}", self.given.lower()):
            raise BadInputError(f"a fingerprint is {_PREFIX} and 64 hex digits, not {self.given}")
        return self.given.lower()

    def _warn_if_ignored(self, trusted: bytes) -> None:
        try:
            differs = self._given_fingerprint() != fingerprint(trusted)
        except BadInputError:  # after the first pull, the file need not be there
            return
        if differs:
            _log.warning(
                "warning: --trust is ignored, since this store already trusts %s. "
                "Only --replace-trust changes that.",
                fingerprint(trusted),
            )


def fingerprint(root: bytes) -> str:
    return _PREFIX + hashlib.sha256(root).hexdigest()


def read_root(path: Path) -> bytes:
    """The root as the publisher wrote it, whatever an editor did to its encoding or spacing."""
    text = read_text(path.expanduser())
    try:
        metadata: Metadata = Metadata.from_bytes(text.encode())
        if not isinstance(metadata.signed, Root):
            raise BadInputError(f"{path} is {metadata.signed.type} metadata, not {FIRST_ROOT}")
        metadata.signed.verify_delegate(Root.type, metadata.signed_bytes, metadata.signatures)
    except RepositoryError as error:
        raise BadInputError(
            f"{path} is not an intact copy of a registry's {FIRST_ROOT}: {error.__cause__ or error}"
        ) from error
    return metadata.to_bytes()
