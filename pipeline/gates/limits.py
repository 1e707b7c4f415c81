"""A channel's limits are the `[gates]` of the version that it points at."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from pipeline.config.formats import migrated
from pipeline.config.tables import flattened
from pipeline.gates.verdict import names_of_kind
from robot.errors import RefusedError

Loosening = dict[str, Any]
"""`key`, with its value on the channel (`was`) and in the candidate (`now`)."""


def loosened(incumbent: Mapping[str, Any], config: Mapping[str, Any] | None) -> list[Loosening]:
    """The limits that `config` sets looser than `incumbent`, the channel's manifest, does."""
    gates = incumbent["gates"]
    met = {"twin": names_of_kind(gates, "twin"), "certificate": names_of_kind(gates, "proof")}
    found, asked = [], _limits(config)
    for key, was in _limits(incumbent.get("config")).items():
        now = asked.get(key)
        if met.get(key.split(".")[1], True) and _is_looser(key.rpartition(".")[2], was, now):
            found.append({"key": key, "was": was, "now": now})
    return found


def _limits(config: Mapping[str, Any] | None) -> dict[str, Any]:
    """With those that an earlier format implied."""
    tables = dict(config or {})
    if isinstance(version := tables.get("format_version"), int):
        tables = migrated(tables, version)
    return flattened(tables.get("gates") or {}, "gates.")


def loosened_text(loosenings: Sequence[Loosening]) -> str:
    return ", ".join(
        f"{each['key']} from {json.dumps(each['was'])} to {json.dumps(each['now'])}"
        for each in loosenings
    )


def refuse_any(loosenings: Sequence[Loosening], channel: str) -> None:
    if loosenings:
        raise RefusedError(
            f"this would loosen the limits of channel {channel}: {loosened_text(loosenings)}. "
            "Keep the channel's limits, use another --channel, or add --loosen-gates."
        )


def _is_looser(name: str, was: Any, now: Any) -> bool:
    """Upper limits, known by their names, loosen when raised. All others loosen when lowered."""
    if name in ("seed", "time_limit_s", "early_stop"):
        return False
    if not (isinstance(was, int | float) and isinstance(now, int | float)):
        return bool(now != was)
    is_ceiling = name.startswith("max_") or name.endswith("tolerance") or name == "steps"
    return now > was if is_ceiling else now < was
