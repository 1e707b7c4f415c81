"""What is wrong with a config, in the words of the person who wrote it."""

import difflib
from collections.abc import Iterator

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from pipeline.config.tables import Section


def every_key(section: type[Section], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Each table and key by its dotted name, a table before its keys."""
    for name, field in section.model_fields.items():
        yield prefix + name, field
        if isinstance(field.default, Section):
            yield from every_key(type(field.default), f"{prefix}{name}.")


def _nearest(key: str, schema: type[Section]) -> str:
    """The likeliest key, whether the name is misspelt or stands in the wrong table."""

    def likeness(known: str) -> float:
        pairs = ((key.lower(), known), (key.lower().rpartition(".")[2], known.rpartition(".")[2]))
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    return max([*dict(every_key(schema)), "preset"], key=likeness)


def explain(error: ValidationError, schema: type[Section]) -> str:
    """One indented line for each fault."""
    lines = []
    faults = error.errors()
    for fault in faults:
        # A list whose entries were refused is also reported as too short.
        if fault["type"] == "too_short" and any(
            each["loc"][:-1] == fault["loc"] for each in faults
        ):
            continue
        parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
        key, value = "".join(parts).removeprefix("."), fault["input"]
        message = fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "extra_forbidden":
            while isinstance(value, dict) and value:
                inner, value = next(iter(value.items()))
                key += f".{inner}"
            nearest = _nearest(key, schema)
            hint = f"Did you mean {nearest}?" if nearest != key else "Write it without quotes."
            lines.append(f"{key} is not a key. {hint}")
        elif fault["type"] == "value_error":
            lines.append(f"[{key}]: {message}" if key else message)
        elif fault["type"] == "model_type":
            lines.append(f"{key} = {value!r}: this is a table, so set the keys inside it")
        elif key == "system.source":
            lines.append(f'{key} = {value!r}: write "hopper", "module:Class" or "file.py:Class"')
        else:
            lines.append(f"{key} = {value!r}: {message[0].lower()}{message[1:]}")
    return "\n".join(f"  {line}" for line in lines)
