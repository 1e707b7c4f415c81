"""What the owner of a registry can do with it."""

import os
import shlex
import sys
from collections.abc import Callable
from contextlib import suppress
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
from pipeline.registry.folder_checks import (
    check_has_locks,
    check_room_for_download,
    check_room_for_registry,
    check_writable,
)
from pipeline.registry.keys import check_key_folder, key_folder
from pipeline.registry.listing import description_of
from pipeline.registry.roots import ROOT_DAYS
from pipeline.registry.rotation import rotate
from pipeline.registry.state import read_state
from pipeline.registry.versions import Behaviour, Versions
from pipeline.registry.withdrawals import Withdrawal, read_withdrawals
from pipeline.storage import StorageError, Store
from robot import atomic
from robot.bundle import Bundle, load_bundle, save_bundle
from robot.delivery.catalog import DEFAULT_CHANNEL, DEFAULT_SYSTEM, Release, check_channel_name
from robot.delivery.command import DEFAULT_DEST
from robot.delivery.trust import FIRST_ROOT
from robot.errors import BadInputError, RefusedError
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
        return self._versions().manifest(version)

    def download(self, version: int, folder: str | Path) -> Bundle:
        """Verify a version and write it to `folder`, which may hold an earlier download."""
        versions = self._versions()
        bundle = versions.bundle(version, Path(folder).resolve())
        try:
            check_room_for_download(bundle.folder, versions.state)
            save_bundle(bundle)
        except OSError as error:
            raise StorageError(f"cannot write the bundle {folder}: {error.strerror}") from error
        return bundle

    def describe(self) -> dict[str, Any]:
        """Versions, channels, withdrawals, loosened limits, expiry and keys, as JSON data."""
        return description_of(self._versions())

    def withdrawals(self) -> list[Withdrawal]:
        """What rollbacks took off each channel, and has not been put back there."""
        return read_withdrawals(self._store, require_state(self._store))

    def fingerprint(self) -> str:
        """The hash of the first root, in the form that a pull's --trust takes."""
        return require_state(self._store).keys.fingerprint

    def key_files(self) -> dict[str, Path]:
        """Where the root key and the publishing key belong on this machine."""
        state = require_state(self._store)
        return {use: state.keys.active_path(use, state.root) for use in ("root", "publish")}

    def pull_command(self, channel: str = DEFAULT_CHANNEL, *, in_checkout: bool = False) -> str:
        """A shell command that pulls the channel: on this machine, or in any checkout of zdp."""
        state, folder = require_state(self._store), self._store.folder
        trust = str(folder / FIRST_ROOT) if folder else state.keys.fingerprint
        script = Path(robot.__file__).with_name("pull_latest_policy.py")
        words = ["python", f"robot/{script.name}"] if in_checkout else [sys.executable, str(script)]
        words += ["--registry", self.location]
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
            check_room_for_registry(self._store)
            check_writable(key_folder(), "the key folder (ZDP_KEY_DIR)")
        if self._store.folder:
            check_writable(self._store.folder, "the registry")
            check_has_locks(self._store.folder)
        else:
            probe = atomic.partial_path(Path()).name
            self._store.write(probe, b"")
            with suppress(StorageError):  # publishing needs no right to delete
                self._store.delete(probe)

    def check_may_return(self, channel: str, behaviour: Behaviour, superseded: bool) -> None:
        """Refuse withdrawn weights. Unless `superseded`, also those that the channel has left."""
        if (state := read_state(self._store)) is None:
            return
        versions, history = Versions(self._store, state), state.catalog.channels.get(channel, [])
        if history and versions.behaves_as(history[-1], behaviour):
            return
        channels.refuse_withdrawn(channels.withdrawals_against(versions, channel, behaviour))
        for version in [] if superseded else history[:-1]:
            if versions.has_weights(version, behaviour):
                raise RefusedError(
                    f"these weights were promoted as version {version}, but {channel} has since "
                    f"moved to version {history[-1]}. To publish them again, use `zdp promote`."
                )

    def create(self) -> None:
        """Make an empty registry and its keys, unless it is there already."""
        check_key_folder(self._store.folder)
        initialise(self._store)

    def publish(
        self,
        bundle_folder: str | Path,
        channel: str,
        replaces: int | None,
        *,
        reinstate: bool = False,
        loosen_gates: bool = False,
    ) -> Release:
        """Point the channel at a gated bundle, if it still points at the version `replaces`.

        The same policy, gated in the same way, keeps its version. Weights that were withdrawn
        need `reinstate`, and limits that are looser than the channel's need `loosen_gates`.
        """
        check_channel_name(channel)
        bundle = load_bundle(bundle_folder)
        channels.check_gates(bundle)
        if replaces is None:
            self.create()
        check_key_folder(self._store.folder)
        return self._move(
            channel,
            lambda now: channels.publish(now, bundle, channel, replaces, reinstate, loosen_gates),
        )

    def point(
        self, channel: str, version: int, *, reinstate: bool = False, loosen_gates: bool = False
    ) -> Release:
        """Point a channel, new or old, at a published version, even a withdrawn one.

        Another version with withdrawn weights needs `reinstate`. See `publish` for `loosen_gates`.
        """
        check_channel_name(channel)
        return self._move(
            channel, lambda now: channels.point(now, channel, version, reinstate, loosen_gates)
        )

    def rollback(self, channel: str = DEFAULT_CHANNEL, to: int | None = None) -> Release:
        """Withdraw the channel's policy for the one before it, or for the version `to`."""
        seen = require_state(self._store).catalog.require_current(channel)

        def plan(versions: Versions) -> Change:
            # Two people who react to one bad policy must not go back two steps.
            channels.check_unmoved(versions.state.catalog, channel, seen.version)
            return channels.roll_back(versions, channel, to)

        return self._move(channel, plan)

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

    def _versions(self) -> Versions:
        return Versions(self._store, require_state(self._store))

    def _move(self, channel: str, plan: Callable[[Versions], Change | None]) -> Release:
        state = transact(self._store, lambda state: plan(Versions(self._store, state)))
        return state.catalog.require_current(channel)
