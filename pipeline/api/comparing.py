"""The functions of `zdp` that compare experiments, and open what they have left."""

import html
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.api.arguments import (
    Location,
    Name,
    Overrides,
    Sources,
    Varied,
    as_settings,
    checked,
    location_or_none,
)
from pipeline.api.callers_process import borrowed_process, environment_kept
from pipeline.commands.results import Run, Sweep, stored_run
from pipeline.robots.archer.flight_logs import Flight, read_flight
from pipeline.runs.folder import RunFolder
from pipeline.runs.stopping import interruptible


@dataclass(frozen=True, repr=False)
class Report:
    """A page that `report` wrote. A notebook shows it in place, and it can be used as a path.

    Attributes:
        path: The HTML file.
        figures: The page's main numbers, as `zdp report --json` prints them. They are under `runs`
            or under `flights`, with one entry for each.
    """

    path: Path
    figures: Mapping[str, Any]

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"<Report in {self.path}>"

    def _repr_html_(self) -> str:
        page = html.escape(self.path.read_text("utf-8"))
        return f'<iframe sandbox srcdoc="{page}" width="100%" height="800"></iframe>'


@checked
def report(
    sources: Sources, *, output: Location | None = None, model: Location | None = None
) -> Report:
    """Write one HTML page of runs or of flight logs, as `zdp report` does.

    Args:
        sources: A run or a log, or a list of runs or of logs. A run is what `train` returned, or
            a folder or URL.
        output: The file to write. By default it is the run's report.html, the log's name with
            .html added, or comparison.html for several.
        model: A run or a bundle whose model predicts the logs' hops. By default it is the one that
            was flown.

    Returns:
        The page and its main figures.

    Raises:
        BadInputError: A source cannot be read, or `output` exists and is not a report.
    """
    each = [sources] if isinstance(sources, str | os.PathLike) else sources
    file = None if output is None else Path(os.fsdecode(output))
    with borrowed_process(), interruptible():
        from pipeline.commands.report import write_report

        figures = write_report([*map(os.fsdecode, each)], file, location_or_none(model))
    return Report(Path(figures.pop("report")).absolute(), figures)


@checked
def sweep(
    config: Location = "archer",
    *,
    vary: Varied,
    dir: Location = "runs/sweep",
    overrides: Overrides = None,
    address: Name | None = None,
) -> Sweep:
    """Train and gate a run for each combination of values, as `zdp sweep` does.

    The runs go side by side on one Ray cluster, and nothing is published. The same call resumes.

    Args:
        config: A preset or a TOML file.
        vary: The values of each config key, such as `{"train.seed": [0, 1, 2]}`.
        dir: The folder or URL for the runs and their report.
        overrides: Config keys to change in every run, as for `train`.
        address: A Ray cluster, as for `train`.

    Returns:
        A row for each run. A refusal by the gates raises no exception.

    Raises:
        BadInputError: An argument or one of the configs cannot be used.
        ZdpError: A run ended in an error. All the others were finished first.
    """
    with borrowed_process(), interruptible():
        from pipeline.commands.sweep import check_no_errors, run_sweep

        settings = as_settings(overrides)
        varied = {
            key: [as_settings({"value": value})[0].removeprefix("value=") for value in values]
            for key, values in vary.items()
        }
        return check_no_errors(
            run_sweep(os.fsdecode(config), varied, settings, os.fsdecode(dir), address)
        )


@checked
def open_run(run: Location) -> Run:
    """Read a run as it stands, even one that is still training or was interrupted.

    Args:
        run: Its folder or URL.

    Returns:
        The run with its stored gates, as `train` returns it.

    Raises:
        BadInputError: There is no run there.
    """
    with environment_kept(), RunFolder.read_only(os.fsdecode(run)) as folder:
        return stored_run(folder)


@checked
def open_flight(log: Location) -> Flight:
    """Read one of ARCHER's flight logs.

    Args:
        log: An MCAP file of the runtime, or a CSV file of the lab's controller.

    Returns:
        Its samples, hops and events.

    Raises:
        BadInputError: The file is no flight log, or holds no flight.
    """
    return read_flight(os.path.expanduser(os.fsdecode(log)))
