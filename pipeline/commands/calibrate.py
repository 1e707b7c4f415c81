"""Fitting a robot's model anew, and writing the config that trains on it."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from pipeline.config import BaseConfig, config_from_dict, load_config
from pipeline.config.formats import FORMAT_VERSION
from pipeline.robots import robot_of
from pipeline.robots.interface import Recalibration
from pipeline.robots.problem import build_problem
from pipeline.storage.store import Store, check_folder_of
from robot.errors import BadInputError

_HEADER = """\
# Written by `zdp calibrate`. Keys that are left out have the robot's defaults.
# The fitted model stays as it is here. If the twin changes, calibrate again.

"""


def calibrate(
    source: str,
    overrides: Sequence[str],
    logs: Sequence[Path],
    output: Path,
    force: bool,
    say: Callable[[str], None],
) -> Recalibration:
    """Fit to the logs, or with none to the twin. Only `force` replaces an existing file."""
    _check_can_write(output, force)
    found = robot_of(load_config(source, overrides)).recalibrated(logs, say)
    notes = list(found.notes)
    try:
        build_problem(found.config)
    except BadInputError as error:
        notes.append(f"Edit the config before training: {error}")
    store, text = Store(output.absolute().parent), config_file(found.config, output.parent)
    try:
        (store.write if force else store.create)(output.name, text)
    except FileExistsError:
        raise _taken(output) from None
    return found._replace(notes=notes)


def config_file(config: BaseConfig, folder: Path) -> bytes:
    """TOML that gives this config when it is loaded from a file in that folder."""

    def from_folder(file: str) -> str:
        relative = os.path.relpath(Path(file).resolve(), folder.resolve())
        return file if os.path.isabs(file) else relative

    tables = config.as_tables()
    named = {key: value for key, value in tables.items() if key == "robot"}
    try:
        defaults = config_from_dict(named).as_tables()
    except BadInputError:  # some key has no default
        defaults = {}
    changed = named | _changes(tables, defaults)
    file, _, name = changed.get("robot", "").rpartition(":")
    if file.lower().endswith(".py"):
        changed["robot"] = f"{from_folder(file)}:{name}"
    if mjcf := changed.get("twin", {}).get("mjcf"):
        changed["twin"]["mjcf"] = from_folder(mjcf)
    return (_HEADER + tomli_w.dumps({"format_version": FORMAT_VERSION, **changed})).encode()


def _changes(tables: dict[str, Any], base: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _changes(value, base.get(key, {})) if isinstance(value, dict) else value
        for key, value in tables.items()
        if value != base.get(key)
    }


def _check_can_write(output: Path, force: bool) -> None:
    if output.suffix.lower() != ".toml" or output.is_dir():
        raise BadInputError(f"--output must be a file name that ends in .toml, not {output}")
    if os.path.lexists(output) and not force:
        raise _taken(output)
    check_folder_of(output)


def _taken(output: Path) -> BadInputError:
    return BadInputError(f"{output} exists. Give another --output, or replace it with --force.")
