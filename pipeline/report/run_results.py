"""Everything that a page shows of one run, read and measured before anything is drawn."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pipeline.export import export_policy, policy_identity
from pipeline.pages.drawing import RUN_COLOURS
from pipeline.pages.page import Html
from pipeline.problem import Problem
from pipeline.promotion import BUNDLE_FOLDER
from pipeline.report.measurements import Measured, OnModel, measure
from pipeline.training import RunFolder, load_checkpoint
from pipeline.training.metrics import StepMetrics, read_metrics
from pipeline.twin.comparison import RunTasks
from pipeline.twin.interface import Showcase, Twin
from pipeline.verdict import read_record
from robot.bundle import MANIFEST_FILE, load_bundle
from robot.errors import BadInputError
from robot.policy import OnnxPolicy


@dataclass(frozen=True)
class Policy:
    """The run's bundle, or else its newest checkpoint as it would be exported."""

    law: OnnxPolicy
    sha256: str
    step: int
    # The hash without metadata, by which older runs recorded the same policy.
    identity: str = ""


@dataclass(frozen=True)
class RunResults:
    """A part that a run lacks is None, and `notes` say why."""

    location: str
    problem: Problem
    metrics: list[StepMetrics]
    calibration: list[Html]
    record: dict[str, Any] | None
    policy: Policy | None
    on_model: OnModel | None
    twin: Twin | None
    on_twin: Showcase | None
    notes: list[str]


class NamedRun(NamedTuple):
    """A run's results, with the name and the colour that it has on a page."""

    name: str
    colour: str
    results: RunResults


def named(all_results: Sequence[RunResults]) -> list[NamedRun]:
    """Short names, since a path would not fit a legend. The verdicts say which run is which."""
    names = ["Policy"] if len(all_results) == 1 else ["Run A", "Run B"]
    return [NamedRun(*each) for each in zip(names, RUN_COLOURS, all_results, strict=False)]


def results_of(run: RunFolder, problem: Problem, run_tasks: RunTasks | None = None) -> RunResults:
    """Writes nothing. A policy that is missing, not finite or falling still gives results."""
    notes: list[str] = []
    metrics, record, policy = read_metrics(run.path), read_record(run.path), None
    try:
        policy = policy_of(run, problem)
    except BadInputError as error:
        notes.append(f"There is no policy to measure: {error}.")
    if policy and record and record["policy_sha256"] not in (policy.sha256, policy.identity):
        notes.append("The run's gates.json is about another policy than this one, and is left out.")
        record = None
    if policy and metrics and metrics[-1].step > policy.step:
        notes.append(
            f"Training has reached step {metrics[-1].step}. The policy that is shown is that of "
            f"step {policy.step}."
        )

    on_model, twin, on_twin, missing = (
        measure(problem, policy.law, run_tasks) if policy else Measured()
    )
    notes += missing
    calibration = problem.robot.calibration_section(run.path)
    return RunResults(
        run.location, problem, metrics, calibration, record, policy, on_model, twin, on_twin, notes
    )


def policy_of(run: RunFolder, problem: Problem) -> Policy:
    """Raises BadInputError if the run has neither a bundle nor a checkpoint."""
    if (run.path / BUNDLE_FOLDER / MANIFEST_FILE).exists():
        bundle = load_bundle(run.path / BUNDLE_FOLDER)
        return Policy(bundle.policy, bundle.sha256, bundle.manifest["step"])
    weights, step = load_checkpoint(run, problem.network)
    onnx = export_policy(problem, weights)
    return Policy(OnnxPolicy(onnx), hashlib.sha256(onnx).hexdigest(), step, policy_identity(onnx))
