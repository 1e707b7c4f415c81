"""`zdp bench` and `zdp check-gpu`."""

import shutil
import sys
from typing import Annotated, Any

import typer

from pipeline.cli import options
from pipeline.progress import note
from robot.errors import BadInputError, RefusedError, ZdpError

_LONGEST_S = 3600


def bench(
    source: Annotated[
        str,
        typer.Argument(metavar="[PRESET or FILE.toml]", help="The problem to measure."),
    ] = "archer",
    overrides: options.Overrides = None,
    seconds: Annotated[float, typer.Option(help="CPU time to spend on each figure.")] = 3.0,
    peers: Annotated[
        bool, typer.Option(help="Time IPOPT, Crocoddyl and mpc.pytorch, if installed.")
    ] = True,
    peer_python: Annotated[
        str | None,
        typer.Option(
            help="A Python that has crocoddyl and casadi, or torch and mpc. By default, this."
        ),
    ] = None,
    scaling: Annotated[
        bool, typer.Option("--scaling", help="Also at 10 times the batch, and the horizon.")
    ] = False,
    cold_start: Annotated[
        bool, typer.Option(help="Time a whole `zdp train` with an empty cache.")
    ] = True,
    as_json: options.Json = False,
) -> None:
    """Time a training step, other solvers on the same problem, and training from a cold start."""
    from pipeline.bench.figures import as_text, failed_peers, measure
    from pipeline.bench.timing import measure_cold_start, on_one_core
    from pipeline.config import load_config

    if not 0 <= seconds <= _LONGEST_S:
        raise BadInputError(f"--seconds must be from 0 to {_LONGEST_S}, not {seconds}")
    if peer_python is not None and shutil.which(peer_python) is None:
        raise BadInputError(f"--peer-python: {peer_python} is not a program")
    changes = overrides or []
    config = load_config(source, changes)
    train = config.train
    batch = [
        f"train.batch_size={10 * train.batch_size}",
        f"train.shard_size={10 * train.shard_size}",
    ]

    def scaled(horizon: int) -> dict[str, Any]:
        tenfold = {"batch": batch, "horizon": [f"solver.horizon={10 * horizon}"]} if scaling else {}
        return {name: load_config(source, changes + more) for name, more in tenfold.items()}

    scaled(config.solver.horizon)  # to refuse early. A derived horizon is known only once measured.
    note("Measuring a training step on one core")
    python = (peer_python or sys.executable) if peers else None
    result = on_one_core(measure, config, seconds, python)
    for name, larger in scaled(result["step"]["horizon"]).items():
        note(f"Measuring at 10 times the {name}")
        result.setdefault("scaling", {})[name] = on_one_core(measure, larger, seconds, None)["step"]
    try:
        if cold_start:
            note("Training from a cold start")
            result["cold_start"] = measure_cold_start(source, changes)
    finally:
        options.show(as_json, {"format_version": 1} | result, as_text(result))
    if failed := failed_peers(result):
        raise ZdpError(f"{' and '.join(failed)} failed. --no-peers leaves the other solvers out")


def check_gpu(
    source: Annotated[
        str,
        typer.Argument(metavar="[PRESET or FILE.toml]", help="The problem to check it on."),
    ] = "archer",
    overrides: options.Overrides = None,
    address: options.Address = None,
    as_json: options.Json = False,
) -> None:
    """Compare a GPU worker's gradients with a CPU worker's, repeat them, and time both."""
    options.leave_room_for_workers()
    from pipeline.bench import gpu
    from pipeline.config import load_config

    result = gpu.check_gpu(load_config(source, overrides or []), address)
    options.show(as_json, result, gpu.as_text(result))
    if not result["passed"]:
        raise RefusedError("this GPU's gradients differ from the CPU's, or do not repeat")
