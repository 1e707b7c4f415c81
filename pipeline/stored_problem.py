"""The problem that a stored policy is judged on: its own, or the one that a user names."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pipeline.config import config_from_dict, load_config
from pipeline.config.loading import DEFAULT_PRESET
from pipeline.problem import Problem, build_problem
from pipeline.proof.records import as_region
from pipeline.stored_policy import Policy


def problem_of_policy(
    policy: Policy,
    source: str | None,
    overrides: Sequence[str],
    incumbent: dict[str, Any] | None = None,
    run_path: Path | None = None,
) -> Problem:
    """The error that its run or its bundle measured is kept, unless the model may have changed."""
    own = policy.manifest.get("config")
    if source or not own:
        return build_problem(load_config(source or DEFAULT_PRESET, overrides), None, incumbent)
    config = config_from_dict(own, overrides, f"the config of {policy.location}")
    problem = build_problem(config, None, incumbent)
    if not all(each.strip().startswith("gates.") for each in overrides):
        return problem
    if run_path:
        return replace(problem, model_error=problem.robot.model_error(run_path))
    measured = (policy.manifest.get("certificate") or {}).get("measured_error")
    return replace(problem, model_error=as_region(measured)) if measured else problem
