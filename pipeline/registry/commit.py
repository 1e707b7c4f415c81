"""Changing a registry as a transaction.

New files go under names that nothing signed refers to yet. Then `timestamp.json` is swapped, if
it is still the one that the change was made from. That swap is the whole commit: a writer that
is killed before it, or loses it to another, leaves only files that no robot asks for.
"""

import hashlib
import random
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path

from tuf.api.metadata import MetaFile, Root, Snapshot, TargetFile, Targets, Timestamp

from pipeline.registry import roots
from pipeline.registry.folder_checks import check_room_for_registry
from pipeline.registry.keys import key_folder
from pipeline.registry.state import TIMESTAMP_FILE, RegistryState, metadata_name, read_state
from pipeline.registry.withdrawals import (
    WITHDRAWALS_FILE,
    Withdrawal,
    after_change,
    read_withdrawals,
    withdrawals_bytes,
)
from pipeline.storage import Store
from robot import atomic
from robot.delivery.catalog import CATALOG_FILE, Catalog, format_time, now
from robot.delivery.client import stored_name
from robot.errors import BadInputError, RefusedError

DEFAULT_DAYS = 180
_ATTEMPTS = 12
_HASHES = ["sha256"]


@dataclass(frozen=True)
class Change:
    """The next catalog, the files that it adds, by target name, and the withdrawals it ends."""

    catalog: Catalog
    files: dict[str, bytes] = field(default_factory=dict)
    reinstated: tuple[Withdrawal, ...] = ()


def require_state(store: Store) -> RegistryState:
    state = read_state(store)
    if state is None or state.timestamp is None:
        raise BadInputError(f"there is no registry at {store.location}")
    return state


def initialise(store: Store) -> None:
    """Make an empty registry, or finish making one. A whole one is left alone."""
    if read_state(store) is None:
        check_room_for_registry(store)
        roots.create_first_root(store)
    state = read_state(store)
    if state is not None and state.timestamp is None:
        _commit(store, state, Change(Catalog()), DEFAULT_DAYS)


def transact(
    store: Store,
    plan: Callable[[RegistryState], Change | None],
    days: int = DEFAULT_DAYS,
    accept_older: bool = False,
) -> RegistryState:
    """Commit what `plan` makes of the state, asking it again whenever another writer came first."""
    for attempt in range(_ATTEMPTS):
        state = require_state(store)
        if not accept_older:
            check_not_wound_back(store, state)
        change = plan(state)
        if change is None:
            return state
        if committed := _commit(store, state, change, days):
            _remember(store, committed)
            return committed
        time.sleep(random.uniform(0, 0.05 * attempt))
    raise RefusedError(f"others keep changing {store.location}; this change was not made")


def check_not_wound_back(store: Store, state: RegistryState) -> None:
    signed = _last_signed(store, state)
    # Read the registry again, since `state` may only be older than a commit made meanwhile.
    if state.serial < signed and require_state(store).serial < signed:
        raise RefusedError(
            f"the registry {store.location} is older than what was last signed here (serial "
            f"{state.serial}, not {signed}): it was restored from a backup, or wound back. Check "
            "`zdp registry list`; if robots should run that, use "
            "`zdp registry renew --accept-older`."
        )


def check_can_sign(state: RegistryState) -> None:
    state.keys.signer("publish", state.root)
    if state.root.is_expired(now()):
        state.keys.signer("root", state.root)


def _commit(store: Store, state: RegistryState, change: Change, days: int) -> RegistryState | None:
    check_can_sign(state)
    signer, expires = state.keys.signer("publish", state.root), now() + timedelta(days=days)
    root = _root_lasting_until(store, state, expires)
    if root is None:
        return None
    expires = min(expires, root.expires)
    catalog = replace(
        change.catalog, signed_utc=format_time(now()), expires_utc=format_time(expires)
    )
    standing = [each for each in read_withdrawals(store, state) if each not in change.reinstated]
    withdrawals = withdrawals_bytes(after_change(standing, state.catalog, catalog), catalog)
    files = {**change.files, WITHDRAWALS_FILE: withdrawals, CATALOG_FILE: catalog.to_bytes()}
    targets = dict(state.targets)
    for name, data in files.items():
        targets[name] = TargetFile.from_data(name, data, _HASHES)
        store.write(stored_name(targets[name]), data)

    # Serial numbers that killed or slower writers have taken are skipped.
    for serial in count(max(state.serial, _last_signed(store, state)) + 1):
        data = roots.sign(Targets(serial, expires=expires, targets=targets), signer)
        if roots.claim(store, metadata_name(Targets.type, serial), data):
            break
    meta = {"targets.json": MetaFile.from_data(serial, data, _HASHES)}
    data = roots.sign(Snapshot(serial, expires=expires, meta=meta), signer)
    store.write(metadata_name(Snapshot.type, serial), data)
    pointer = MetaFile.from_data(serial, data, _HASHES)
    timestamp = roots.sign(Timestamp(serial, expires=expires, snapshot_meta=pointer), signer)

    if state.timestamp is None:
        won = roots.claim(store, TIMESTAMP_FILE, timestamp)
    else:
        swapped = store.swap(TIMESTAMP_FILE, state.timestamp, timestamp)
        won = swapped or store.read(TIMESTAMP_FILE) == timestamp  # as in `claim`
    return RegistryState(state.keys, root, timestamp, serial, targets, catalog) if won else None


def _root_lasting_until(store: Store, state: RegistryState, expires: datetime) -> Root | None:
    """The root, renewed if it would expire first and its key is here. None after a lost race."""
    if state.root.expires >= expires or not state.keys.active_path("root", state.root).exists():
        return state.root
    root = roots.successor(state.root)
    return root if roots.append_root(store, root, state.keys.signer("root", state.root)) else None


def _last_signed(store: Store, state: RegistryState) -> int:
    """The newest serial number that this machine has signed, which is kept beside its keys.

    Robots refuse a registry that was wound back. But if its owner signed a change on top of it,
    a withdrawn policy would be the newest again, and robots would take it.
    """
    try:
        return int(_serial_file(store, state).read_bytes())
    except (OSError, ValueError):
        return 0


def _remember(store: Store, state: RegistryState) -> None:
    with suppress(OSError):  # a job's key folder may be read-only
        atomic.write_file(_serial_file(store, state), b"%d\n" % state.serial, mode=0o600)


def _serial_file(store: Store, state: RegistryState) -> Path:
    # A copy of the registry in another place has a history of its own.
    place = store.folder.resolve() if store.folder else store.location
    name = hashlib.sha256(ascii((state.keys.fingerprint, str(place))).encode()).hexdigest()
    return key_folder() / f".{name[:20]}.serial"
