"""`zdp report`."""

from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli import options


def report(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="RUN... or LOG...", help="Runs, or flight logs, to show side by side."
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.html",
            help="By default RUN/report.html, comparison.html, or the log's name with .html added.",
        ),
    ] = None,
    as_json: options.Json = False,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="RUN",
            help="A run or bundle whose model predicts the logs' hops. By default, the one flown.",
        ),
    ] = None,
) -> None:
    """Write one HTML file that opens offline. It replaces an earlier report, and nothing else."""
    from pipeline.commands.report import write_report

    result = write_report(sources, output, model)
    options.show(as_json, result, f"Wrote {result['report']}")
