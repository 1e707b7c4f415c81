"""What the owner of a registry can do with it."""

import json
import os
import shlex
import sys
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import robot
from pipeline.registry import channels
from pipeline.registry.commit import (
    DEFAULT_DAYS,
    Change,
    check_can_sign,
    check_not_wound_back,
    initialise,
    require_state,
    transact,
)
from pipeline.registry.keys import check_key_folder, key_folder
from pipeline.registry.roots import ROOT_DAYS
from pipeline.registry.rotation import rotate
from pipeline.registry.state import State, read_state, read_target
from pipeline.storage import StorageError, Store
from robot import atomic
from robot.bundle import MANIFEST_FILE, POLICY_FILE, Bundle, load_bundle, save_bundle, verify_bundle
from robot.delivery.catalog import (
    DEFAULT_CHANNEL,
    DEFAULT_SYSTEM,
    Release,
    check_channel_name,
    format_time,
    now,
    target_name,
)
from robot.delivery.command import DEFAULT_DEST
from robot.delivery.trust import FIRST_ROOT
from robot.errors import BadInputError
from robot.location import scheme_of


class Registry:
    """A registry in a folder or at an fsspec URL. Each change is made whole or not at all."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        if scheme_of(os.fspath(location)) in ("http", "https"):
            raise BadInputError(
                f"{location} is for robots to pull from. Give the folder or bucket that it serves."
            )
        self._store = Store(location)
        self.location = self._store.location

    def current(self, channel: str = DEFAULT_CHANNEL) -> Release | None:
        """Where the channel points: None if there is no such channel, or no registry yet."""
        check_channel_name(channel)
        state = read_state(self._store)
        return state.catalog.current(channel) if state else None

    def release(self, which: int | str) -> Release:
        """A release by its version or by a channel's name. It must exist."""
        catalog = require_state(self._store).catalog
        return catalog.require_current(which) if isinstance(which, str) else catalog.release(which)

    def manifest(self, version: int) -> dict[str, Any]:
        return self._manifest(require_state(self._store), version)

    def download(self, version: int, folder: str | Path) -> Bundle:
        """Verify a version and write it to `folder`."""
        bundle = self._bundle(require_state(self._store), version, Path(folder).resolve())
        try:
            save_bundle(bundle)
        except OSError as error:
            raise StorageError(f"cannot write the bundle {folder}: {error.strerror}") from error
        return bundle

    def describe(self) -> dict[str, Any]:
        """Versions with their gates, channels with their history, expiry and keys, as JSON data."""
        state = require_state(self._store)
        return {
            "location": self.location,
            "fingerprint": state.keys.fingerprint,
            "expires_utc": state.catalog.expires_utc,
            "channels": {
                name: {"version": history[-1], "earlier": history[-2::-1]}
                for name, history in sorted(state.catalog.channels.items())
            },
            "versions": [
                {**asdict(release), "gates": self._manifest(state, release.version)["gates"]}
                for release in state.catalog.releases
            ],
        }

    def fingerprint(self) -> str:
        """The hash of the first root, in the form that a pull's --trust takes."""
        return require_state(self._store).keys.fingerprint

    def key_files(self) -> dict[str, Path]:
        """Where the root key and the publishing key belong on this machine."""
        state = require_state(self._store)
        return {use: state.keys.active_path(use, state.root) for use in ("root", "publish")}

    def pull_command(self, channel: str = DEFAULT_CHANNEL) -> str:
        """A shell command that pulls the channel on this machine."""
        state, folder = require_state(self._store), self._store.folder
        trust = str(folder / FIRST_ROOT) if folder else state.keys.fingerprint
        script = Path(robot.__file__).with_name("pull_latest_policy.py")
        words = [sys.executable, str(script), "--registry", self.location]
        words += ["--dest", DEFAULT_DEST, "--trust", trust, "--channel", channel]
        release = state.catalog.current(channel)
        if release and release.system != DEFAULT_SYSTEM:
            words.append(f"--system={release.system}")
        return shlex.join(words)

    def check_can_publish(
        self, channel: str = DEFAULT_CHANNEL, system: str | None = None, run: Path | None = None
    ) -> None:
        """Raise now for what would stop `publish` after training. Leaves nothing behind."""
        check_channel_name(channel)
        check_key_folder(self._store.folder, run)
        if state := read_state(self._store):
            check_can_sign(state)
            check_not_wound_back(self._store, state)
            if system is not None:
                channels.check_system(state.catalog, channel, system)
        else:
            _check_writable(key_folder(), "the key folder (ZDP_KEY_DIR)")
        if self._store.folder:
            _check_writable(self._store.folder, "the registry")
        else:
            probe = atomic.partial_path(Path()).name
            self._store.write(probe, b"")
            with suppress(StorageError):  # publishing needs no right to delete
                self._store.delete(probe)

    def create(self) -> None:
        """Make an empty registry and its keys, unless it is there already."""
        check_key_folder(self._store.folder)
        initialise(self._store)

    def publish(self, bundle_folder: str | Path, channel: str, replaces: int | None) -> Release:
        """Point the channel at a gated bundle, if it still points at the version `replaces`.

        If the channel has this policy already, its release is returned and no version is added.
        """
        check_channel_name(channel)
        bundle = load_bundle(bundle_folder)
        channels.check_gates(bundle)
        if replaces is None:
            self.create()
        check_key_folder(self._store.folder)
        state = transact(self._store, lambda state: self._add(state, bundle, channel, replaces))
        return state.catalog.require_current(channel)

    def point(self, channel: str, version: int) -> Release:
        """Point a channel, new or old, at a published version."""
        check_channel_name(channel)

        def plan(state: State) -> Change:
            self._bundle(state, version)
            return Change(channels.point(state.catalog, channel, state.catalog.release(version)))

        return transact(self._store, plan).catalog.require_current(channel)

    def rollback(self, channel: str = DEFAULT_CHANNEL, to: int | None = None) -> Release:
        """Go one step back in the channel's history, or back to the version `to`."""
        seen = require_state(self._store).catalog.require_current(channel)

        def plan(state: State) -> Change:
            # Two people who react to one bad policy must not go back two steps.
            channels.check_unmoved(state.catalog, channel, seen.version)
            catalog = channels.roll_back(state.catalog, channel, to)
            self._bundle(state, catalog.require_current(channel).version)
            return Change(catalog)

        return transact(self._store, plan).catalog.require_current(channel)

    def renew(self, days: int | None = None, accept_older: bool = False) -> str:
        """Sign the same content again, expired or not. Returns the new time of expiry."""
        days = DEFAULT_DAYS if days is None else days
        if not 1 <= days <= ROOT_DAYS:
            raise BadInputError(f"metadata can last from 1 to {ROOT_DAYS} days, not {days}")
        state = transact(self._store, lambda state: Change(state.catalog), days, accept_older)
        return state.catalog.expires_utc

    def rotate_keys(self, root: bool = False) -> None:
        """Replace the publishing key, and with `root` the root key too. Robots follow unaided."""
        check_key_folder(self._store.folder)
        rotate(self._store, root)

    def _add(
        self, state: State, bundle: Bundle, channel: str, replaces: int | None
    ) -> Change | None:
        catalog = state.catalog
        twins = [
            release
            for release in catalog.releases
            if release.policy_sha256 == bundle.sha256
            and channels.flies_the_same(self._manifest(state, release.version), bundle.manifest)
        ]
        if current := next((each for each in twins if each == catalog.current(channel)), None):
            self._bundle(state, current.version)
            return Change(catalog) if catalog.expires_soon() else None
        channels.check_unmoved(catalog, channel, replaces)
        if twins:
            self._bundle(state, twins[0].version)
            return Change(channels.point(catalog, channel, twins[0]))
        version = len(catalog.releases) + 1
        release = Release(version, bundle.manifest["system"], bundle.sha256, format_time(now()))
        catalog = replace(catalog, releases=(*catalog.releases, release))
        files = {
            target_name(version, MANIFEST_FILE): bundle.manifest_json,
            target_name(version, POLICY_FILE): bundle.onnx,
        }
        return Change(channels.point(catalog, channel, release), files)

    def _read(self, state: State, version: int, file: str) -> bytes:
        state.catalog.release(version)
        return read_target(self._store, state.targets[target_name(version, file)])

    def _manifest(self, state: State, version: int) -> dict[str, Any]:
        return json.loads(self._read(state, version, MANIFEST_FILE))

    def _bundle(self, state: State, version: int, folder: Path = Path()) -> Bundle:
        """Raises if robots would refuse the version, so no channel is moved to a damaged one."""
        files = (self._read(state, version, file) for file in (MANIFEST_FILE, POLICY_FILE))
        return verify_bundle(folder, next(files), next(files), name=f"version {version}")


def _check_writable(folder: Path, what: str) -> None:
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise BadInputError(f"{what} cannot be written: {nearest} is not a writable folder")
