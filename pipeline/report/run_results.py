"""Everything that a page shows of one run, read and measured before anything is drawn."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pipeline.export import policy_identity
from pipeline.gates.verdict import read_record
from pipeline.pages.drawing import RUN_COLOURS
from pipeline.pages.page import Html
from pipeline.report.measurements import Measured, OnModel, measure
from pipeline.robots.problem import Problem
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import StepMetrics, read_metrics
from pipeline.runs.policy import policy_of_run
from pipeline.twin.interface import Showcase, Twin
from pipeline.twin.search import RunTasks
from robot.errors import BadInputError
from robot.policy import OnnxPolicy


@dataclass(frozen=True)
class Policy:
    """The run's bundle, or else its newest checkpoint as it would be exported."""

    law: OnnxPolicy
    sha256: str
    step: int
    # The hash without metadata, by which older runs recorded the same policy.
    identity: str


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
        stored = policy_of_run(run, problem)
        sha256, step = hashlib.sha256(stored.onnx).hexdigest(), stored.manifest["step"]
        policy = Policy(OnnxPolicy(stored.onnx), sha256, step, policy_identity(stored.onnx))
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
