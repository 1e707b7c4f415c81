"""A registry and its versions, as JSON data and as plain text."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import pairwise
from typing import Any

from pipeline.gates.limits import Loosening, loosened, loosened_text
from pipeline.pages.tables import text_table
from pipeline.registry.versions import Versions
from pipeline.registry.withdrawals import read_withdrawals
from robot.delivery.catalog import Release, now, parse_time


def description_of(versions: Versions) -> dict[str, Any]:
    """`loosened` is worked out from each channel's history, so it covers `point` too."""
    state, catalog = versions.state, versions.state.catalog
    manifests = {each.version: versions.manifest(each.version) for each in catalog.releases}
    histories = sorted(catalog.channels.items())
    return {
        "location": versions.store.location,
        "fingerprint": state.keys.fingerprint,
        "expires_utc": catalog.expires_utc,
        "channels": {
            name: {"version": history[-1], "earlier": history[-2::-1]}
            for name, history in histories
        },
        "withdrawn": [asdict(each) for each in read_withdrawals(versions.store, state)],
        "loosened": [
            {"channel": name, "version": new, **each}
            for name, history in histories
            for old, new in pairwise(history)
            for each in loosened(manifests[old], manifests[new].get("config"))
        ],
        "versions": [
            {**asdict(each), "gates": manifests[each.version]["gates"]} for each in catalog.releases
        ],
    }


def registry_text(description: dict[str, Any]) -> str:
    """`Registry.describe()`, newest version first."""
    expired = parse_time(description["expires_utc"]) <= now()
    advice = "  EXPIRED: robots cannot pull until `zdp registry renew`" if expired else ""
    rows = [
        ("registry", description["location"]),
        ("fingerprint", description["fingerprint"]),
        ("expires", description["expires_utc"] + advice),
    ]
    for name, channel in description["channels"].items():
        earlier = ", ".join(map(str, channel["earlier"])) or "nothing"
        rows.append((f"channel {name}", f"version {channel['version']}; before it {earlier}"))
        rows += [
            ("  withdrawn", f"version {each['version']}, at {each['withdrawn_utc']}")
            for each in description["withdrawn"]
            if each["channel"] == name
        ]
        rows += [
            ("  loosened", f"by version {each['version']}: {loosened_text([each])}")
            for each in description["loosened"]
            if each["channel"] == name
        ]
    blocks = [text_table(rows)]
    for entry in reversed(description["versions"]):
        fields = dict(entry)
        gates = fields.pop("gates")
        blocks.append(version_text(Release(**fields), gates))
    return "\n\n".join(blocks)


def version_text(
    release: Release, gates: list[dict[str, Any]], loosenings: Sequence[Loosening] = ()
) -> str:
    heading = (
        f"version {release.version}  {release.system}  {release.published_utc}  "
        f"policy {release.policy_sha256[:12]}"
    )
    rows = [
        (
            f"  {gate.get('name')}",
            _figure(gate.get("value")),
            f"{gate.get('comparison', '')} {_figure(gate.get('limit'))} {gate.get('unit') or ''}",
        )
        for gate in gates
    ]
    note = f"\n  loosened {loosened_text(loosenings)}" if loosenings else ""
    return f"{heading}\n{text_table(rows)}{note}"


def _figure(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, int | float) else "-"
