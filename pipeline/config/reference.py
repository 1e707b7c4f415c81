"""The tables of docs/configuration.md: `python -m pipeline.config.reference` prints them."""

import json
from collections.abc import Sequence
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from pipeline.config.loading import load_config
from pipeline.config.messages import every_key
from pipeline.config.section import Section

_SIGNS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def _allowed(field: FieldInfo) -> str:
    if get_origin(field.annotation) is Literal:
        return ", ".join(f"`{choice}`" for choice in get_args(field.annotation))
    limits: list[tuple[str, Any]] = [
        (sign, getattr(rule, name))
        for name, sign in _SIGNS.items()
        for rule in field.metadata
        if hasattr(rule, name)
    ]
    return ", ".join(f"{sign} {limit:.10g}" for sign, limit in limits)


def reference(schema: type[Section], only: Sequence[str] = ()) -> str:
    """Every key with its default, its limits and its meaning, in Markdown, table by table."""
    tables: dict[str, list[str]] = {}
    for key, field in every_key(schema):
        table, _, name = key.rpartition(".")
        if not isinstance(field.default, Section) and table in (only or [table]):
            cells = (
                f"`{name}`",
                f"`{json.dumps(field.default)}`",
                _allowed(field),
                field.description,
            )
            tables.setdefault(table, []).append(f"| {' | '.join(map(str, cells))} |")
    head = "| Key | Default | Allowed | Meaning |\n| --- | --- | --- | --- |"
    return "\n\n".join(
        "\n".join([f"### [{table}]\n", head, *rows]) for table, rows in tables.items()
    )


if __name__ == "__main__":
    print(reference(type(load_config())))
