"""The bundles on the robot, and the link `current` that says which one is in use.

    DEST/current -> bundles/3-1f0c52e9a7b4
    DEST/bundles/<version>-<hash of its manifest>/{policy.onnx, manifest.json}
    DEST/state.json

To follow `current` from another process, with no lock and no race:

    installed = BundleStore(dest).current()  # one readlink
    if installed is not None and installed != in_use:
        bundle = installed.load()  # milliseconds: keep it off the control thread

A folder is complete and synced before the link names it, its name fixes its content, and the link
is replaced in one step. The folder outlives the next switch, and a loaded Bundle needs it no more.
So `load` returns one whole bundle or raises ZdpError; on an error, keep the bundle in use
and look again. Never open `DEST/current/<file>` twice: the link may move in between.
"""

from __future__ import annotations

import json
import os
import re
import shutil
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Iterator

from robot import atomic
from robot.bundle import MANIFEST_FILE, POLICY_FILE, Bundle, check_format, load_bundle, save_bundle
from robot.errors import BadInputError, RefusedError, ZdpError

FORMAT_VERSION = 1
_HISTORY_LENGTH = 5
_LOCK_TIMEOUT_S = 60.0
_HASH_DIGITS = 12
_FOLDER_NAME = re.compile(rf"[0-9]+-[0-9a-f]{{{_HASH_DIGITS}}}")


@dataclass(frozen=True)
class Installed:
    """A bundle's folder in the store. Two are equal only if they hold the same bundle."""

    folder: Path

    @property
    def version(self) -> int:
        return int(self.folder.name.partition("-")[0])

    def load(self) -> Bundle:
        """The bundle, verified again, with its manifest checked against the folder's name."""
        bundle = load_bundle(self.folder)
        if not self.folder.name.endswith(bundle.manifest_sha256[:_HASH_DIGITS]):
            raise RefusedError(f"{self.folder / MANIFEST_FILE} was changed since it was pulled")
        return bundle


@dataclass(frozen=True)
class StoreState:
    """`state.json`. It is written before the link moves, so `history` may run one past it."""

    history: list[str] = field(default_factory=list)  # folder names, oldest first
    pin: int | None = None
    system: str | None = None


class BundleStore:
    """Reading needs no lock. Methods that write must be called inside `changing()`."""

    def __init__(self, dest: str | Path) -> None:
        self.dest = Path(os.path.expanduser(dest)).absolute()
        self._bundles, self._link = self.dest / "bundles", self.dest / "current"
        self._state_file = self.dest / "state.json"

    def current(self) -> Installed | None:
        try:
            target = Path(os.readlink(self._link))
        except FileNotFoundError:
            return None
        except OSError as error:
            raise BadInputError(
                f"{self._link} is not a link made by a pull ({error.strerror}): move it away, "
                "or choose another --dest"
            ) from error
        if target.parent != Path("bundles") or not _FOLDER_NAME.fullmatch(target.name):
            raise BadInputError(f"{self._link} points outside the store, at {target}: remove it")
        return Installed(self.dest / target)

    def earlier(self) -> list[Installed]:
        """The bundles that were current before this one, oldest first."""
        current, history = self.current(), self.state().history
        if current is None:
            history = []
        elif current.folder.name in history:
            history = history[: len(history) - 1 - history[::-1].index(current.folder.name)]
        return [Installed(self._bundles / name) for name in history]

    def state(self) -> StoreState:
        try:
            fields = json.loads(self._state_file.read_bytes())
            check_format(fields.pop("format_version"), FORMAT_VERSION, str(self._state_file))
            state = StoreState(**fields)
            if not all(map(_FOLDER_NAME.fullmatch, state.history)):
                raise ValueError("history names something that is not a bundle's folder")
            if state.pin is not None and type(state.pin) is not int:
                raise ValueError("pin is not a version")
        except FileNotFoundError:
            return StoreState()
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ZdpError(
                f"{self._state_file} is damaged ({error}). Deleting it forgets the pin and the "
                "earlier bundles, and keeps the current one."
            ) from error
        return state

    def place_of(self, version: int, manifest_sha256: str) -> Installed:
        return Installed(self._bundles / f"{version}-{manifest_sha256[:_HASH_DIGITS]}")

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Keep other writers out. No download happens inside, so going back never waits on one."""
        with atomic.locked(self.dest / ".switch.lock", _LOCK_TIMEOUT_S, "another pull"):
            yield

    def install(self, bundle: Bundle, pin: int | None) -> bool:
        """Make a verified bundle current, at its `place_of`. False if all was so already."""
        current, state = self.current(), self.state()
        self._sweep()
        changed = _write(bundle)
        name = bundle.folder.name
        history = [each.folder.name for each in (*self.earlier(), current) if each]
        keep = {*history[-1:]}  # a reader may be loading it just now
        if current != Installed(bundle.folder):
            # Pinning the bundle before is going back, and finishes a `go_back` that was killed.
            going_back = pin is not None and history[-2:-1] == [name]
            history = history[:-1] if going_back else [*history, name]
            changed = True
        new_state = StoreState(history[-_HISTORY_LENGTH:], pin, bundle.manifest["system"])
        if new_state != state:
            self._save(new_state)
        if changed:
            atomic.write_link(self._link, f"bundles/{name}")
            self._prune(keep.union(new_state.history))
        return changed

    def go_back(self) -> Installed:
        """Return to the bundle before, and pin it so that the next pull does not undo this."""
        earlier, state = self.earlier(), self.state()
        if not earlier:
            raise RefusedError(f"{self.dest} holds no earlier bundle to go back to")
        previous = earlier[-1]
        if previous.load().manifest["system"] != state.system:
            raise RefusedError(f"the earlier bundle is for another system than {state.system!r}")
        self._save(replace(state, pin=previous.version))
        atomic.write_link(self._link, f"bundles/{previous.folder.name}")
        with suppress(OSError):  # `earlier` reads the longer history correctly too
            self._save(
                StoreState([each.folder.name for each in earlier], previous.version, state.system)
            )
        return previous

    def unpin(self) -> None:
        self._save(replace(self.state(), pin=None))

    def _save(self, state: StoreState) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **asdict(state)}, indent=2)
        atomic.write_file(self._state_file, text.encode())

    def _sweep(self) -> None:
        """Remove what killed pulls left."""
        for pattern in ("", "bundles/", "bundles/*/"):
            for path in list(self.dest.glob(f"{pattern}{atomic.PARTIAL_PREFIX}*")):
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path, ignore_errors=True)
                else:
                    path.unlink(missing_ok=True)

    def _prune(self, keep: set[str]) -> None:
        for folder in self._bundles.iterdir():
            if _FOLDER_NAME.fullmatch(folder.name) and folder.name not in keep:
                shutil.rmtree(folder, ignore_errors=True)


def _write(bundle: Bundle) -> bool:
    """Put the bundle in its folder. A damaged folder is mended in place, as it may be current."""
    if not bundle.folder.is_dir():
        save_bundle(bundle)
        return True
    mended = False
    for name, data in ((POLICY_FILE, bundle.onnx), (MANIFEST_FILE, bundle.manifest_json)):
        path = bundle.folder / name
        if not path.is_file() or path.read_bytes() != data:
            atomic.write_file(path, data)
            mended = True
    return mended
