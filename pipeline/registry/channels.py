"""The three ways to move a channel, and their rules. Each gives the change that it would make."""

import json
from dataclasses import replace

from pipeline.gates import limits
from pipeline.registry.commit import Change
from pipeline.registry.versions import Behaviour, Versions, same_promotion
from pipeline.registry.withdrawals import Withdrawal, read_withdrawals
from robot.bundle import MANIFEST_FILE, POLICY_FILE, Bundle
from robot.delivery.catalog import Catalog, Release, format_time, now, target_name
from robot.errors import RefusedError


def publish(
    versions: Versions,
    bundle: Bundle,
    channel: str,
    replaces: int | None,
    reinstate: bool,
    loosen_gates: bool,
) -> Change | None:
    """Add the bundle and point the channel at it. A repeated promotion reuses its version."""
    catalog, system = versions.state.catalog, bundle.manifest["system"]
    repeats = [
        release
        for release in catalog.releases
        if release.policy_sha256 == bundle.sha256
        and same_promotion(versions.manifest(release.version), bundle.manifest)
    ]
    if current := next((each for each in repeats if each == catalog.current(channel)), None):
        versions.bundle(current.version)
        return Change(catalog) if catalog.expires_soon() else None
    check_unmoved(catalog, channel, replaces)
    check_system(catalog, channel, system)
    withdrawn = withdrawals_against(versions, channel, Behaviour.of(bundle))
    if not reinstate:
        refuse_withdrawn(withdrawn)
    loosened = _loosened(versions, channel, bundle, loosen_gates)
    reinstated = tuple(each for each in withdrawn if each.channel == channel)

    for release in repeats:
        if versions.bundle(release.version).manifest.get("loosened", []) == loosened:
            return Change(_pointed(catalog, channel, release), reinstated=reinstated)
    manifest_json = bundle.manifest_json
    if bundle.manifest.get("loosened", []) != loosened:  # it was made for another channel
        manifest_json = json.dumps(bundle.manifest | {"loosened": loosened}, indent=2).encode()
    release = Release(len(catalog.releases) + 1, system, bundle.sha256, format_time(now()))
    catalog = replace(catalog, releases=(*catalog.releases, release))
    files = {
        target_name(release.version, MANIFEST_FILE): manifest_json,
        target_name(release.version, POLICY_FILE): bundle.onnx,
    }
    return Change(_pointed(catalog, channel, release), files, reinstated)


def point(
    versions: Versions, channel: str, version: int, reinstate: bool, loosen_gates: bool
) -> Change:
    """Naming a withdrawn version reinstates it. Another with its weights needs `reinstate`."""
    before, bundle = versions.state.catalog, versions.bundle(version)
    catalog = _pointed(before, channel, before.release(version))
    if catalog == before:
        return Change(catalog)
    withdrawn = withdrawals_against(versions, channel, Behaviour.of(bundle))
    if not reinstate and all(each.version != version for each in withdrawn):
        refuse_withdrawn(withdrawn)
    _loosened(versions, channel, bundle, loosen_gates)
    return Change(catalog, reinstated=tuple(each for each in withdrawn if each.channel == channel))


def roll_back(versions: Versions, channel: str, to: int | None) -> Change:
    """With no `to`, skip the versions that behave as the current or a withdrawn one does."""
    catalog = versions.state.catalog
    *earlier, current = catalog.channels[channel]
    if to is None and earlier:
        standing = read_withdrawals(versions.store, versions.state)
        unwanted = {current, *(each.version for each in standing if each.channel == channel)}
        for to in reversed(earlier):
            behaviour = Behaviour.of(versions.bundle(to))
            if not any(versions.behaves_as(each, behaviour) for each in unwanted):
                break
        else:
            raise RefusedError(
                f"channel {channel} is at version {current}, with nothing earlier to go back to "
                f"but the same policy or a withdrawn one. `--to {earlier[-1]}` goes there anyway."
            )
    catalog = _rolled_back(catalog, channel, to)
    versions.bundle(catalog.require_current(channel).version)
    return Change(catalog)


def withdrawals_against(versions: Versions, channel: str, behaviour: Behaviour) -> list[Withdrawal]:
    """Withdrawals of these weights. Other channels' do not count if this one has them already."""
    found = [
        each
        for each in read_withdrawals(versions.store, versions.state)
        if versions.has_weights(each.version, behaviour)
    ]
    current = versions.state.catalog.current(channel)
    if found and current and versions.behaves_as(current.version, behaviour):
        return [each for each in found if each.channel == channel]
    return found


def refuse_withdrawn(withdrawn: list[Withdrawal]) -> None:
    if withdrawn:
        raise RefusedError(
            f"{withdrawn[-1]}, and this policy has the same weights. To bring them back, add "
            "--reinstate to `zdp promote` or `zdp registry point`."
        )


def _loosened(
    versions: Versions, channel: str, bundle: Bundle, allowed: bool
) -> list[limits.Loosening]:
    current = versions.state.catalog.current(channel)
    if current is None:
        return []
    found = limits.loosened(versions.manifest(current.version), bundle.manifest.get("config"))
    if not allowed:
        limits.refuse_any(found, channel)
    return found


def check_unmoved(catalog: Catalog, channel: str, expected: int | None) -> None:
    current = catalog.current(channel)
    found = current.version if current else None
    if found != expected:
        was, now = (f"version {v}" if v is not None else "nothing" for v in (expected, found))
        raise RefusedError(
            f"channel {channel} has moved meanwhile, from {was} to {now}. This change was not "
            "made; run the command again if it is still wanted."
        )


def check_system(catalog: Catalog, channel: str, system: str) -> None:
    current = catalog.current(channel)
    if current and current.system != system:
        raise RefusedError(
            f"channel {channel} carries policies for {current.system!r}, not for {system!r}. "
            "Use another --channel or --registry."
        )


def check_gates(bundle: Bundle) -> None:
    gates = bundle.manifest.get("gates")
    if not gates:
        raise RefusedError(f"{bundle.folder} has not been through the gates: use `zdp promote`")
    if failed := [str(gate.get("name")) for gate in gates if gate.get("passed") is not True]:
        raise RefusedError(f"{bundle.folder} failed these gates: {', '.join(failed)}")


def _pointed(catalog: Catalog, channel: str, release: Release) -> Catalog:
    check_system(catalog, channel, release.system)
    if catalog.current(channel) == release:
        return catalog
    history = [*catalog.channels.get(channel, []), release.version]
    return replace(catalog, channels={**catalog.channels, channel: history})


def _rolled_back(catalog: Catalog, channel: str, to: int | None) -> Catalog:
    """Drop the channel's latest step, or every step since it last pointed at `to`."""
    current = catalog.require_current(channel)
    history = catalog.channels[channel][:-1]
    if to == current.version:
        return catalog
    if not history:
        raise RefusedError(
            f"channel {channel} is at version {current.version}, with nothing earlier to go back to"
        )
    if to is not None and to not in history:
        raise RefusedError(
            f"version {to} is not among channel {channel}'s earlier versions: "
            f"{', '.join(map(str, history))}. `zdp registry point` takes any version."
        )
    while to is not None and history[-1] != to:
        history.pop()
    return replace(catalog, channels={**catalog.channels, channel: history})
