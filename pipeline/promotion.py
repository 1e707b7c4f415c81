"""A run's weights become a bundle, face the gates, and are published if they pass."""

import hashlib
import json
import shutil
import tempfile
from dataclasses import dataclass
from typing import Any

from pipeline.export import describe, to_onnx
from pipeline.gates.run import run_gates
from pipeline.gates.twin import RunTasks
from pipeline.gates.verdict import GATES_FILE, Gate, as_record, failed, read_record
from pipeline.problem import Problem
from pipeline.registry import Registry, Release
from pipeline.storage import Store
from pipeline.training import RunFolder
from robot.bundle import Bundle, write_bundle
from robot.errors import RefusedError
from robot.policy import OnnxPolicy
from zdp_core import Weights

BUNDLE_FOLDER = "bundle"
REPORT_FILE = "report.html"


@dataclass(frozen=True)
class Promotion:
    """What the gates said, and the release if they all passed."""

    gates: list[Gate]
    release: Release | None


def channel_bundle(registry: Registry, channel: str) -> tuple[int | None, Bundle | None]:
    """The version that a channel points at, and its bundle."""
    release = registry.current(channel)
    if release is None:
        return None, None
    with tempfile.TemporaryDirectory(prefix="zdp-channel-") as folder:
        return release.version, registry.download(release.version, f"{folder}/bundle")


def export(run: RunFolder, problem: Problem, weights: Weights, step: int) -> None:
    """Write an ungated bundle, unless the run has gated this very policy already."""
    onnx = to_onnx(problem.system, problem.network, weights)
    record = read_record(run.path)
    if not record or record["policy_sha256"] != hashlib.sha256(onnx).hexdigest():
        _forget_earlier_policy(run)
        write_bundle(run.path / BUNDLE_FOLDER, onnx, describe(problem, weights, step))


def promote(
    run: RunFolder,
    problem: Problem,
    weights: Weights,
    step: int,
    registry: Registry,
    channel: str,
    run_tasks: RunTasks,
) -> Promotion:
    """Export, gate the exported bytes, and publish them. A refusal leaves the registry alone."""
    onnx = to_onnx(problem.system, problem.network, weights)
    replaces, incumbent = channel_bundle(registry, channel)
    gates = run_gates(problem, OnnxPolicy(onnx), run_tasks, weights, incumbent)
    record = as_record(gates, hashlib.sha256(onnx).hexdigest())

    _forget_earlier_policy(run)
    manifest = describe(problem, weights, step) | {"gates": record["gates"]}
    try:
        bundle = write_bundle(run.path / BUNDLE_FOLDER, onnx, manifest)
    except RefusedError:
        # A file that fails its own test pairs makes no bundle, and the gates have said why.
        if not failed(gates):
            raise
    _write_record(run, record)
    if failed(gates):
        return Promotion(gates, None)

    run.upload()
    release = registry.publish(bundle.folder, channel, replaces)
    where = {"registry": registry.location, "channel": channel, "version": release.version}
    _write_record(run, record | {"promoted": where})
    return Promotion(gates, release)


def _write_record(run: RunFolder, record: dict[str, Any]) -> None:
    Store(run.path).write(GATES_FILE, (json.dumps(record, indent=2) + "\n").encode())


def _forget_earlier_policy(run: RunFolder) -> None:
    """No verdict may outlive the bundle that it was about."""
    for name in (GATES_FILE, REPORT_FILE):
        (run.path / name).unlink(missing_ok=True)
    shutil.rmtree(run.path / BUNDLE_FOLDER, ignore_errors=True)
