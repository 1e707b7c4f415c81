"""Finding the run that a `zdp train` command means, and its config, even under earlier presets."""

import hashlib
import json
import os
import shlex
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.config import BaseConfig, config_from_dict, load_config
from pipeline.config.formats import FORMAT_VERSION, PRESETS_KEY, added_since
from pipeline.config.loading import DEFAULT_PRESET
from pipeline.onnx_file import policy_identity
from pipeline.progress import note
from pipeline.robots import robot_of
from pipeline.runs.config import CONFIG, FREE_ON_RESUME
from pipeline.runs.folder import RunFolder
from pipeline.runs.policy import Policy, open_policy
from pipeline.storage import Store
from robot.errors import BadInputError
from robot.text import read_toml

# The weights do not depend on these, so a run may be resumed or promoted with others.
FREE_KEYS = (*FREE_ON_RESUME, "gates", "twin.learn_trim")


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
        return mark | self.config.model_dump(mode="json")


def plan_run(
    source: str, overrides: Sequence[str], run_dir: str | None, workers: int | None = None
) -> RunPlan:
    """Read the command as it was read when its run was made. A new run gets today's presets."""
    overrides = [*overrides, *([f"cluster.workers={workers}"] if workers else [])]
    if run_dir is None:
        for version in range(FORMAT_VERSION, 0, -1):
            try:
                config = load_config(source, overrides, version)
            except BadInputError:  # then it made no run in that format
                continue
            location = default_run_dir(source, config, version)
            if _presets_of(location) == version:
                return RunPlan(location, config, version)
        run_dir = default_run_dir(source, load_config(source, overrides))
    version = _presets_of(run_dir) or FORMAT_VERSION
    return RunPlan(run_dir, load_config(source, overrides, version), version)


def default_run_dir(source: str, config: BaseConfig, version: int = FORMAT_VERSION) -> str:
    """The folder that this format gave the config. Another config gets another folder."""
    tables = _naming(config.model_dump(mode="json"), added_since(version))
    digest = hashlib.sha256(json.dumps(tables, sort_keys=True).encode()).hexdigest()
    return str(Path("runs") / f"{Path(source).stem}-{digest[:8]}")


def _naming(table: dict[str, Any], implied: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Without the free keys, and the later keys as long as they have their `implied` values."""
    kept = {}
    for name, value in table.items():
        key = prefix + name
        if key in FREE_KEYS or (key in implied and implied[key] == value):
            continue
        if not isinstance(value, dict) or not value:
            kept[name] = value
        elif inner := _naming(value, implied, f"{key}."):
            kept[name] = inner
    return kept


def _presets_of(location: str) -> int | None:
    """None if there is no run that this zdp reads. Opening the folder will say why."""
    try:
        with tempfile.TemporaryDirectory(prefix="zdp-config-") as folder:
            Path(folder, CONFIG).write_bytes(Store(location).read(CONFIG))
            stored = read_toml(Path(folder, CONFIG))
    except (FileNotFoundError, BadInputError):
        return None
    version = stored.get(PRESETS_KEY, stored.get("format_version"))
    return version if type(version) is int and 1 <= version <= FORMAT_VERSION else None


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
    return RunPlan(run_dir or default_run_dir(source or "retrained", config), config, start=start)


def _check_same_network(start: Policy, config: BaseConfig) -> None:
    had, has = start.manifest["config"]["policy"], config.policy.model_dump(mode="json")
    if wrong := [key for key in ("hidden", "activation") if had[key] != has[key]]:
        flags = shlex.join(w for k in wrong for w in ("--set", f"policy.{k}={json.dumps(had[k])}"))
        raise BadInputError(f"{start.location} has another network. To start from it, add {flags}")
