"""Finding the run that a `zdp train` command means, and its config, even under earlier presets."""

import hashlib
import json
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from glob import escape
from pathlib import Path
from typing import Any

from pipeline.config import BaseConfig, load_config
from pipeline.config.formats import FORMAT_VERSION, PRESETS_KEY
from pipeline.config.loading import preset_names
from pipeline.config.robots import trained_for
from pipeline.config.tables import differences, without
from pipeline.runs.config import CONFIG, FREE_ON_RESUME, read_config
from pipeline.runs.origin import Origin
from pipeline.runs.policy import Policy
from pipeline.storage import Store
from robot.errors import BadInputError
from robot.text import read_toml

# The weights do not depend on these, so a run may be resumed or promoted with others.
FREE_KEYS = (*FREE_ON_RESUME, "gates", "twin.learn_trim")
RUNS = Path("runs")


@dataclass(frozen=True)
class RunPlan:
    """Where to train, with which config, and which format's presets went into that config.

    A retraining also has the policy that it starts from, and the record of where that came from.
    """

    location: str
    config: BaseConfig
    presets_of_format: int = FORMAT_VERSION
    start: Policy | None = None
    origin: Origin | None = None

    def tables(self) -> dict[str, Any]:
        """What the run's config.toml is to hold."""
        earlier = self.presets_of_format < FORMAT_VERSION
        mark = {PRESETS_KEY: self.presets_of_format} if earlier else {}
        return mark | self.config.as_tables()


def plan_run(
    source: str, overrides: Sequence[str], run_dir: str | None, workers: int | None = None
) -> RunPlan:
    """Read the command as it was read when its run was made. A new run gets today's presets."""
    overrides = [*overrides, *([f"cluster.workers={workers}"] if workers else [])]
    config_in = cache(partial(load_config, source, overrides))
    if run_dir is None:
        return plan_by_default(source, config_in)
    version, _ = _stored_in(run_dir) or (FORMAT_VERSION, {})
    return RunPlan(run_dir, config_in(version), version)


def plan_by_default(source: str, config_in: Callable[[int], BaseConfig]) -> RunPlan:
    """The run under runs/ that this command made, in whichever format, or else a new one."""
    names = {Path(source).stem}
    with suppress(BadInputError):  # an earlier format may have taken what today's refuses
        names.add(_name_of(source, config_in(FORMAT_VERSION)))
    folders = [path for name in names for path in RUNS.glob(f"{escape(name)}-{8 * '[0-9a-f]'}")]
    found = [(*stored, str(path)) for path in sorted(folders) if (stored := _stored_in(str(path)))]
    for version, tables, location in sorted(found, key=lambda each: -each[0]):
        with suppress(BadInputError):  # then this command made no run in that format
            config = config_in(version)
            if not differences(_decisive(tables), _decisive(config.as_tables())):
                return RunPlan(location, config, version)
    config = config_in(FORMAT_VERSION)
    return RunPlan(default_run_dir(source, config), config)


def default_run_dir(source: str, config: BaseConfig) -> str:
    """The folder of a new run. Another config gets another folder."""
    tables = json.dumps(_decisive(config.as_tables()), sort_keys=True)
    digest = hashlib.sha256(tables.encode()).hexdigest()
    return str(RUNS / f"{_name_of(source, config)}-{digest[:8]}")


def _name_of(source: str, config: BaseConfig) -> str:
    """The file or the preset, unless `--set` has replaced the preset's robot or system."""
    own = trained_for(config.as_tables())
    if source in preset_names() and own != trained_for(load_config(source).as_tables()):
        return own.rpartition(":")[2].lower()
    return Path(source).stem


def _decisive(tables: dict[str, Any]) -> dict[str, Any]:
    return without(tables, (*FREE_KEYS, PRESETS_KEY, "format_version"))


def _stored_in(location: str) -> tuple[int, dict[str, Any]] | None:
    """The format whose presets the run was made with, and its config in today's format.

    None if there is no run that this zdp reads. Opening the folder will say why.
    """
    try:
        with tempfile.TemporaryDirectory(prefix="zdp-config-") as folder:
            Path(folder, CONFIG).write_bytes(Store(location).read(CONFIG))
            stored, tables = read_toml(Path(folder, CONFIG)), read_config(Path(folder), location)
    except (FileNotFoundError, BadInputError):
        return None
    version = stored.get(PRESETS_KEY, stored["format_version"])
    return (version, tables) if type(version) is int and 1 <= version <= FORMAT_VERSION else None


def holds_run_of(location: str, config: BaseConfig) -> bool:
    """Whether a run is there that this config would resume."""
    stored = _stored_in(location)
    return bool(stored and not differences(_decisive(stored[1]), _decisive(config.as_tables())))
