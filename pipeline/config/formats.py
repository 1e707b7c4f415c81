"""The config's format version, and what a config of an earlier format means today.

Adding a key, or changing a default or a preset, makes a new format. Its entries go in the
migrations.toml of the robot's folder, or in the one beside this file if they hold for every robot:

    [added_after.N]             Keys that format N lacked, with the values that keep its behaviour.
    [defaults_up_to.N]          Defaults that format N + 1 changed, as they were.
    [presets_up_to.N.PRESET]    Values of a preset that format N + 1 changed, as they were.
    unused = [...]              Keys and tables that stored configs hold, and that are ignored.

Stored configs then keep their meaning, and a run resumes under the presets that it was made with.
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from pipeline.config.robots import ROBOTS_FOLDER, robot_name
from pipeline.config.tables import differences, merged, without
from robot.errors import BadInputError
from robot.text import read_toml

FORMAT_VERSION = 9
# In a run's config.toml: the format whose presets it was made with, if that is an earlier one.
PRESETS_KEY = "presets_of_format"
_FILE = "migrations.toml"


@cache
def migrations_of(robot: str | None) -> dict[str, Any]:
    """Those for every robot, with this one's own on top. A user's robot has none of its own."""
    own = {path.parent.name: path for path in ROBOTS_FOLDER.glob(f"*/{_FILE}")}.get(robot or "")
    return merged(read_toml(Path(__file__).with_name(_FILE)), read_toml(own) if own else {})


def refuse_newer(what: object, version: int, newest: int) -> None:
    """Raise BadInputError for a stored file that a later zdp wrote."""
    if version > newest:
        raise BadInputError(
            f"{what} has format {version}, and this zdp reads up to {newest}. Upgrade zdp."
        )


def migrated(tables: dict[str, Any], version: int) -> dict[str, Any]:
    """The tables of that format in today's format. Whatever they set stays as it is."""
    robot = robot_name(tables)
    for earlier in range(version, FORMAT_VERSION):
        for kind in ("added_after", "defaults_up_to"):
            tables = merged(_entry(robot, kind, earlier), tables)
    return without(tables, migrations_of(robot).get("unused", ()))


def unused_keys(tables: Mapping[str, Any], robot: str) -> list[str]:
    """Those of the tables' keys that `migrated` drops for this robot."""
    return list(differences(tables, without(tables, migrations_of(robot).get("unused", ()))))


def preset_as_of(tables: dict[str, Any], preset: str, version: int) -> dict[str, Any]:
    """Today's preset, changed back so that it means what it did in that format."""
    robot = robot_name(tables)
    for earlier in reversed(range(version, FORMAT_VERSION)):
        tables = merged(tables, _entry(robot, "added_after", earlier))
        tables = merged(tables, _entry(robot, "presets_up_to", earlier).get(preset, {}))
    return migrated(tables, version)


def _entry(robot: str, kind: str, version: int) -> dict[str, Any]:
    return migrations_of(robot).get(kind, {}).get(str(version), {})
