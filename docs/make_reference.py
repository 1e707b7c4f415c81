"""Writes the manual's generated references from the code: `python -m docs.make_reference`."""

import ast
import dataclasses
import inspect
import json
import math
import re
from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer.main
from pydantic.fields import FieldInfo

import zdp
from pipeline.cli import _build_app
from pipeline.config import BaseConfig, load_config
from pipeline.config.messages import every_key
from pipeline.config.tables import Section, flattened

DOCS = Path(__file__).parent
_GENERATED = (
    "`python -m docs.make_reference` generates this page from the code. "
    "[The glossary](glossary.md) defines the terms and symbols."
)
_COMMANDS_HEAD = f"""# Command reference

{_GENERATED}
`python -m pipeline` is the same as `zdp`.
The robot's PC has its own commands, for [pulling](delivery.md#pulling) and
[running a policy](robot.md).

With `--json`, stdout holds the result alone. Whatever your own code prints goes to stderr.

| Exit code | Meaning |
| --- | --- |
| 0 | The command is done. |
| 2 | The input was bad. |
| 3 | A gate or a verification refused, and the registry is unchanged. |
| 1 | Anything else went wrong. |"""
_COMMON = "## Every robot's tables"
_SIGNS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
_SECTION = re.compile(r"(Args|Attributes|Returns|Raises):\n(.*)", re.DOTALL)


def prose(docstring: str) -> str:
    """A docstring as Markdown. Its sections of `name: meaning` become lists."""
    paragraphs = []
    for paragraph in docstring.split("\n\n"):
        if section := _SECTION.fullmatch(paragraph):
            title, body = section.groups()
            if title == "Returns":
                paragraph = f"**Returns:** {' '.join(body.split())}"
            else:
                entries = (" ".join(each.split()) for each in re.split(r"\n(?= {4}\S)", body))
                items = (re.sub(r"^([^:]+):", r"- `\1`:", entry) for entry in entries)
                paragraph = "\n".join([f"**{title}:**\n", *items])
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def _parameters(function: Any) -> str:
    """Without annotations, whose text differs between versions of Python."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return str(inspect.Signature(bare))


def _members(kind: type) -> Iterator[str]:
    """The public methods and properties that the class itself defines and describes."""
    for name, member in vars(kind).items():
        if name.startswith("_") and name != "__call__":
            continue
        if isinstance(member, property | cached_property):
            call = ""
        elif inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            call = _parameters(getattr(kind, name))
        else:
            continue
        required = " (required)" if getattr(member, "__isabstractmethod__", False) else ""
        if docstring := inspect.cleandoc(getattr(kind, name).__doc__ or ""):
            yield f"#### `{kind.__name__}.{name}{call}`{required}\n\n{prose(docstring)}"


def _entry(name: str, value: Any) -> Iterator[str]:
    yield f"### zdp.{name}"
    if inspect.isfunction(value) or dataclasses.is_dataclass(value):
        yield f"```text\nzdp.{name}{_parameters(value)}\n```"
    yield prose(inspect.getdoc(value) or "")
    if inspect.isclass(value):
        yield from _members(value)


def api_page() -> str:
    """Every name in `zdp.__all__`, the functions first."""
    parts = ["# Python reference", _GENERATED, prose(inspect.getdoc(zdp) or "")]
    named = {name: getattr(zdp, name) for name in zdp.__all__}
    for title, belongs in (("Functions", inspect.isfunction), ("Classes", inspect.isclass)):
        parts.append(f"## {title}")
        for name, value in named.items():
            if belongs(value):
                parts += _entry(name, value)
    return "\n\n".join(parts) + "\n"


def commands(command: Any = None, name: str = "zdp") -> Iterator[tuple[str, Any]]:
    """Each command and group of commands, with the words that start it."""
    command = command or typer.main.get_command(_build_app())
    yield name, command
    for word, child in getattr(command, "commands", {}).items():
        yield from commands(child, f"{name} {word}")


def _row(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        words = parameter.metavar or parameter.name.upper()
    else:
        flags = ", ".join([*parameter.opts, *parameter.secondary_opts])
        words = f"{flags} {parameter.metavar or ''}".strip()
    default = parameter.default
    shown = "" if default is None or default is False or default == math.inf else f"`{default}`"
    return f"| `{words}` | {shown} | {parameter.help} |"


def commands_page() -> str:
    """The help of every command."""
    parts = [_COMMANDS_HEAD]
    for name, command in commands():
        if command.params:
            head = "| Argument | Default | Meaning |\n| --- | --- | --- |"
            parts += [f"## {name}", command.help, "\n".join([head, *map(_row, command.params)])]
    return "\n\n".join(parts) + "\n"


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


def meaning(config: Section, key: str) -> str:
    """The docstring below the field of this dotted key, in its table's class or in a base."""
    *tables, name = key.split(".")
    for kind in type(reduce(getattr, tables, config)).__mro__[:-2]:
        (source,) = ast.parse(inspect.getsource(kind)).body
        for pair in pairwise(source.body):
            match pair:
                case ast.AnnAssign(target=ast.Name(id=found)), ast.Expr(value=ast.Constant(text)):
                    if found == name:
                        return " ".join(text.split())
    raise LookupError(f"the config key {key} has no docstring")


def key_tables(config: BaseConfig, beside: BaseConfig | None = None) -> Iterator[str]:
    """Each key with its default, limits and meaning. Those that `beside` has alike are left out."""
    values, known = flattened(config.as_tables()), flattened(beside.as_tables() if beside else {})
    tables: dict[str, list[str]] = {}
    for key, field in every_key(type(config)):
        table, _, name = key.rpartition(".")
        value = values.get(key, field.default)
        if table and not isinstance(value, Section) and (key not in known or known[key] != value):
            cells = f"`{name}`", f"`{json.dumps(value)}`", _allowed(field), meaning(config, key)
            tables.setdefault(table, []).append(f"| {' | '.join(map(str, cells))} |")
    head = "| Key | Default | Allowed | Meaning |\n| --- | --- | --- | --- |"
    return ("\n".join([f"### [{table}]\n", head, *rows]) for table, rows in tables.items())


def configuration_page() -> str:
    """The page's own introduction, and then the schema's tables."""
    introduction = re.split(rf"{_COMMON}|### \[", (DOCS / "configuration.md").read_text())[0]
    common, own = BaseConfig(), "Its own keys, and those above to which it gives other defaults."
    parts = [introduction + _COMMON, *key_tables(common)]
    for whose, preset in ("ARCHER", "archer"), ("RABBIT", "rabbit"), ("A humanoid", "humanoid"):
        parts += [f"## {whose}'s tables", own, *key_tables(load_config(preset), common)]
    return "\n\n".join(parts) + "\n"


PAGES = {"api.md": api_page, "commands.md": commands_page, "configuration.md": configuration_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        (DOCS / file).write_text(page())
