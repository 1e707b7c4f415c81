"""`zdp report`."""

from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli import options


def report(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="RUN, RUN RUN or LOG", help="A run, two to compare, or a log."),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.html",
            help="By default RUN/report.html, comparison.html, or the log's name with .html added.",
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Write one HTML file that opens offline. It replaces an earlier report, and nothing else."""
    options.keep_gpus_for_workers()
    from pipeline.commands.report import write_report

    result = write_report(sources, output)
    options.show(as_json, result, f"Wrote {result['report']}")
