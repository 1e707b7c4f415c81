"""Finding a config's robot by name: a folder of `pipeline/robots/`, or a class of the user's."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pipeline.config.schema import HOPPER
from robot.errors import BadInputError

ROBOTS_FOLDER = Path(__file__).parents[1] / "robots"


def robot_name(tables: Mapping[str, Any]) -> str:
    """The key `robot`. A config without one says in `system.source` whether it is ARCHER's."""
    if "robot" in tables:
        return str(tables["robot"])
    system = tables.get("system")
    source = system.get("source", HOPPER) if isinstance(system, Mapping) else HOPPER
    return "archer" if source == HOPPER else "plain"


def trained_for(tables: Mapping[str, Any]) -> str:
    """The robot's name, or the source of a system that stands on its own."""
    name = robot_name(tables)
    return str(tables.get("system", {}).get("source", name)) if name == "plain" else name


def robot_class(name: str) -> Any:
    """A subclass of `pipeline.robots.Robot`. A folder gives it as `ROBOT` in its robot.py."""
    if ":" in name:
        from pipeline.config.user_code import import_class  # which imports JAX and Ray

        try:
            return import_class(name, "Robot")
        except BadInputError as error:
            raise BadInputError(f"the robot {name} cannot be used: {error}") from error
    known = sorted(path.parent.name for path in ROBOTS_FOLDER.glob("*/robot.py"))
    if name not in known:
        raise BadInputError(
            f'there is no robot {name!r}. Give {", ".join(known)}, or your own as "file.py:Class".'
        )
    return importlib.import_module(f"pipeline.robots.{name}.robot").ROBOT
