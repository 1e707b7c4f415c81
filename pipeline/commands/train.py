"""The main job: calibrate, pretrain, train, export, gate, promote and report."""

from __future__ import annotations

import json
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from cluster.compile_cache import after_the_first
from pipeline.commands.promote import Destination, export, open_problem, promote_and_report
from pipeline.commands.results import Run
from pipeline.config.formats import FORMAT_VERSION, PRESETS_KEY
from pipeline.progress import note, timed
from pipeline.runs.changes import changes_between
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import OnStep
from pipeline.runs.origin import keep_origin
from pipeline.runs.outputs import BUNDLE_FOLDER
from pipeline.runs.planning import FREE_KEYS, RunPlan
from pipeline.storage import Store
from pipeline.training.workers import start_workers
from pipeline.twin.calibration import CALIBRATION_FILE
from robot.bundle import MANIFEST_FILE
from robot.errors import BadInputError, ZdpError

if TYPE_CHECKING:
    from pipeline.robots.problem import Problem
    from pipeline.runs.policy import Policy
    from zdp_core import Weights


def run_job(
    plan: RunPlan,
    to: Destination,
    address: str | None,
    promote: bool = True,
    on_step: OnStep | None = None,
) -> Run:
    """Train, or resume. Without `promote`, stop after the export."""
    config, timings_s = plan.config, dict[str, float]()
    if promote:
        to.check(config)
    if plan.presets_of_format < FORMAT_VERSION:
        note("This run keeps the defaults of the earlier zdp that made it")
    with (
        RunFolder.for_training(plan.location, plan.tables(), (*FREE_KEYS, PRESETS_KEY)) as run,
        start_workers(address, config.cluster, config.train) as pool,
    ):
        with timed(timings_s, "build the problem"):
            # JAX is imported only now, while Ray starts.
            problem = _opened(run, plan, to if promote else None)
            from pipeline.gates.advice import for_unsolved
            from pipeline.gates.model import compile_solver
            from pipeline.training.health import UnsolvedError
            from pipeline.training.held_out import make_watch
            from pipeline.training.learner import train
            from pipeline.training.memory import tell_of_memory

            tell_of_memory(problem.network)
            if not run.checkpoint_steps() and not plan.start:
                _check_can_start(run, problem)

        pool.load(replace(problem.gradient_task, compiling=after_the_first))
        if promote and plan.start:
            # With no pretraining to do, this process would only wait while the workers compile.
            compile_solver(problem)
        first_weights = partial(_first_weights, problem, plan.start)
        watch = make_watch(problem.config, problem.system, problem.network)
        try:
            trained = train(run, config.train, problem.network, pool, first_weights, watch, on_step)
        except UnsolvedError as error:
            raise ZdpError(f"{error}\n{for_unsolved(problem, error.status)}") from error
        pool.close()

        if promote:
            result = promote_and_report(run, problem, trained.weights, trained.step, to)
        else:
            export(run, problem, trained.weights, trained.step)
            result = to.ungated(run.location, trained.step)
        if plan.start and (manifest := run.path / BUNDLE_FOLDER / MANIFEST_FILE).exists():
            changes = changes_between(plan.start.manifest, json.loads(manifest.read_bytes()))
            result = replace(result, changes=changes)
    return replace(result, timings_s=timings_s | trained.timings_s | result.timings_s)


def _opened(run: RunFolder, plan: RunPlan, to: Destination | None) -> Problem:
    """A retraining keeps its origin, and if it fits no model itself, the record of that model."""
    if plan.origin and plan.start:
        keep_origin(run.path, plan.origin, plan.start)
        run.upload()
    problem = open_problem(run, plan.config, to)
    inherited, store = plan.origin and plan.origin.calibration, Store(run.path)
    if not inherited or store.exists(CALIBRATION_FILE):
        return problem
    store.write(CALIBRATION_FILE, (json.dumps(inherited, indent=2) + "\n").encode())
    return replace(problem, model_error=problem.robot.model_error(run.path))


def _check_can_start(run: RunFolder, problem: Problem) -> None:
    """A refusal here asks for a change of the system, so the run is not held to this one."""
    from pipeline.systems.manifold import InfeasibleManifoldError, check_manifold
    from pipeline.systems.record import RECORD_FILE

    try:
        check_manifold(problem.system)
    except InfeasibleManifoldError:
        (run.path / RECORD_FILE).unlink(missing_ok=True)
        run.upload()
        raise


def _first_weights(problem: Problem, start: Policy | None) -> Weights:
    from pipeline.export.graph import weights_of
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
        if (theirs := start.manifest["system"]) != name:
            raise BadInputError(f"it is a policy for {theirs}, and not for {name}")
        return weights_of(start.onnx, problem.network)
    except BadInputError as error:
        raise BadInputError(f"cannot start from {start.location}: {error}") from error
