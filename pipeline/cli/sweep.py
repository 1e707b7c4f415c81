"""`zdp sweep`."""

from typing import Annotated

import typer

from pipeline.cli import options


def sweep(
    source: Annotated[
        str, typer.Argument(metavar="[PRESET or FILE.toml]", help="The config that all runs share.")
    ] = "archer",
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,C", help="A config key and its values. Repeatable."),
    ] = None,
    folder: Annotated[
        str, typer.Option("--dir", help="The folder or URL for the runs and their report.")
    ] = "runs/sweep",
    overrides: options.Overrides = None,
    address: options.Address = None,
    as_json: options.Json = False,
) -> None:
    """Train and gate one run for each combination, and compare them. Nothing is published.

    Run it again to resume. It exits with 0 whatever the gates say.
    """
    options.leave_room_for_workers()
    from pipeline.commands.sweep import check_no_errors, run_sweep
    from pipeline.runs.combinations import parse_vary
    from pipeline.runs.stopping import stop_on_signals

    with stop_on_signals():
        result = run_sweep(source, parse_vary(vary or []), overrides or [], folder, address)
    options.show(as_json, result.as_json(), f"\n{result!r}")
    check_no_errors(result)
