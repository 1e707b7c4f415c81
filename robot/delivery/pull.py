"""Pulling: verify the registry, fetch the wanted version, replay its test pairs, and switch."""

from __future__ import annotations

import logging
import random
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Callable, NoReturn

from robot.atomic import locked
from robot.bundle import MANIFEST_FILE, POLICY_FILE, Bundle, verify_bundle
from robot.delivery.catalog import DEFAULT_CHANNEL, DEFAULT_SYSTEM, target_name
from robot.delivery.client import Client
from robot.delivery.fetcher import Fetcher
from robot.delivery.trust import Trust
from robot.errors import BadInputError, RefusedError, ZdpError
from robot.preflight import Requirements, check_readable, why_unfit
from robot.store import BundleStore, Installed

_LONGEST_WAIT = 16  # intervals
_JITTER = 0.1  # keeps robots that were switched on together from asking together
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Wanted:
    """What to pull. With no `system`, it is the store's own, and in a new store the hopper."""

    channel: str = DEFAULT_CHANNEL
    pin: int | None = None
    system: str | None = None
    requirements: Requirements = field(default_factory=Requirements)


def trust_folder(store: BundleStore) -> Path:
    return store.dest / "trust"


def pull(store: BundleStore, fetcher: Fetcher, trust: Trust, wanted: Wanted) -> str:
    """Bring `current` up to date, and say in one line what it is now."""
    store.current()  # a DEST that is not a store is refused before anything is written to it
    store.dest.mkdir(parents=True, exist_ok=True)
    with locked(store.dest / ".pull.lock", fetcher.source.timeout_s, "another pull"):
        before = store.state()
        client = Client(trust_folder(store), fetcher, trust)
        pin = before.pin if wanted.pin is None else wanted.pin
        catalog = client.catalog
        release = catalog.require_current(wanted.channel) if pin is None else catalog.release(pin)
        bundle = _fetch(store, client, release.version)
        if pin is not None and wanted.pin is None and bundle.folder.name not in before.history:
            raise RefusedError(
                f"the registry's version {pin} is not the bundle that was pinned: the registry "
                "was replaced or restored. Use --pin or --unpin to choose."
            )
        _check_system(bundle, release.version, wanted.system or before.system or DEFAULT_SYSTEM)
        warning = check_can_replace(store, bundle, release.version, wanted.requirements)
        with store.changing():
            if store.state() != before:
                raise RefusedError("someone went back or unpinned during this pull, which gave way")
            changed = store.install(bundle, pin)
    if warning and changed:
        print(warning, file=sys.stderr)
    reason = f"channel {wanted.channel}" if pin is None else "pinned until --unpin"
    verb = "installed" if changed else "already at"
    return f"{verb} version {release.version} ({reason}) in {store.dest / 'current'}"


def _fetch(store: BundleStore, client: Client, version: int) -> Bundle:
    folder = store.place_of(version, client.sha256(target_name(version, MANIFEST_FILE))).folder
    manifest_json, onnx = (
        client.read(target_name(version, file), copy=folder / file)
        for file in (MANIFEST_FILE, POLICY_FILE)
    )
    return verify_bundle(folder, manifest_json, onnx, name=f"version {version}")


def _check_system(bundle: Bundle, version: int, system: str) -> None:
    found = bundle.manifest["system"]
    if found != system:
        raise RefusedError(
            f"version {version} is for another system: {found!r}, and this store is for "
            f"{system!r} (--system)"
        )


def check_can_replace(
    store: BundleStore, bundle: Bundle, version: int, requirements: Requirements
) -> str:
    """Refuse a hopper's bundle that cannot fly in place of one that can. Else a warning, or ""."""
    if bundle.manifest["system"] != DEFAULT_SYSTEM:
        return ""
    try:
        check_readable(bundle)
    except BadInputError as error:
        raise RefusedError(f"version {version} is refused: {error}") from error
    cause = why_unfit(bundle, requirements)
    if cause and (current := store.current()) and _can_fly(current, requirements):
        raise RefusedError(
            f"version {current.version} stays, since version {version} may not fly: {cause}\n"
            "If the robot's settings allow it, give them with --settings ROBOT.toml."
        )
    return cause and f"warning: the runtime will not fly version {version}: {cause}"


def _can_fly(installed: Installed, requirements: Requirements) -> bool:
    try:
        return not why_unfit(installed.load(), requirements)
    except ZdpError:
        return False


def watch(
    attempt: Callable[[], str], interval_s: float, sleep: Callable[[float], None] = time.sleep
) -> NoReturn:
    """Run `attempt` for ever, more slowly while it fails. A success is printed only once."""
    intervals, last_report = 1, ""
    while True:
        try:
            report = attempt()
        except Exception as error:  # whatever it was, the next update may be the cure
            intervals, last_report = min(2 * intervals, _LONGEST_WAIT), ""
            _log.error(
                "error: %s\nnext attempt in about %g s",
                error,
                intervals * interval_s,
                exc_info=not isinstance(error, ZdpError),
            )
        else:
            if report != last_report:
                print(report, flush=True)
            intervals, last_report = 1, report
        sleep(intervals * interval_s * random.uniform(1 - _JITTER, 1 + _JITTER))
