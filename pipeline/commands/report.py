"""Writing a report: of runs, or of flight logs, side by side."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.pages.page import is_report
from pipeline.progress import note
from pipeline.runs.folder import RunFolder
from pipeline.runs.policy import kind_of, open_policy, problem_of_run
from pipeline.storage.store import Store, check_folder_of
from robot.errors import BadInputError

if TYPE_CHECKING:
    from zdp_core import System


def write_report(
    sources: Sequence[str], output: Path | None, model: str | None = None
) -> dict[str, Any]:
    """Returns the file's path under `report`, and the page's main figures.

    `model` is a run or a bundle whose model predicts the hops of flight logs.
    """
    for source in sources:
        if kind_of(source) is None:
            raise BadInputError(f"there is no run or flight log at {source}")
    logs = [source for source in sources if kind_of(source) == "file"]
    if not sources or 0 < len(logs) < len(sources):
        raise BadInputError("give runs or flight logs, but not both")
    if model and not logs:
        raise BadInputError("--model is for flight logs: a run has its own")
    output = output or _default_output(sources, bool(logs))
    _check_can_write(output)

    html, figures = _of_logs(logs, model) if logs else page_of_runs(sources)
    _check_can_write(output)  # again, since measuring a run takes a while
    Store(output.absolute().parent).write(output.name, html)
    return {"report": str(output), **figures}


def _of_logs(paths: Sequence[str], model_of: str | None) -> tuple[bytes, dict[str, Any]]:
    from pipeline.robots.archer.flight_logs import read_flight
    from pipeline.robots.archer.report.log_page import flights_page, judged

    model = None
    if model_of and not (model := open_policy(model_of).manifest.get("model")):
        raise BadInputError(f"--model takes a run or a bundle, and {model_of} has no model")
    # One at a time, since a log takes far more memory than its part of the page.
    flights = [
        judged(read_flight(os.path.expanduser(path), thinned=True), path, model) for path in paths
    ]
    figures = [each.figures for each in flights]
    return flights_page(flights), {"flight": figures[0], "flights": figures}


def page_of_runs(locations: Sequence[str], in_brief: bool = False) -> tuple[bytes, dict[str, Any]]:
    """One run or two are measured in full. More, or any `in_brief`, are only read."""
    from cluster.compile_cache import use_compile_cache
    from pipeline.report.run_page import MOST_MEASURED, run_figures, run_page
    from pipeline.report.run_results import RunResults, results_of

    use_compile_cache()
    measured, rivalled = len(locations) <= MOST_MEASURED and not in_brief, len(locations) == 1
    found: list[RunResults] = []
    for location in locations:
        with RunFolder.read_only(location) as run:
            problem = problem_of_run(run)
            if measured and found:
                _check_alike({locations[0]: found[0].problem.system, location: problem.system})
            note(f"{'Measuring' if measured else 'Reading'} {run.location}")
            found.append(results_of(run, problem, measured=measured, rivalled=rivalled))
    return run_page(found, in_brief), {"runs": [run_figures(results) for results in found]}


def _check_alike(systems: "dict[str, System]") -> None:
    if len({(system.actuated, system.unactuated) for system in systems.values()}) > 1:
        which = " and ".join(f"{place} is for {system.name}" for place, system in systems.items())
        raise BadInputError(
            f"{which}: two runs can be compared only if their policies have the same inputs and "
            "outputs"
        )


def _default_output(sources: Sequence[str], is_log: bool) -> Path:
    if len(sources) > 1:
        return Path("comparison.html")
    if is_log:
        return Path(f"{os.path.expanduser(sources[0])}.html")
    # A run in a bucket is only read here: it may have a trainer, which is its one writer.
    folder = "." if "://" in sources[0] else os.path.expanduser(sources[0])
    return Path(folder, "report.html")


def _check_can_write(output: Path) -> None:
    check_folder_of(output, "Give an --output.")
    if output.is_symlink():
        raise BadInputError(f"{output} is a link, and would be replaced. Give another --output.")
    is_ours = output.is_file() and os.access(output, os.R_OK) and is_report(output)
    if output.exists() and not is_ours:
        raise BadInputError(f"{output} exists and is not a report. Give another --output.")
