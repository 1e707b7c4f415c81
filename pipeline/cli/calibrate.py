"""`zdp calibrate`."""

from __future__ import annotations

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pipeline.cli import options
from robot.errors import BadInputError

if TYPE_CHECKING:
    from pipeline.robots.archer.calibration import Calibration
    from pipeline.robots.archer.config import ArcherConfig


def calibrate(
    logs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[LOG...]", help="MCAP or CSV flight logs. With none, the twin."),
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
    """Fit the hop model and the trim, and write a config that trains on them."""
    options.keep_gpus_for_workers()
    from pipeline.config import load_config
    from pipeline.robots.archer.config import archers

    _check_can_write(output, force)
    config = archers(load_config(source, overrides or []), source)

    from pipeline.robots.archer.calibration.from_logs import from_logs
    from pipeline.robots.archer.calibration.record import as_text, config_file
    from pipeline.storage import Store

    calibration, config, notes = (
        from_logs(config, logs, options.say) if logs else _from_twin(config)
    )
    notes += _reasons_not_to_train(config)
    store = Store(output.absolute().parent)
    try:
        (store.write if force else store.create)(output.name, config_file(config, output.parent))
    except FileExistsError:
        raise _taken(output) from None

    if as_json:
        options.print_json(calibration.as_record() | {"config": str(output), "notes": notes})
        return
    print(as_text(calibration), *notes, sep="\n")
    argument = f"./{output}" if str(output).startswith("-") else str(output)
    print(f"\nWrote {output}. Train on it with:\n  zdp train {shlex.quote(argument)}")


def _from_twin(config: ArcherConfig) -> tuple[Calibration, ArcherConfig, list[str]]:
    from pipeline.robots.archer.calibration import calibrate_twin

    options.say("Calibrating on the twin")
    calibration = calibrate_twin(config)
    return calibration, calibration.applied_to(config), []


def _reasons_not_to_train(config: ArcherConfig) -> list[str]:
    from pipeline.robots.problem import build_problem

    try:
        build_problem(config)
    except BadInputError as error:
        return [f"Edit the config before training: {error}"]
    return []


def _check_can_write(output: Path, force: bool) -> None:
    if output.suffix.lower() != ".toml" or output.is_dir():
        raise BadInputError(f"--output must be a file name that ends in .toml, not {output}")
    if os.path.lexists(output) and not force:
        raise _taken(output)
    if not output.parent.is_dir() or not os.access(output.parent, os.W_OK):
        raise BadInputError(f"cannot write {output}: {output.parent} is not a writable folder")


def _taken(output: Path) -> BadInputError:
    return BadInputError(f"{output} exists. Give another --output, or replace it with --force.")
