"""Promotion: a run's weights become a bundle, face the gates, and are published if they pass.

Whatever loads JAX is imported inside the functions, so that Ray can start meanwhile.
"""

from __future__ import annotations

import hashlib
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cluster
from cluster.compile_cache import use_compile_cache
from pipeline.commands.results import Run
from pipeline.config import BaseConfig, config_from_dict
from pipeline.config.robots import trained_for
from pipeline.gates import limits
from pipeline.gates.verdict import Gate, as_record, as_table, failed, read_record
from pipeline.onnx_file import policy_identity
from pipeline.progress import note, timed
from pipeline.registry import Registry
from pipeline.registry.versions import Behaviour
from pipeline.runs.config import check_same_run
from pipeline.runs.folder import RunFolder
from pipeline.runs.layout import check_outlives_job, is_temporary
from pipeline.runs.origin import parents_policy, read_origin
from pipeline.runs.outputs import BUNDLE_FOLDER, check_replaceable, replace_bundle, write_record
from pipeline.runs.planning import FREE_KEYS
from pipeline.runs.stopping import raise_if_stopped
from pipeline.training.workers import connected
from robot.bundle import Bundle, load_bundle, write_bundle
from robot.errors import BadInputError, RefusedError, ZdpError
from robot.policy import OnnxPolicy

if TYPE_CHECKING:
    from pipeline.robots.problem import Problem
    from zdp_core import Weights


@dataclass(frozen=True)
class Destination:
    """The channel to publish to, and what the command allows that is otherwise refused."""

    registry: Registry
    channel: str
    loosen_gates: bool = False  # ask less than the channel's version had to show
    reinstate: bool = False  # publish weights that a rollback withdrew
    superseded: bool = False  # go back to weights that the channel has moved on from
    publishes: bool = True  # without it the gates run, and the registry is not even read

    def check(self, config: BaseConfig) -> None:
        """What the registry would refuse at the end is refused before any work."""
        if not self.publishes:
            return
        check_outlives_job(self.registry.location, "--registry")
        self.registry.check_can_publish(self.channel)
        incumbent, tables = self.binding_manifest(), config.as_tables()
        # The limits of another system say nothing, and its channel is refused for a better reason.
        if incumbent and trained_for(incumbent.get("config") or {}) == trained_for(tables):
            limits.refuse_any(limits.loosened(incumbent, tables), self.channel)

    def binding_manifest(self) -> dict[str, Any] | None:
        """That of the channel's bundle, whose limits must be kept unless they may be loosened."""
        binds = self.publishes and not self.loosen_gates
        current = self.registry.current(self.channel) if binds else None
        return self.registry.manifest(current.version) if current else None

    def ungated(self, location: str, step: int) -> Run:
        """The result of a run that has not faced the gates."""
        return Run(location, step, [], self.registry.location, self.channel, None, [], None, {}, "")

    def pull_command(self) -> str:
        """It names neither this copy of zdp nor this Python, if Ray will delete one of them."""
        temporary = any(is_temporary(Path(file).parent) for file in (__file__, sys.executable))
        return self.registry.pull_command(self.channel, in_checkout=temporary)


def promote_run(run_dir: str, overrides: list[str], to: Destination, address: str | None) -> Run:
    """Gate and publish a run's newest checkpoint. Overrides hold for this promotion alone."""
    with RunFolder.for_promotion(run_dir) as run:
        name = f"the config of {run.location}"
        own, config = (config_from_dict(run.config, changes, name) for changes in ([], overrides))
        check_same_run(own.as_tables(), config.as_tables(), FREE_KEYS, run.location)
        if not run.checkpoint_steps():
            raise BadInputError(f"{run.location} has no checkpoint yet: run `zdp train` first")
        to.check(config)
        with connected(address):
            problem = open_problem(run, config, to)
            from pipeline.runs.checkpoints import load_checkpoint

            return promote_and_report(run, problem, *load_checkpoint(run, problem.network), to)


def open_problem(run: RunFolder, config: BaseConfig, to: Destination | None) -> Problem:
    """Build the run's problem, and refuse now what could not be written or published later."""
    from pipeline.robots.problem import build_problem

    use_compile_cache()
    note(f"Run folder: {run.location}")
    check_replaceable(run.path, run.location, report=to is not None)
    problem = build_problem(config, run.path, to.binding_manifest() if to else None)
    problem.robot.check_current()
    if to and to.publishes:
        to.registry.check_can_publish(to.channel, problem.system.name, run.path)
    return problem


def promote_and_report(
    run: RunFolder, problem: Problem, weights: Weights, step: int, to: Destination
) -> Run:
    """The report comes last, so that no robot waits for it."""
    note("Running the gates on the exported file")
    timings_s: dict[str, float] = {}
    with timed(timings_s, "gates and promotion"):
        result = promote(run, problem, weights, step, to)
    note(as_table(result.gates))
    if result.version:
        note(f"Promoted as version {result.version}. Writing the report")
    with timed(timings_s, "report"):
        from pipeline.report import write_run_report

        try:
            write_run_report(run, problem, cluster.run_tasks)
        except Exception as error:  # the verdict stands by now, and must still be told
            result = replace(result, report_error=str(error) or repr(error))
    return replace(result, timings_s=timings_s)


def channel_bundle(registry: Registry, channel: str) -> tuple[int | None, Bundle | None]:
    """The version that a channel points at, and its bundle."""
    release = registry.current(channel)
    if release is None:
        return None, None
    with tempfile.TemporaryDirectory(prefix="zdp-channel-") as folder:
        return release.version, registry.download(release.version, f"{folder}/bundle")


def export(run: RunFolder, problem: Problem, weights: Weights, step: int) -> None:
    """Write an ungated bundle, unless the run has gated this very policy already."""
    from pipeline.export import describe, export_policy

    onnx = export_policy(problem, weights)
    check_replaceable(run.path, run.location, report=False)
    if not _gated_file(run, onnx):
        replace_bundle(
            run.path, _verified(onnx, describe(problem, weights, step) | _origin_of(run))
        )


def promote(run: RunFolder, problem: Problem, weights: Weights, step: int, to: Destination) -> Run:
    """Export, gate the exported bytes, and publish them. A refusal leaves the registry alone."""
    from pipeline.export import describe, export_policy
    from pipeline.gates.advice import for_refusal
    from pipeline.gates.proof.gate import certificate_in
    from pipeline.gates.run import run_gates

    onnx = export_policy(problem, weights)
    onnx = _gated_file(run, onnx) or onnx
    policy, sha256 = OnnxPolicy(onnx), hashlib.sha256(onnx).hexdigest()
    manifest = describe(problem, weights, step)
    registry, channel = to.registry, to.channel
    replaces, incumbent = channel_bundle(registry, channel) if to.publishes else (None, None)
    if to.publishes and not to.reinstate:
        behaviour = Behaviour(policy, sha256, manifest["controller"])
        registry.check_may_return(channel, behaviour, to.superseded)
    gates = run_gates(
        problem, policy, cluster.run_tasks, weights, incumbent, to.loosen_gates, overlap=True
    )
    looser = limits.loosened(incumbent.manifest, manifest["config"]) if incumbent else []
    added: dict[str, Any] = {"loosened": looser}
    if (certificate := certificate_in(gates)) is not None:
        added["certificate"] = certificate.as_json()
    if parents := _parents_gates(run, problem):
        added["parent_gates"] = [gate.to_dict() for gate in parents]
    record = as_record(gates, sha256) | added
    if (
        not to.publishes
        and (earlier := read_record(run.path))
        and earlier["policy_sha256"] == sha256
    ):
        record["promoted"] = earlier.get("promoted")

    check_replaceable(run.path, run.location)
    try:
        bundle = _verified(onnx, manifest | {"gates": record["gates"]} | added | _origin_of(run))
    except RefusedError:
        # A file that fails its own test pairs makes no bundle, and the gates have said why.
        if not failed(gates):
            raise
        bundle = None
    replace_bundle(run.path, bundle)
    write_record(run.path, record)
    result = replace(to.ungated(run.location, step), gates=gates)
    if failed(gates):
        return replace(result, advice=for_refusal(problem, policy, gates, cluster.run_tasks))
    if not to.publishes:
        return result

    run.upload()
    raise_if_stopped()
    allowed = {"reinstate": to.reinstate, "loosen_gates": to.loosen_gates}
    version = registry.publish(run.path / BUNDLE_FOLDER, channel, replaces, **allowed).version
    where = {"registry": registry.location, "channel": channel, "version": version}
    write_record(run.path, record | {"promoted": where})
    return replace(result, version=version, loosened=looser, pull_command=to.pull_command())


def _origin_of(run: RunFolder) -> dict[str, Any]:
    """What a retrained run adds to its manifest."""
    origin = read_origin(run.path)
    return {"origin": origin.for_manifest()} if origin else {}


def _parents_gates(run: RunFolder, problem: Problem) -> list[Gate]:
    """After a fit to logs, the earlier policy on the same twin and trials. They refuse nothing."""
    from pipeline.gates.twin import twin_gates

    origin = read_origin(run.path)
    if not (origin and origin.logs and problem.config.gates.twin.enabled):
        return []
    if (twin := problem.robot.twin()) is None:
        return []
    note("Running the earlier policy on the same twin")
    parent = parents_policy(run.path, origin)
    as_flown, law = twin.as_gated(parent.manifest), OnnxPolicy(parent.onnx)
    return twin_gates(as_flown, problem.config.seeded_gates, law, None, cluster.run_tasks)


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
