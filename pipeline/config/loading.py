"""From a preset or a TOML file, with `--set` on top, to a checked config."""

import difflib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pipeline.config.fitted import MujocoTwinGates
from pipeline.config.formats import (
    FORMAT_VERSION,
    PRESETS_KEY,
    migrated,
    migrations_of,
    preset_as_of,
    unused_keys,
)
from pipeline.config.gates import TwinGatesConfig
from pipeline.config.messages import every_key, explain
from pipeline.config.robots import ROBOTS_FOLDER, robot_class, robot_name, trained_for
from pipeline.config.schema import HOPPER, BaseConfig
from pipeline.config.tables import Section, flattened, merged, nested, without
from pipeline.progress import note
from robot.errors import BadInputError
from robot.limits import TOML_DEPTH
from robot.text import parse_toml, read_toml

DEFAULT_PRESET = "archer"
# In these formats, a preset also held for other systems than its own.
_PRESETS_FOR_ALL = (1, 2, 3)
_PRESETS = {path.stem: path for path in ROBOTS_FOLDER.glob("*/presets/*.toml")}
_FORMAT_6_TABLES = migrations_of(None)["under_default_tables"]
_FORMAT_6 = flattened(_FORMAT_6_TABLES)
# `Robot.default_tables`, unless a subclass replaces it: the schema's own values of those keys.
NEUTRAL_TABLES = without(
    BaseConfig().as_tables(),
    ["cluster", "gates.twin", *flattened(BaseConfig().as_tables()).keys() - _FORMAT_6.keys()],
)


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
    asked = _overridden(own, overrides)
    if preset is None:
        base, own = {}, migrated(own, presets_of_format)
    else:
        base = _preset(preset, presets_of_format)
    versions = presets_of_format, asked.get("format_version")
    if _names_another_system(asked, base) and not any(v in _PRESETS_FOR_ALL for v in versions):
        base = {}
    tables = _overridden(merged(base, own), overrides)
    if presets_of_format == FORMAT_VERSION:  # an earlier run's command has to resume it
        _refuse_unused(overrides, tables)
        if "format_version" not in own and (unused := unused_keys(own, robot_name(tables))):
            note(f"warning: {source} sets {_without_effect(unused, tables)}")
    return _checked(tables, source)


def config_from_dict(
    tables: dict[str, Any], overrides: Sequence[str] = (), name: str = "the config"
) -> Any:
    """Check tables as TOML or a manifest holds them, with `key=value`s on top."""
    tables = _overridden(tables, overrides)
    _refuse_unused(overrides, tables)
    return _checked(tables, name)


def _checked(tables: dict[str, Any], name: str) -> Any:
    version = tables.get("format_version", FORMAT_VERSION)
    if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
        raise BadInputError(
            f"{name} has format_version {version!r}, and this zdp reads 1 to {FORMAT_VERSION}"
        )
    robot = robot_class(robot_name(tables))
    schema = robot.config_class
    extra = ["format_version", PRESETS_KEY, *({"robot"} - schema.model_fields.keys())]
    earlier = _own_twin_gates_up_to_7(schema) if version <= 7 and ":" in robot_name(tables) else {}
    tables = without(merged(merged(earlier, _defaults_of(robot)), migrated(tables, version)), extra)
    try:
        # Strict JSON takes 2 for 2.0 and a list for a tuple, but not "2" or true for a number.
        return schema.model_validate_json(json.dumps(tables, default=str), strict=True)
    except ValidationError as error:
        raise BadInputError(f"{name} cannot be used:\n{explain(error, schema)}") from error


def _defaults_of(robot: Any) -> dict[str, Any]:
    """What its config class sets in its tables. Pydantic forgets that once one key is given."""
    own = {
        name: field.default.model_dump(mode="json", exclude_unset=True)
        for name, field in robot.config_class.model_fields.items()
        if isinstance(field.default, Section)
    }
    if robot.default_tables is NEUTRAL_TABLES:
        return own
    neutral, fields = dict(every_key(BaseConfig)), every_key(robot.config_class)
    redefined = [k for k, field in fields if k in _FORMAT_6 and field.default != neutral[k].default]
    return merged(merged(without(_FORMAT_6_TABLES, redefined), own), robot.default_tables)


def _own_twin_gates_up_to_7(schema: type[BaseConfig]) -> dict[str, Any]:
    """The defaults that a user's robot then took from zdp, and not from its own classes."""
    own = schema.model_fields["gates"].default.twin
    kind, ours = (
        ("mujoco", MujocoTwinGates)
        if isinstance(own, MujocoTwinGates)
        else ("any", TwinGatesConfig)
    )
    then = migrations_of(None)["own_twin_up_to_7"][kind]
    inherited = {key: then[key] for key in then if getattr(own, key) == getattr(ours(), key)}
    return {"gates": {"twin": inherited}}


def _refuse_unused(overrides: Sequence[str], tables: dict[str, Any]) -> None:
    if unused := unused_keys(_overridden({}, overrides), robot_name(tables)):
        raise BadInputError(f"cannot set {_without_effect(unused, tables)}")


def _without_effect(keys: Sequence[str], tables: dict[str, Any]) -> str:
    return f"{', '.join(keys)}: that is for another robot, and not for {trained_for(tables)}"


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
    if key.count(".") > TOML_DEPTH:
        raise BadInputError(f"--set {key[:40]}... is nested more than {TOML_DEPTH} levels deep")
    try:
        (value,) = parse_toml(f"value = {text}", f"--set {key[:40]}").values()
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
