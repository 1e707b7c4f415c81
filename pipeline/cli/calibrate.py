"""`zdp calibrate`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli import options
from pipeline.progress import note


def calibrate(
    logs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[LOG...]", help="ARCHER's MCAP or CSV logs. With none, the twin."),
    ] = None,
    source: Annotated[
        str, typer.Option("--config", help="The preset or TOML file to start from.")
    ] = "archer",
    overrides: options.Overrides = None,
    output: Annotated[Path, typer.Option(metavar="FILE.toml", help="The config to write.")] = Path(
        "calibrated.toml"
    ),
    force: Annotated[bool, typer.Option("--force", help="Replace that file if it exists.")] = False,
    as_json: options.Json = False,
) -> None:
    """Fit a robot's model to its twin or to logs, and write a config that trains on it."""
    from pipeline.commands import calibrate as command

    found = command.calibrate(source, overrides or [], logs or [], output, force, note)
    argument = shlex.quote(f"./{output}" if str(output).startswith("-") else str(output))
    lines = found.text, *found.notes, f"\nWrote {output}. Train on it with:\n  zdp train {argument}"
    twin_fit = found.twin_fit and found.twin_fit.model_dump(mode="json")
    record = found.record | {"config": str(output), "notes": found.notes, "twin_fit": twin_fit}
    options.show(as_json, record, "\n".join(lines))
