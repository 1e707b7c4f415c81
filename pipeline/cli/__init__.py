"""The `zdp` command. Each command imports its stage when it runs, so that help is quick."""

import importlib
import importlib.util
import sys

import typer

from robot.errors import ZdpError

_COMMANDS = (
    "train",
    "evaluate",
    "promote",
    "rollback",
    "calibrate",
    "simulate",
    "report",
    "bench",
    "rehearse",
)


def _build_app() -> typer.Typer:
    app = typer.Typer(
        help="Train a Zero Dynamics Policy and get it safely onto the robot.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(lambda: None)
    for name in _COMMANDS:
        if importlib.util.find_spec(f"pipeline.cli.{name}"):
            app.command(name)(getattr(importlib.import_module(f"pipeline.cli.{name}"), name))
    for name in ("registry", "twin"):
        if importlib.util.find_spec(f"pipeline.cli.{name}"):
            app.add_typer(importlib.import_module(f"pipeline.cli.{name}").app, name=name)
    return app


def main() -> None:
    """Exit with 0 when done, 2 on bad input, 3 when refused, and 1 on anything else."""
    try:
        _build_app()(prog_name="zdp")
    except ZdpError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
