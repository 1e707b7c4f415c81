"""`zdp rehearse`."""

import math
import shlex
import signal
import threading
from contextlib import closing
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli import options
from pipeline.progress import note
from robot.errors import BadInputError


def rehearse(
    settings: Annotated[
        Path,
        typer.Argument(
            metavar="[ROBOT.toml]",
            help="The runtime's settings, with loopback addresses. Written if it does not exist.",
        ),
    ] = Path("rehearsal.toml"),
    config: Annotated[
        str, typer.Option(help="The preset or TOML file whose twin is simulated.")
    ] = "archer",
    overrides: options.Overrides = None,
    lockstep: Annotated[
        bool,
        typer.Option("--lockstep", help="Tick once for each command, not by the clock."),
    ] = False,
    seconds: Annotated[
        float, typer.Option(help="Stop after this much simulated time. By default, on Ctrl-C.")
    ] = math.inf,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the sensor noise.")] = 0,
    as_json: options.Json = False,
    spin: Annotated[
        bool, typer.Option("--spin", help="Never sleep: takes a core, and gives truer timing.")
    ] = False,
    switched_off: Annotated[
        list[str] | None,
        typer.Option(
            "--off", help="A switch to turn off: send_torque, foot_on, or comms_on (no effect)."
        ),
    ] = None,
) -> None:
    """Simulate the robot behind its network ports, so that `python -m robot run` can control it.

    A fall still exits with 0.
    """
    from pipeline.config import load_config
    from pipeline.robots.archer.config import archers
    from pipeline.robots.archer.standin import StandIn
    from pipeline.robots.archer.standin.board import Switch
    from pipeline.robots.archer.twin import Trial
    from robot.runtime.settings import load_settings

    if not seconds > 0:
        raise BadInputError(f"--seconds is {seconds}; give a time above 0")
    try:
        off = [Switch(name) for name in switched_off or ()]
    except ValueError as error:
        raise BadInputError(f"--off takes {', '.join(Switch)}: {error}") from error
    resolved = archers(load_config(config, overrides or ()), config)
    if not settings.exists():
        _write_settings(settings)
    standin = StandIn(load_settings(settings), resolved.twin, Trial(seed=seed), note, off)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    run = ["python", "-m", "robot", "run", str(settings), *["--lockstep"] * lockstep]
    note(f"The twin is held, ready. In another terminal: {shlex.join(run)}")
    with closing(standin):
        standin.serve(lockstep, lambda: stop.is_set() or standin.time_s >= seconds, spin)
    summary = standin.summary()
    x_m, y_m, _ = summary["position_m"]
    text = (
        f"{standin.time_s:.1f} s; falls: {len(standin.falls_s)}; at ({x_m:.2f}, {y_m:.2f}) m; "
        f"largest torque {summary['largest_torque_nm']:.2f} N m; "
        f"the board {'has halted' if summary['cut_off'] else 'is live'}"
    )
    options.show(as_json, summary, text)


def _write_settings(path: Path) -> None:
    example = resources.files("pipeline.robots.archer.standin") / "rehearsal.toml"
    try:
        path.write_bytes(example.read_bytes())
    except OSError as error:
        raise BadInputError(f"cannot write {path}: {error.strerror}") from error
    note(f"Wrote {path}.")
