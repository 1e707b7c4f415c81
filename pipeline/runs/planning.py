"""Finding the run that a `zdp train` command means, and its config, even under earlier presets."""

import hashlib
import json
import os
import shlex
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from glob import escape
from pathlib import Path
from typing import Any

from pipeline.config import BaseConfig, config_from_dict, load_config
from pipeline.config.formats import FORMAT_VERSION, PRESETS_KEY
from pipeline.config.loading import DEFAULT_PRESET, preset_names
from pipeline.config.robots import trained_for
from pipeline.config.tables import differences, without
from pipeline.onnx_file import policy_identity
from pipeline.progress import note
from pipeline.robots import robot_of
from pipeline.runs.config import CONFIG, FREE_ON_RESUME, read_config
from pipeline.runs.folder import RunFolder
from pipeline.runs.policy import Policy, open_policy
from pipeline.storage import Store
from robot.errors import BadInputError
from robot.text import read_toml

# The weights do not depend on these, so a run may be resumed or promoted with others.
FREE_KEYS = (*FREE_ON_RESUME, "gates", "twin.learn_trim")
_RUNS = Path("runs")


@dataclass(frozen=True)
class RunPlan:
    """Where to train, with which config, and which format's presets went into that config.

    `start` is the policy that it starts from, if any.
    """

    location: str
    config: BaseConfig
    presets_of_format: int = FORMAT_VERSION
    start: Policy | None = None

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
        return _plan_by_default(source, config_in)
    version, _ = _stored_in(run_dir) or (FORMAT_VERSION, {})
    return RunPlan(run_dir, config_in(version), version)


def _plan_by_default(source: str, config_in: Callable[[int], BaseConfig]) -> RunPlan:
    """The run under runs/ that this command made, in whichever format, or else a new one."""
    names = {Path(source).stem}
    with suppress(BadInputError):  # an earlier format may have taken what today's refuses
        names.add(_name_of(source, config_in(FORMAT_VERSION)))
    folders = [path for name in names for path in _RUNS.glob(f"{escape(name)}-{8 * '[0-9a-f]'}")]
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
    return str(_RUNS / f"{_name_of(source, config)}-{digest[:8]}")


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


def plan_training(
    source: str | None,
    overrides: Sequence[str],
    run_dir: str | None,
    workers: int | None = None,
    from_run: str | None = None,
    logs: Sequence[str] = (),
) -> RunPlan:
    """With no `source`, the config is that of `from_run`, or else the default one."""
    if from_run is None:
        if logs:
            raise BadInputError("--log needs --from. To train afresh on logs, use `zdp calibrate`.")
        return plan_run(DEFAULT_PRESET if source is None else source, overrides, run_dir, workers)

    with RunFolder.read_only(from_run) as earlier:
        tables, location = earlier.config, earlier.location
    start = open_policy(location)
    if run_dir is not None and Store(run_dir).location == location:
        raise BadInputError(f"--from and --run-dir are both {location}: the new run needs its own")
    changes = [*overrides, f'train.start_sha256="{policy_identity(start.onnx)}"']
    changes += [f"cluster.workers={workers}"] if workers else []
    if source is not None:
        config = load_config(source, changes)
    else:
        config = config_from_dict(tables, changes, f"the config of {location}")
    _check_same_network(start, config)
    if logs:
        config = robot_of(config).fitted_to_logs(
            [Path(os.path.expanduser(log)) for log in logs], note
        )
    run_dir = run_dir or _plan_by_default(source or "retrained", lambda _: config).location
    return RunPlan(run_dir, config, start=start)


def _check_same_network(start: Policy, config: BaseConfig) -> None:
    had, has = start.manifest["config"]["policy"], config.policy.model_dump(mode="json")
    if wrong := [key for key in ("hidden", "activation") if had[key] != has[key]]:
        flags = shlex.join(w for k in wrong for w in ("--set", f"policy.{k}={json.dumps(had[k])}"))
        raise BadInputError(f"{start.location} has another network. To start from it, add {flags}")
