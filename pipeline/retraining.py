"""`zdp train --from`: the run to start from, and the new run's config."""

import json
import os
import shlex
from collections.abc import Sequence
from pathlib import Path

from pipeline.config import BaseConfig, config_from_dict, load_config
from pipeline.config.loading import DEFAULT_PRESET
from pipeline.onnx_file import policy_identity
from pipeline.resuming import RunPlan, default_run_dir, plan_run
from pipeline.robots import robot_of
from pipeline.storage import Store
from pipeline.stored_policy import Policy, open_policy
from pipeline.training.progress import note
from pipeline.training.run_folder import RunFolder
from robot.errors import BadInputError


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
