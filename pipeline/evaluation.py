"""The gates on a run, a bundle or a bare file, with nothing written."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import cluster
from cluster.compile_cache import use_compile_cache
from pipeline import training
from pipeline.advice import Advice
from pipeline.config import config_from_dict
from pipeline.export import export_policy
from pipeline.gates.advice import for_foreign_file, for_refusal
from pipeline.gates.run import run_gates
from pipeline.onnx_file import is_foreign, policy_identity
from pipeline.problem import Problem, build_problem
from pipeline.promotion import BUNDLE_FOLDER, channel_bundle
from pipeline.registry import Registry
from pipeline.stored_policy import Policy, open_policy
from pipeline.stored_problem import problem_of_policy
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
    policy = OnnxPolicy(problem.policy_in(onnx))
    with ExitStack() as stack:
        # Gates that need no cluster do not start one.
        connect = cache(lambda: stack.enter_context(training.connected(address)))

        def run_tasks(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
            connect()
            return cluster.run_tasks(function, arguments)

        gates = run_gates(problem, policy, run_tasks, weights, incumbent)
        advice = (for_foreign_file if is_foreign(onnx) else for_refusal)(
            problem, policy, gates, run_tasks
        )
    return gates, hashlib.sha256(onnx).hexdigest(), advice


def _incumbent(registry: Registry, channel: str) -> Bundle | None:
    registry.release(channel)  # a misspelt registry or channel must not pass for an empty one
    return channel_bundle(registry, channel)[1]


def _open(
    location: str | Policy,
    source: str | None,
    overrides: Sequence[str],
    rival: dict[str, Any] | None,
) -> tuple[Problem, bytes, Weights | None]:
    path = Path(os.path.expanduser(location))
    if isinstance(location, Policy) or path.is_file() or (path / MANIFEST_FILE).exists():
        stored = location if isinstance(location, Policy) else open_policy(location)
        return problem_of_policy(stored, source, overrides, rival), stored.onnx, None
    if "://" not in location and not path.exists():
        raise BadInputError(f"there is no run, bundle or file at {location}")

    with training.RunFolder.read_only(location) as run:
        own = problem_of_run(run, rival)
        weights, _ = training.load_checkpoint(run, own.network)
        onnx = _file_of_run(run, export_policy(own, weights))
    if not source and not overrides:
        return own, onnx, weights
    # The comparison with JAX holds only for the network and regions that were trained.
    stored = Policy(location, onnx, {"config": own.config.model_dump(mode="json")})
    return problem_of_policy(stored, source, overrides, rival), onnx, None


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
