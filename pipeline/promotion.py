"""A run's weights become a bundle, face the gates, and are published if they pass."""

import hashlib
import tempfile
from dataclasses import dataclass, field
from typing import Any

from pipeline.advice import Advice
from pipeline.export import describe, export_policy, policy_identity
from pipeline.gates.advice import for_refusal
from pipeline.gates.proof import certificate_in
from pipeline.gates.run import run_gates
from pipeline.problem import Problem
from pipeline.registry import Registry, Release
from pipeline.registry.limits import Loosening, loosened
from pipeline.registry.permissions import NOTHING_UNUSUAL, Permissions
from pipeline.registry.versions import Behaviour
from pipeline.run_outputs import (
    BUNDLE_FOLDER,
    REPORT_FILE,
    check_replaceable,
    replace_bundle,
    write_record,
)
from pipeline.training import RunFolder
from pipeline.training.stopping import raise_if_stopped
from pipeline.twin.comparison import RunTasks
from pipeline.verdict import Gate, as_record, failed, read_record
from robot.bundle import Bundle, load_bundle, write_bundle
from robot.errors import RefusedError, ZdpError
from robot.policy import OnnxPolicy
from zdp_core import Weights

__all__ = ["BUNDLE_FOLDER", "REPORT_FILE", "Promotion", "channel_bundle", "export", "promote"]


@dataclass(frozen=True)
class Promotion:
    """What the gates said, the release if they all passed, and the limits that it loosened."""

    gates: list[Gate]
    release: Release | None
    loosened: list[Loosening] = field(default_factory=list)
    advice: list[Advice] = field(default_factory=list)


def channel_bundle(registry: Registry, channel: str) -> tuple[int | None, Bundle | None]:
    """The version that a channel points at, and its bundle."""
    release = registry.current(channel)
    if release is None:
        return None, None
    with tempfile.TemporaryDirectory(prefix="zdp-channel-") as folder:
        return release.version, registry.download(release.version, f"{folder}/bundle")


def export(run: RunFolder, problem: Problem, weights: Weights, step: int) -> None:
    """Write an ungated bundle, unless the run has gated this very policy already."""
    onnx = export_policy(problem, weights)
    check_replaceable(run.path, run.location, report=False)
    if not _gated_file(run, onnx):
        replace_bundle(run.path, _verified(onnx, describe(problem, weights, step)))


def promote(
    run: RunFolder,
    problem: Problem,
    weights: Weights,
    step: int,
    registry: Registry,
    channel: str,
    run_tasks: RunTasks,
    allowed: Permissions = NOTHING_UNUSUAL,
) -> Promotion:
    """Export, gate the exported bytes, and publish them. A refusal leaves the registry alone."""
    onnx = export_policy(problem, weights)
    onnx = _gated_file(run, onnx) or onnx
    policy, sha256 = OnnxPolicy(onnx), hashlib.sha256(onnx).hexdigest()
    manifest = describe(problem, weights, step)
    replaces, incumbent = channel_bundle(registry, channel)
    if not allowed.reinstate:
        behaviour = Behaviour(policy, sha256, manifest["controller"])
        registry.check_may_return(channel, behaviour, allowed.superseded)
    gates = run_gates(problem, policy, run_tasks, weights, incumbent, allowed.loosen_gates)
    looser = loosened(incumbent.manifest, manifest["config"]) if incumbent else []
    added: dict[str, Any] = {"loosened": looser}
    if (certificate := certificate_in(gates)) is not None:
        added["certificate"] = certificate.as_json()
    record = as_record(gates, sha256) | added

    check_replaceable(run.path, run.location)
    try:
        bundle = _verified(onnx, manifest | {"gates": record["gates"]} | added)
    except RefusedError:
        # A file that fails its own test pairs makes no bundle, and the gates have said why.
        if not failed(gates):
            raise
        bundle = None
    replace_bundle(run.path, bundle)
    write_record(run.path, record)
    if failed(gates):
        return Promotion(gates, None, advice=for_refusal(problem, policy, gates, run_tasks))

    run.upload()
    raise_if_stopped()
    release = registry.publish(
        run.path / BUNDLE_FOLDER,
        channel,
        replaces,
        reinstate=allowed.reinstate,
        loosen_gates=allowed.loosen_gates,
    )
    where = {"registry": registry.location, "channel": channel, "version": release.version}
    write_record(run.path, record | {"promoted": where})
    return Promotion(gates, release, looser)


def _gated_file(run: RunFolder, exported: bytes) -> bytes | None:
    """This policy as the run gated it before, perhaps from a zdp that wrote no metadata."""
    try:
        stored = load_bundle(run.path / BUNDLE_FOLDER).onnx
    except ZdpError:
        return None
    same = stored == exported or hashlib.sha256(stored).hexdigest() == policy_identity(exported)
    return stored if same and read_record(run.path) else None


def _verified(onnx: bytes, manifest: dict[str, Any]) -> Bundle:
    with tempfile.TemporaryDirectory(prefix="zdp-bundle-") as folder:
        return write_bundle(f"{folder}/bundle", onnx, manifest)
