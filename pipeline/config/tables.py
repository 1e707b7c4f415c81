"""A config's tables: their base class, and their keys by dotted names such as "train.steps"."""

from collections.abc import Collection, Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """One table of the config, as a pydantic model. Each field of a subclass is a key.

    It cannot be changed once it is made, and refuses unknown keys, NaN and infinity.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def flattened(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Every value that is not a table, by its dotted name."""
    values: dict[str, Any] = {}
    for name, value in tables.items():
        key = prefix + name
        values |= flattened(value, f"{key}.") if isinstance(value, Mapping) else {key: value}
    return values


def nested(key: str, value: Any) -> dict[str, Any]:
    """Tables that hold this one value, under its dotted name."""
    name, dot, rest = key.partition(".")
    return {name: nested(rest, value) if dot else value}


def merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`base` with `changes` on top, table by table."""
    tables = dict(base)
    for name, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(name), dict)
        tables[name] = merged(base[name], value) if both_tables else value
    return tables


def differences(
    one: Mapping[str, Any], other: Mapping[str, Any], absent: Any = "unset"
) -> dict[str, tuple[Any, Any]]:
    """By dotted name, the two values of each key in which the tables differ."""
    first, second = flattened(one), flattened(other)
    pairs = {key: (first.get(key, absent), second.get(key, absent)) for key in first | second}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


def without(tables: Mapping[str, Any], places: Collection[str], prefix: str = "") -> dict[str, Any]:
    """A copy that lacks these keys and tables."""
    return {
        name: without(value, places, f"{prefix}{name}.") if isinstance(value, Mapping) else value
        for name, value in tables.items()
        if prefix + name not in places
    }
