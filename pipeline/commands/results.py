"""What training, promoting and evaluating return, as text, as JSON and in a notebook."""

from __future__ import annotations

import shlex
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pipeline.gates.limits import Loosening, loosened_text
from pipeline.gates.verdict import Advice, Gate, as_notebook_table, as_record, as_table, failed
from pipeline.pages.tables import notebook_table, text_table
from pipeline.runs.changes import Changes
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import StepMetrics, read_metrics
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
            `key` with what it `was` and is `now`.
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
        if not failed(self.gates):
            facts.append(("Bundle", f"{self.location}/bundle"))
        if self.gates and not self.report_error:
            facts.append(("Report", f"{self.location}/report.html"))
        if self.version:
            facts.append(("Registry", f"{self.registry}: {self.channel} is version {self.version}"))
        if self.loosened:
            facts.append(("Loosened", loosened_text(self.loosened)))
        return facts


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
        raise ZdpError(f"version {run.version} is published.{no_report}")
    return run
