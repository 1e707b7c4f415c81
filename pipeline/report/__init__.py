"""Self-contained HTML reports: of one run, or of several side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pipeline.robots.problem import Problem
    from pipeline.runs.folder import RunFolder
    from pipeline.twin.search import RunTasks

__all__ = ["write_run_report"]


def write_run_report(run: RunFolder, problem: Problem, run_tasks: RunTasks | None = None) -> None:
    """Write the run's report.html, however its gates ended."""
    # Imported here, since the report of a flight log needs no JAX.
    from pipeline.report.run_page import run_page
    from pipeline.report.run_results import results_of
    from pipeline.runs.outputs import REPORT_FILE
    from pipeline.storage import Store

    Store(run.path).write(REPORT_FILE, run_page([results_of(run, problem, run_tasks)]))
