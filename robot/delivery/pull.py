"""One pull: verify the registry, fetch the wanted version, replay its test pairs, and switch."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from robot.bundle import MANIFEST_FILE, POLICY_FILE, Bundle, verify_bundle
from robot.controller_settings import ControllerSettings
from robot.delivery.catalog import DEFAULT_CHANNEL, DEFAULT_SYSTEM, target_name
from robot.delivery.client import Client
from robot.delivery.fetcher import Fetcher
from robot.delivery.lock import locked
from robot.delivery.trust import Trust
from robot.errors import BadInputError, RefusedError
from robot.store import BundleStore

_HOPPER_SIZES = (4, 2)  # (x - goal, y - goal, vx, vy) -> lean (a, b)


@dataclass(frozen=True)
class Wanted:
    """What to pull. With no `system`, it is the store's own, and in a new store the hopper."""

    channel: str = DEFAULT_CHANNEL
    pin: int | None = None
    system: str | None = None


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
        with store.changing():
            if store.state() != before:
                raise RefusedError("someone went back or unpinned during this pull, which gave way")
            changed = store.install(bundle, pin)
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
    if system == DEFAULT_SYSTEM:
        _check_flyable(bundle, version)


def _check_flyable(bundle: Bundle, version: int) -> None:
    """What this copy of the runtime could not load must not take the place of what it can."""
    try:
        if bundle.manifest.get("controller") is not None:
            ControllerSettings.from_dict(bundle.manifest["controller"])
    except BadInputError as error:
        raise RefusedError(f"version {version} is refused: {error}") from error
    sizes = (bundle.policy.input_size, bundle.policy.output_size)
    if sizes != _HOPPER_SIZES:
        raise RefusedError(
            f"version {version} is for another system: it has {sizes} inputs and outputs, and a "
            f"hopper's policy has {_HOPPER_SIZES}"
        )
