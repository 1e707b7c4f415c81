"""The main job: calibrate, pretrain, train, export, gate, promote and report."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cluster
from cluster.compile_cache import after_the_first, use_compile_cache
from pipeline import training
from pipeline.changes import Changes, changes_between
from pipeline.config import BaseConfig, config_from_dict
from pipeline.config.formats import FORMAT_VERSION, PRESETS_KEY
from pipeline.registry import Registry, limits
from pipeline.registry.permissions import NOTHING_UNUSUAL, Permissions
from pipeline.resuming import FREE_KEYS, RunPlan
from pipeline.run_outputs import BUNDLE_FOLDER, check_replaceable
from pipeline.timing import timed
from pipeline.training.run_config import check_same_run
from pipeline.verdict import as_table
from robot.bundle import MANIFEST_FILE
from robot.errors import BadInputError, ZdpError

if TYPE_CHECKING:
    from pipeline.problem import Problem
    from pipeline.promotion import Promotion
    from pipeline.stored_policy import Policy
    from zdp_core import Weights


@dataclass
class JobResult:
    """Where the run is, how it ended, and the seconds that each stage took."""

    run: str
    step: int = 0
    promotion: Promotion | None = None
    timings_s: dict[str, float] = field(default_factory=dict)
    report_error: str = ""
    changes: Changes | None = None


def run_job(
    plan: RunPlan,
    registry: Registry | None,
    channel: str,
    address: str | None,
    say: Callable[[str], None],
    allowed: Permissions = NOTHING_UNUSUAL,
) -> JobResult:
    """Train, or resume. With no registry, stop after the export."""
    config = plan.config
    if registry:
        _check_destination(registry, channel, config, allowed)
    if plan.presets_of_format < FORMAT_VERSION:
        say("This run keeps the defaults of the earlier zdp that made it")
    with (
        training.RunFolder.for_training(
            plan.location, plan.tables(), (*FREE_KEYS, PRESETS_KEY)
        ) as run,
        training.start_workers(address, config.cluster, config.train) as pool,
    ):
        result = JobResult(run.location)
        with timed(result.timings_s, "build the problem"):
            # JAX is imported only now, while Ray starts.
            problem = _problem_of(run, config, registry, channel, say, allowed)
            from pipeline.gates.advice import for_unsolved
            from pipeline.gates.held_out import compile_solver
            from pipeline.promotion import export
            from pipeline.training.health import UnsolvedError
            from pipeline.training.watch import make_watch

        pool.load(replace(problem.gradient_task, compiling=after_the_first))
        if registry and plan.start:
            # With no pretraining to do, this process would only wait while the workers compile.
            compile_solver(problem)
        first_weights = partial(_first_weights, problem, plan.start)
        watch = make_watch(problem.config, problem.system, problem.network)
        try:
            trained = training.train(run, config.train, problem.network, pool, first_weights, watch)
        except UnsolvedError as error:
            raise ZdpError(f"{error}\n{for_unsolved(problem, error.status)}") from error
        pool.close()
        result.step = trained.step
        result.timings_s |= trained.timings_s

        if registry:
            _promote_and_report(
                result, run, problem, trained.weights, registry, channel, say, allowed
            )
        else:
            export(run, problem, trained.weights, trained.step)
        if plan.start and (manifest := run.path / BUNDLE_FOLDER / MANIFEST_FILE).exists():
            result.changes = changes_between(plan.start.manifest, json.loads(manifest.read_bytes()))
    return result


def _first_weights(problem: Problem, start: Policy | None) -> Weights:
    from pipeline.export.weights import weights_of
    from zdp_core import pretrain

    train, name = problem.config.train, problem.system.name
    if start is None and train.start_sha256:
        raise BadInputError(
            f"this config starts from the policy {train.start_sha256[:12]}. Name its run with "
            "--from, or start afresh with --set train.start_sha256= and another --run-dir."
        )
    if start is None:
        return pretrain(problem.system, problem.network, train.seed, train.pretrain_steps)
    try:
        if start.manifest["system"] != name:
            raise BadInputError(
                f"it is a policy for {start.manifest['system']}, and not for {name}"
            )
        return weights_of(start.onnx, problem.network)
    except BadInputError as error:
        raise BadInputError(f"cannot start from {start.location}: {error}") from error


def promote_run(
    run_dir: str,
    overrides: list[str],
    registry: Registry,
    channel: str,
    address: str | None,
    say: Callable[[str], None],
    allowed: Permissions = NOTHING_UNUSUAL,
) -> JobResult:
    """Gate and publish a run's newest checkpoint. Overrides hold for this promotion alone."""
    with training.RunFolder.for_promotion(run_dir) as run:
        name = f"the config of {run.location}"
        own, config = (config_from_dict(run.config, changes, name) for changes in ([], overrides))
        check_same_run(
            own.model_dump(mode="json"), config.model_dump(mode="json"), FREE_KEYS, run.location
        )
        if not run.checkpoint_steps():
            raise BadInputError(f"{run.location} has no checkpoint yet: run `zdp train` first")
        _check_destination(registry, channel, config, allowed)
        with training.connected(address):
            problem = _problem_of(run, config, registry, channel, say, allowed)
            weights, step = training.load_checkpoint(run, problem.network)
            result = JobResult(run.location, step)
            _promote_and_report(result, run, problem, weights, registry, channel, say, allowed)
    return result


def is_temporary(source_file: str) -> bool:
    """Whether Ray will delete this file of zdp's, or this Python, once the job is over."""
    try:
        for path in (source_file, sys.executable):
            training.check_outlives_job(Path(path).parent, "zdp")
    except BadInputError:
        return True
    return False


def _check_destination(
    registry: Registry, channel: str, config: BaseConfig, allowed: Permissions
) -> None:
    """What the registry would refuse at the end is refused before any work."""
    training.check_outlives_job(registry.location, "--registry")
    registry.check_can_publish(channel)
    if not allowed.loosen_gates and (current := registry.current(channel)):
        incumbent, tables = registry.manifest(current.version), config.model_dump(mode="json")
        # The limits of another system say nothing, and its channel is refused for a better reason.
        if _trained_for(incumbent.get("config") or {}) == _trained_for(tables):
            limits.refuse_any(limits.loosened(incumbent, tables), channel)


def _trained_for(tables: dict[str, Any]) -> Any:
    return tables.get("robot") or tables.get("system", {}).get("source")


def _problem_of(
    run: training.RunFolder,
    config: BaseConfig,
    registry: Registry | None,
    channel: str,
    say: Callable[[str], None],
    allowed: Permissions,
) -> Problem:
    from pipeline.problem import build_problem

    use_compile_cache()
    say(f"Run folder: {run.location}")
    check_replaceable(run.path, run.location, report=registry is not None)
    current = registry.current(channel) if registry and not allowed.loosen_gates else None
    incumbent = registry.manifest(current.version) if registry and current else None
    problem = build_problem(config, run.path, incumbent)
    if registry:
        registry.check_can_publish(channel, problem.system.name, run.path)
    return problem


def _promote_and_report(
    result: JobResult,
    run: training.RunFolder,
    problem: Problem,
    weights: Weights,
    registry: Registry,
    channel: str,
    say: Callable[[str], None],
    allowed: Permissions = NOTHING_UNUSUAL,
) -> None:
    from pipeline.promotion import promote

    say("Running the gates on the exported file")
    with timed(result.timings_s, "gates and promotion"):
        promotion = promote(
            run, problem, weights, result.step, registry, channel, cluster.run_tasks, allowed
        )
    result.promotion = promotion
    say(as_table(promotion.gates))
    if promotion.release:
        say(f"Promoted as version {promotion.release.version}. Writing the report")
    with timed(result.timings_s, "report"):
        from pipeline.report import write_run_report

        try:
            write_run_report(run, problem, cluster.run_tasks)
        except Exception as error:  # the verdict stands by now, and must still be told
            result.report_error = str(error) or repr(error)
