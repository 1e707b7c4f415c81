"""From a preset or a TOML file, with `--set` on top, to a checked config."""

import difflib
import json
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pipeline.config.dotted_keys import merged, nested
from pipeline.config.formats import FORMAT_VERSION, PRESETS_KEY, migrated, preset_as_of
from pipeline.config.messages import explain
from pipeline.config.robots import ROBOTS_FOLDER, robot_class, robot_name
from pipeline.config.schema import HOPPER
from robot.errors import BadInputError
from robot.text import read_toml

DEFAULT_PRESET = "archer"
# In these formats, a preset also held for other systems than its own.
_PRESETS_FOR_ALL = (1, 2, 3)
_PRESETS = {path.stem: path for path in ROBOTS_FOLDER.glob("*/presets/*.toml")}


def preset_names() -> list[str]:
    """The names that stand in for a config file."""
    return sorted(_PRESETS)


def load_config(
    source: str | Path = DEFAULT_PRESET,
    overrides: Sequence[str] = (),
    presets_of_format: int = FORMAT_VERSION,
) -> Any:
    """A preset, or a file on top of the preset that its `preset` key names, then `key=value`s.

    The result is an instance of its robot's `config_class`. A preset is tuned for its own system,
    so it is left out of a config that names another.
    """
    source = str(source)
    own: dict[str, Any] = {}
    if source in preset_names():
        preset = source
    elif Path(source).is_file() or source.lower().endswith(".toml"):
        own = read_toml(source)
        if not own:
            raise BadInputError(
                f'{source} sets nothing. For the defaults, write preset = "archer".'
            )
        _anchor_paths(own, Path(source).parent)
        preset = own.pop("preset", None if "robot" in own else DEFAULT_PRESET)
    else:
        raise BadInputError(f"{source!r} is neither a config file nor a preset. {_choices(source)}")
    if preset is None:
        return config_from_dict(migrated(own, presets_of_format), overrides, source)
    base, asked = _preset(preset, presets_of_format), _overridden(own, overrides)
    versions = presets_of_format, asked.get("format_version")
    if _names_another_system(asked, base) and not any(v in _PRESETS_FOR_ALL for v in versions):
        base = {}
    return config_from_dict(merged(base, own), overrides, source)


def config_from_dict(
    tables: dict[str, Any], overrides: Sequence[str] = (), name: str = "the config"
) -> Any:
    """Check tables as TOML or a manifest holds them, with `key=value`s on top."""
    tables = {key: value for key, value in tables.items() if key != PRESETS_KEY}
    tables = _overridden(tables, overrides)
    version = tables.pop("format_version", FORMAT_VERSION)
    if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
        raise BadInputError(
            f"{name} has format_version {version!r}, and this zdp reads 1 to {FORMAT_VERSION}"
        )
    robot = robot_class(robot_name(tables))
    schema = robot.config_class
    if "robot" not in schema.model_fields:
        tables.pop("robot", None)
    tables = merged(robot.default_tables, migrated(tables, version))
    try:
        # Strict JSON takes 2 for 2.0 and a list for a tuple, but not "2" or true for a number.
        return schema.model_validate_json(json.dumps(tables, default=str), strict=True)
    except ValidationError as error:
        raise BadInputError(f"{name} cannot be used:\n{explain(error, schema)}") from error


def _overridden(tables: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    for override in overrides:
        tables = merged(tables, _parse_override(override))
    return tables


def _names_another_system(asked: dict[str, Any], preset: dict[str, Any]) -> bool:
    system = asked.get("system")
    source = system.get("source") if isinstance(system, dict) else None
    return source is not None and source != preset.get("system", {}).get("source", HOPPER)


def _choices(name: object) -> str:
    near = difflib.get_close_matches(str(name).lower(), preset_names(), 1)
    hint = f"Did you mean {near[0]}? " if near else ""
    return f"{hint}The presets are {', '.join(preset_names())}."


def _preset(name: object, version: int) -> dict[str, Any]:
    if name not in preset_names():
        raise BadInputError(f"there is no preset {name!r}. {_choices(name)}")
    return preset_as_of(read_toml(_PRESETS[str(name)]), str(name), version)


def _parse_override(override: str) -> dict[str, Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not key or not equals:
        raise BadInputError(f"--set takes key=value, such as train.steps=500, not {override!r}")
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except ValueError:  # a shell has taken the quotes off a string
        value = text
    return nested(key, value)


def _anchor_paths(tables: dict[str, Any], folder: Path) -> None:
    """A file that lies beside the config is meant. Any other path is from the current folder."""
    places = (tables.get("twin"), "mjcf"), (tables.get("system"), "source"), (tables, "robot")
    for section, key in places:
        if isinstance(section, dict) and isinstance(value := section.get(key), str):
            file = value if key == "mjcf" else value.rpartition(":")[0]
            if (folder / file).is_file():
                section[key] = str(folder / file) + value[len(file) :]
