"""Planning `zdp train --from`: the parent's policy and config, and what the logs change."""

import hashlib
import json
import os
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.config import BaseConfig, config_from_dict, load_config
from pipeline.config.formats import FORMAT_VERSION
from pipeline.config.loading import DEFAULT_PRESET
from pipeline.onnx_file import policy_identity
from pipeline.progress import note
from pipeline.robots import robot_of
from pipeline.runs import origin as origins
from pipeline.runs.changes import model_tables
from pipeline.runs.folder import RunFolder
from pipeline.runs.origin import Log, Origin, Parent
from pipeline.runs.planning import RUNS, RunPlan, holds_run_of, plan_by_default, plan_run
from pipeline.runs.policy import Policy, open_policy
from pipeline.storage import Store
from pipeline.twin.calibration import CALIBRATION_FILE
from robot.errors import BadInputError, ZdpError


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
    if run_dir is not None and (location := Store(run_dir).location) == Store(from_run).location:
        raise BadInputError(f"--from and --run-dir are both {location}: the new run needs its own")
    changes = [*overrides, *([f"cluster.workers={workers}"] if workers else [])]
    paths = [Path(os.path.expanduser(log)) for log in logs]
    command = _Retraining(source, changes, run_dir, from_run, paths)
    return command.resumed() or command.new()


@dataclass(frozen=True)
class _Retraining:
    """The arguments of one command."""

    source: str | None
    overrides: list[str]
    run_dir: str | None
    from_run: str
    logs: list[Path]

    def new(self) -> RunPlan:
        with RunFolder.read_only(self.from_run) as earlier:
            tables, location = (
                {"format_version": FORMAT_VERSION, **earlier.config},
                earlier.location,
            )
            kept = earlier.path / CALIBRATION_FILE
            calibration = _json_in(kept) if kept.exists() else None
        start = open_policy(location)
        asked = config = self._config(start, tables)
        if model_tables(config.as_tables()) != model_tables(tables):
            calibration = None
        twin_fit = None
        if self.logs:
            fit = robot_of(config).retrained_on_logs(self.logs, note)
            config, calibration, twin_fit = fit.config, fit.record or None, fit.twin_fit
            for text in filter(None, [fit.text, *fit.notes]):
                note(text)
        origin = Origin(
            parent=Parent(
                location=location, policy_sha256=_sha256(start), step=start.manifest["step"]
            ),
            logs=tuple(map(Log.at, self.logs)),
            twin_fit=twin_fit,
            parent_config=tables,
            fitted=origins.fitted_keys(asked.as_tables(), config.as_tables()),
            calibration=calibration,
        )
        run_dir = (
            self.run_dir or plan_by_default(self.source or "retrained", lambda _: config).location
        )
        return RunPlan(run_dir, config, start=start, origin=origin)

    def resumed(self) -> RunPlan | None:
        """The run that this command has made already, from that run's own record."""
        if self.run_dir is not None:
            return self._resumed_in(self.run_dir)
        for record in sorted(RUNS.glob(f"*-{8 * '[0-9a-f]'}/{origins.RECORD}")):
            with suppress(ZdpError):  # some other command's run
                if plan := self._resumed_in(str(record.parents[1])):
                    return plan
        return None

    def _resumed_in(self, location: str) -> RunPlan | None:
        origin = origins.read_origin(location)
        if not (origin and self._names(origin.parent) and origin.has_logs(self.logs)):
            return None
        start = origins.parents_policy(location, origin)
        asked = self._config(start, origin.parent_config)
        config = config_from_dict(origin.refitted(asked.as_tables()))
        if not holds_run_of(location, config):
            return None
        sha256, place = origin.parent.policy_sha256, origin.parent.location
        note(f"{location} began from the policy {sha256[:12]} of {place}, and has its own copy")
        return RunPlan(location, config, start=start, origin=origin)

    def _names(self, parent: Parent) -> bool:
        """Whether `from_run` has that policy, or else is where the parent was.

        A parent that has another policy by now starts a new run, unless the command names its run.
        """
        in_place = Store(self.from_run).location == parent.location
        try:
            now = _sha256(open_policy(self.from_run))
        except ZdpError:
            return in_place
        return now == parent.policy_sha256 or (in_place and self.run_dir is not None)

    def _config(self, start: Policy, parents: dict[str, Any]) -> BaseConfig:
        changes = [*self.overrides, f'train.start_sha256="{policy_identity(start.onnx)}"']
        if self.source is not None:
            config = load_config(self.source, changes)
        else:
            config = config_from_dict(parents, changes, f"the config of {start.location}")
        _check_same_network(start, config)
        return config


def _sha256(policy: Policy) -> str:
    return hashlib.sha256(policy.onnx).hexdigest()


def _json_in(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise BadInputError(f"cannot read {path}: {error}") from error


def _check_same_network(start: Policy, config: BaseConfig) -> None:
    had, has = start.manifest["config"]["policy"], config.policy.model_dump(mode="json")
    if wrong := [key for key in ("hidden", "activation") if had[key] != has[key]]:
        flags = shlex.join(w for k in wrong for w in ("--set", f"policy.{k}={json.dumps(had[k])}"))
        raise BadInputError(f"{start.location} has another network. To start from it, add {flags}")
