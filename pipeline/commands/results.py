"""What training, promoting, evaluating and sweeping return, as text, as JSON and in a notebook."""

from __future__ import annotations

import shlex
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pipeline.gates.headline import figure_text, headline_gates
from pipeline.gates.limits import Loosening, loosened_text
from pipeline.gates.verdict import (
    Advice,
    Gate,
    as_notebook_table,
    as_record,
    as_table,
    failed,
    read_record,
)
from pipeline.pages.tables import notebook_table, text_table
from pipeline.runs.changes import Changes
from pipeline.runs.combinations import value_text
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import StepMetrics, read_metrics
from pipeline.runs.outputs import BUNDLE_FOLDER, REPORT_FILE
from robot.bundle import MANIFEST_FILE
from robot.errors import RefusedError, ZdpError


@dataclass(frozen=True, repr=False)
class Run:
    """A run as `train` or `promote` left it. Any function that takes a path takes it too.

    Attributes:
        location: Its folder or URL.
        step: The training step of its newest checkpoint.
        gates: The value, limit and verdict of each gate. Empty if the gates were not run.
        registry: The folder or URL of the registry.
        channel: The channel in that registry.
        version: The version that it was published as, or None.
        loosened: The limits that the promotion loosened, each with `key`, `was` and `now`.
        pull_command: The shell command that puts it on a robot, or None if it is not published.
        timings_s: The seconds that each stage of the call took.
        report_error: Why report.html could not be written, or "".
        advice: After a refusal, each likely `cause`, with the `changes` to the config to try.
        changes: With `from_run`, what differs from that run. `model` and `gates` each list a
            `key` with what it `was` and is `now`. After a fit to logs, a twin's gate also has
            `parent_now`, the earlier policy's value on the new twin.
        has_bundle: False for a run that `open_run` found before its first export.
    """

    location: str
    step: int
    gates: list[Gate]
    registry: str
    channel: str
    version: int | None
    loosened: list[Loosening]
    pull_command: str | None
    timings_s: dict[str, float]
    report_error: str
    advice: list[Advice] = field(default_factory=list)
    changes: Changes | None = None
    has_bundle: bool = True

    def metrics(self) -> dict[str, np.ndarray]:
        """Read the run's metrics.jsonl.

        Returns:
            For each column, such as `step`, `loss` and `unsolved_share`, an array with one entry
            a step. A loss that was not finite is NaN.
        """
        with RunFolder.read_only(self.location) as run:
            rows = read_metrics(run.path)
        return {
            name: np.array([np.nan if row[i] is None else row[i] for row in rows])
            for i, name in enumerate(StepMetrics._fields)
        }

    def as_json(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        return {
            "run": self.location,
            "step": self.step,
            "gates": [gate.to_dict() for gate in self.gates],
            "version": self.version,
            "loosened": self.loosened,
            "pull_command": self.pull_command,
            "timings_s": self.timings_s,
            "advice": [each.as_json() for each in self.advice],
            "changes": self.changes,
        }

    def __fspath__(self) -> str:
        return self.location

    def __str__(self) -> str:
        return self.location

    def __repr__(self) -> str:
        return text_table(self._facts())

    def _repr_html_(self) -> str:
        pull = [("Pull with", self.pull_command)] if self.pull_command else []
        return notebook_table([*self._facts(), *pull]) + as_notebook_table(self.gates)

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Run", f"{self.location} (step {self.step})")]
        if not failed(self.gates) and self.has_bundle:
            facts.append(("Bundle", f"{self.location}/bundle"))
        if self.gates and not self.report_error:
            facts.append(("Report", f"{self.location}/report.html"))
        if self.version:
            facts.append(("Registry", f"{self.registry}: {self.channel} is version {self.version}"))
        if self.loosened:
            facts.append(("Loosened", loosened_text(self.loosened)))
        return facts


def stored_run(run: RunFolder) -> Run:
    """What its folder says of a run. It has no advice, timings or pull command."""
    record = read_record(run.path) or {}
    where = record.get("promoted") or {"registry": "", "channel": "", "version": None}
    return Run(
        run.location,
        max(run.checkpoint_steps(), default=0),
        [Gate.from_dict(gate) for gate in record.get("gates", ())],
        where["registry"],
        where["channel"],
        where["version"],
        record.get("loosened", []),
        None,
        {},
        "it is missing" if record and not (run.path / REPORT_FILE).exists() else "",
        has_bundle=(run.path / BUNDLE_FOLDER / MANIFEST_FILE).exists(),
    )


@dataclass(frozen=True, repr=False)
class Evaluation:
    """What the gates said of a policy. Used as a path, it means that policy.

    Attributes:
        location: The run, bundle or file that was evaluated.
        gates: The value, limit and verdict of each gate.
        policy_sha256: The hash of the ONNX file that they ran on.
        advice: As for a `Run`.
    """

    location: str
    gates: list[Gate]
    policy_sha256: str
    advice: list[Advice] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        """Whether every gate passed. `bool()` of the evaluation gives the same."""
        return not failed(self.gates)

    def as_json(self) -> dict[str, Any]:
        """What `zdp evaluate --json` prints."""
        advice = [each.as_json() for each in self.advice]
        return as_record(self.gates, self.policy_sha256) | {"advice": advice}

    def __bool__(self) -> bool:
        return self.passed

    def __fspath__(self) -> str:
        return self.location

    def __repr__(self) -> str:
        return as_table(self.gates)

    def _repr_html_(self) -> str:
        verdict = "passed" if self.passed else f"refused by {', '.join(failed(self.gates))}"
        facts = [("Policy", self.location), ("Verdict", verdict)]
        return notebook_table(facts) + as_notebook_table(self.gates)


@dataclass(frozen=True)
class SweptRun:
    """One row of a sweep.

    Attributes:
        values: The value of each key that was varied.
        location: The run's folder or URL.
        run: The run with its gates, or None if it ended in an error.
        error: That error's message, or "".
    """

    values: dict[str, Any]
    location: str
    run: Run | None
    error: str = ""

    @property
    def verdict(self) -> str:
        """One of "passed", "error", and "refused by" with the names of those gates."""
        if self.run is None:
            return "error"
        refusing = failed(self.run.gates)
        return f"refused by {', '.join(refusing)}" if refusing else "passed"


@dataclass(frozen=True, repr=False)
class Sweep:
    """The runs of a sweep. It prints as a table.

    Attributes:
        rows: One for each combination, with the last key changing fastest.
        report: The path or URL of the page that compares them, or None if no run has finished.
    """

    rows: list[SweptRun]
    report: str | None

    def as_json(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        runs = [
            {
                "run": row.location,
                "values": row.values,
                "passed": row.verdict == "passed",
                "gates": [gate.to_dict() for gate in (row.run.gates if row.run else ())],
                "error": row.error or None,
            }
            for row in self.rows
        ]
        return {"runs": runs, "report": self.report}

    def __repr__(self) -> str:
        return text_table(self._table()) + (f"\n\nReport  {self.report}" if self.report else "")

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return notebook_table(rows, header)

    def _table(self) -> list[list[str]]:
        gated = [{gate["name"]: gate for gate in run["gates"]} for run in self.as_json()["runs"]]
        names = headline_gates([gate for each in gated for gate in each.values()])
        return [[*self.rows[0].values, *names, "verdict"]] + [
            [
                *map(value_text, row.values.values()),
                *(figure_text(gates.get(name)) for name in names),
                row.verdict,
            ]
            for row, gates in zip(self.rows, gated, strict=True)
        ]


class GatesRefusedError(RefusedError):
    """The gates refused a run, and the registry is unchanged.

    Attributes:
        run: The run, with the verdict of every gate.
    """

    def __init__(self, message: str, run: Run) -> None:
        super().__init__(message)
        self.run = run

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.run)


def check_ended_well(run: Run) -> Run:
    """Raise if a gate refused, or if the report is missing."""
    no_report = run.report_error and (
        f" The report was not written ({run.report_error}): "
        f"run `{shlex.join(['zdp', 'report', run.location])}`."
    )
    if refusing := failed(run.gates):
        refusal = f"refused by {', '.join(refusing)}. The registry is unchanged."
        raise GatesRefusedError("\n".join([refusal + no_report, *map(str, run.advice)]), run)
    if no_report:
        outcome = f"version {run.version} is published" if run.version else "every gate passed"
        raise ZdpError(f"{outcome}.{no_report}")
    return run
