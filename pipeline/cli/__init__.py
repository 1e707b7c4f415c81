"""The `zdp` command. Each command imports its stage when it runs, so that help is quick."""

import sys
from typing import Annotated

import typer

import zdp  # first, since it tells of a user's file that hides one of our packages
from pipeline.cli import bench, calibrate, evaluate, registry, rehearse, report, sweep, train, twin
from pipeline.cli.options import keep_gpus_for_workers
from robot.errors import ZdpError


def _print_version(asked: bool) -> None:
    if asked:
        print(f"zdp {zdp.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    keep_gpus_for_workers()


def _build_app() -> typer.Typer:
    app = typer.Typer(
        help="Train a Zero Dynamics Policy and get it safely onto the robot.",
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for command in (
        train.train,
        sweep.sweep,
        evaluate.evaluate,
        evaluate.certify,
        train.promote,
        registry.rollback,
        calibrate.calibrate,
        twin.simulate,
        rehearse.rehearse,
        report.report,
        bench.bench,
        bench.check_gpu,
    ):
        app.command()(command)
    app.add_typer(registry.app, name="registry")
    app.add_typer(twin.app, name="twin")
    return app


def main() -> None:
    """Exit with 0 when done, 2 on bad input, 3 when refused, and 1 on anything else."""
    try:
        _build_app()(prog_name="zdp")
    except ZdpError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
