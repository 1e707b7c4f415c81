"""Writing a report: of a run, of two runs side by side, or of a flight log."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pipeline.pages.page import is_report
from pipeline.progress import note
from pipeline.runs.folder import RunFolder
from pipeline.runs.policy import kind_of, problem_of_run
from pipeline.storage.store import Store, check_folder_of
from robot.errors import BadInputError


def write_report(sources: list[str], output: Path | None) -> dict[str, Any]:
    """Returns the file's path under `report`, and the page's main figures."""
    for source in sources:
        if kind_of(source) is None:
            raise BadInputError(f"there is no run or flight log at {source}")
    logs = [source for source in sources if kind_of(source) == "file"]
    if len(sources) > (1 if logs else 2):
        raise BadInputError("give one run, two runs to compare, or one flight log")
    output = output or _default_output(sources, bool(logs))
    _check_can_write(output)

    html, figures = _of_log(logs[0]) if logs else _of_runs(sources)
    _check_can_write(output)  # again, since measuring a run takes a while
    Store(output.absolute().parent).write(output.name, html)
    return {"report": str(output), **figures}


def _of_log(path: str) -> tuple[bytes, dict[str, Any]]:
    from pipeline.robots.archer.flight_logs import read_flight

    flight = read_flight(path)

    from pipeline.robots.archer.report.log_page import flight_figures, flight_page

    return flight_page(flight, path), {"flight": flight_figures(flight)}


def _of_runs(locations: list[str]) -> tuple[bytes, dict[str, Any]]:
    with ExitStack() as opened:
        runs = [opened.enter_context(RunFolder.read_only(location)) for location in locations]

        from cluster.compile_cache import use_compile_cache
        from pipeline.report.run_page import run_figures, run_page
        from pipeline.report.run_results import results_of

        use_compile_cache()
        problems = [problem_of_run(run) for run in runs]
        first, last = problems[0].system, problems[-1].system
        if (first.actuated, first.unactuated) != (last.actuated, last.unactuated):
            raise BadInputError(
                f"{locations[0]} is for {first.name} and {locations[-1]} is for {last.name}: "
                "runs can be compared only if their policies have the same inputs and outputs"
            )
        all_results = []
        for run, problem in zip(runs, problems, strict=True):
            note(f"Measuring {run.location}")
            all_results.append(results_of(run, problem))
    return run_page(all_results), {"runs": [run_figures(results) for results in all_results]}


def _default_output(sources: list[str], is_log: bool) -> Path:
    if is_log:
        return Path(f"{sources[0]}.html")
    if len(sources) == 2:
        return Path("comparison.html")
    # A run in a bucket is only read here: it may have a trainer, which is its one writer.
    return Path("report.html") if "://" in sources[0] else Path(sources[0], "report.html")


def _check_can_write(output: Path) -> None:
    check_folder_of(output, "Give an --output.")
    if output.is_symlink():
        raise BadInputError(f"{output} is a link, and would be replaced. Give another --output.")
    is_ours = output.is_file() and os.access(output, os.R_OK) and is_report(output)
    if output.exists() and not is_ours:
        raise BadInputError(f"{output} exists and is not a report. Give another --output.")
