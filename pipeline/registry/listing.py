"""A registry and its versions as plain text."""

from collections.abc import Sequence
from typing import Any

from robot.delivery.catalog import Release, now, parse_time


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
    blocks = [_columns(rows)]
    for entry in reversed(description["versions"]):
        fields = dict(entry)
        gates = fields.pop("gates")
        blocks.append(version_text(Release(**fields), gates))
    return "\n\n".join(blocks)


def version_text(release: Release, gates: list[dict[str, Any]]) -> str:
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
    return f"{heading}\n{_columns(rows)}"


def _figure(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, int | float) else "-"


def _columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
