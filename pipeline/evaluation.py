"""The gates on a run, a bundle or a bare file, with nothing written."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import cluster
from cluster.compile_cache import use_compile_cache
from pipeline import training
from pipeline.advice import Advice
from pipeline.config import BaseConfig, config_from_dict, load_config
from pipeline.config.loading import DEFAULT_PRESET
from pipeline.export import export_policy
from pipeline.gates.advice import for_refusal
from pipeline.gates.run import run_gates
from pipeline.onnx_file import policy_identity
from pipeline.problem import Problem, build_problem
from pipeline.promotion import BUNDLE_FOLDER, channel_bundle
from pipeline.registry import Registry
from pipeline.stored_policy import Policy, open_policy
from pipeline.verdict import Gate
from robot.bundle import MANIFEST_FILE, Bundle, load_bundle
from robot.errors import BadInputError, ZdpError
from robot.policy import OnnxPolicy
from zdp_core import Weights


def evaluate_policy(
    location: str | Policy,
    source: str | None,
    overrides: Sequence[str],
    registry: str | None,
    channel: str,
    address: str | None,
) -> tuple[list[Gate], str, list[Advice]]:
    """The gates, the hash of their file, and advice. `source` replaces its config."""
    use_compile_cache()
    incumbent = _incumbent(Registry(registry), channel) if registry else None
    problem, onnx, weights = _open(
        location, source, overrides, incumbent.manifest if incumbent else None
    )

    def run_tasks(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
        with training.connected(address):
            return cluster.run_tasks(function, arguments)

    policy = OnnxPolicy(onnx)
    gates = run_gates(problem, policy, run_tasks, weights, incumbent)
    return gates, hashlib.sha256(onnx).hexdigest(), for_refusal(problem, policy, gates, run_tasks)


def _incumbent(registry: Registry, channel: str) -> Bundle | None:
    registry.release(channel)  # a misspelt registry or channel must not pass for an empty one
    return channel_bundle(registry, channel)[1]


def _open(
    location: str | Policy,
    source: str | None,
    overrides: Sequence[str],
    rival: dict[str, Any] | None,
) -> tuple[Problem, bytes, Weights | None]:
    def config_for(own: dict[str, Any] | None) -> BaseConfig:
        if own and not source:
            return config_from_dict(own, overrides, f"the config of {os.fspath(location)}")
        return load_config(source or DEFAULT_PRESET, overrides)

    path = Path(os.path.expanduser(location))
    if isinstance(location, Policy) or path.is_file() or (path / MANIFEST_FILE).exists():
        stored = location if isinstance(location, Policy) else open_policy(location)
        return (
            build_problem(config_for(stored.manifest.get("config")), None, rival),
            stored.onnx,
            None,
        )
    if "://" not in location and not path.exists():
        raise BadInputError(f"there is no run, bundle or file at {location}")

    with training.RunFolder.read_only(location) as run:
        own = problem_of_run(run, rival)
        weights, _ = training.load_checkpoint(run, own.network)
        onnx = _file_of_run(run, export_policy(own, weights))
    if not source and not overrides:
        return own, onnx, weights
    # The comparison with JAX holds only for the network and regions that were trained.
    return build_problem(config_for(own.config.model_dump(mode="json")), None, rival), onnx, None


def _file_of_run(run: training.RunFolder, exported: bytes) -> bytes:
    """The bundle's own file if it holds the same policy, since its metadata may be older."""
    with suppress(ZdpError):
        stored = load_bundle(run.path / BUNDLE_FOLDER).onnx
        if policy_identity(stored) == policy_identity(exported):
            return stored
    return exported


def problem_of_run(run: training.RunFolder, incumbent: dict[str, Any] | None = None) -> Problem:
    """What a run was trained on, by its own records. Writes nothing into the run."""
    config = config_from_dict(run.config, name=f"the config of {run.location}")
    with tempfile.TemporaryDirectory(prefix="zdp-run-") as copy:
        for record in run.path.glob("*.json"):
            shutil.copy(record, copy)
        return build_problem(config, Path(copy), incumbent)
