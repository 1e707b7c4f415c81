"""Everything that a page shows of one run, read and measured before anything is drawn."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from string import ascii_uppercase
from typing import Any, NamedTuple

from pipeline.config.tables import without
from pipeline.export import policy_identity
from pipeline.gates.verdict import names_of_kind, read_record
from pipeline.pages.drawing import RUN_COLOURS
from pipeline.pages.page import Html
from pipeline.report.measurements import Measured, OnModel, Rival, measure
from pipeline.robots.problem import Problem
from pipeline.runs.changes import Changes, changes_between
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import StepMetrics, read_metrics
from pipeline.runs.origin import Origin, parents_policy, read_origin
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
    """A part that a run lacks is None, and `notes` say why. `given` is its config.toml."""

    location: str
    problem: Problem
    metrics: list[StepMetrics]
    calibration: list[Html]
    record: dict[str, Any] | None
    policy: Policy | None
    on_model: OnModel | None
    twin: Twin | None
    on_twin: Showcase | None
    notes: Sequence[str]
    animation: bytes | None = None
    rival: Rival | None = None
    origin: Origin | None = None
    changes: Changes | None = None
    given: Mapping[str, Any] = field(default_factory=dict)


class NamedRun(NamedTuple):
    """A run's results, with the name and the colour that it has on a page."""

    name: str
    colour: str
    results: RunResults


def named(all_results: Sequence[RunResults]) -> list[NamedRun]:
    """Short names, since a path would not fit a legend. The verdicts say which run is which."""
    count = len(all_results)
    marks = ascii_uppercase if count <= len(ascii_uppercase) else range(1, count + 1)
    names = ["Policy"] if count == 1 else [f"Run {mark}" for mark in marks]
    return [NamedRun(*each) for each in zip(names, cycle(RUN_COLOURS), all_results, strict=False)]


def results_of(
    run: RunFolder,
    problem: Problem,
    run_tasks: RunTasks | None = None,
    measured: bool = True,
    rivalled: bool = True,
) -> RunResults:
    """Writes nothing. A policy that is missing, not finite or falling still gives results.

    Without `measured`, they are only what the run has stored. With `rivalled`, a policy that was
    gated on a twin gets that twin's best hand-made law beside it.
    """
    origin, changes = read_origin(run.path), None
    notes: list[str] = []
    metrics, record, policy = read_metrics(run.path), read_record(run.path), None
    try:
        stored = policy_of_run(run, problem)
        sha256, step = hashlib.sha256(stored.onnx).hexdigest(), stored.manifest["step"]
        policy = Policy(OnnxPolicy(stored.onnx), sha256, step, policy_identity(stored.onnx))
        if origin:
            changes = changes_between(parents_policy(run.path, origin).manifest, stored.manifest)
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

    rivalled &= bool(record and names_of_kind(record["gates"], "twin"))
    found = measure(problem, policy.law, run_tasks, rivalled) if policy and measured else Measured()
    return RunResults(
        run.location,
        problem,
        metrics,
        problem.robot.calibration_section(run.path),
        record,
        policy,
        **found._replace(notes=(*notes, *found.notes))._asdict(),
        origin=origin,
        changes=changes,
        given=without(run.config, ["cluster"]),
    )
