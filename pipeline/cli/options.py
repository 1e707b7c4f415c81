"""Flags that several commands share, and how a command prints its result."""

import json
import os
import sys
from contextlib import ExitStack
from typing import Annotated, Any

import typer

DEFAULT_REGISTRY = "registry"
DEFAULT_CHANNEL = "stable"

_STDOUT, _STDERR = 1, 2
_diversion = ExitStack()


def _keep_stdout_for_json(context: typer.Context, as_json: bool) -> bool:
    """Until `show`, whatever a user's code, a library or a child process prints goes to stderr."""
    if as_json and sys.stdout and sys.stderr:  # each is None if the shell has closed it
        stdout = os.dup(_STDOUT)
        _diversion.callback(os.close, stdout)
        _diversion.callback(os.dup2, stdout, _STDOUT)
        _diversion.callback(sys.stdout.flush)
        os.dup2(_STDERR, _STDOUT)
        context.find_root().call_on_close(_diversion.close)
    return as_json


Json = Annotated[
    bool, typer.Option("--json", help="Print the result as JSON.", callback=_keep_stdout_for_json)
]
Registry = Annotated[
    str, typer.Option("--registry", help="The registry: a folder or a URL such as s3://lab/zdp.")
]
Channel = Annotated[str, typer.Option("--channel", help="The channel that robots follow.")]
Address = Annotated[
    str | None,
    typer.Option("--address", help="A Ray cluster: HOST:PORT or auto. By default, a private one."),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change one config key. Repeatable."),
]
LoosenGates = Annotated[
    bool, typer.Option("--loosen-gates", help="Allow looser limits than the channel has now.")
]
NoPublish = Annotated[
    bool,
    typer.Option("--no-publish", help="Run the gates and write the report, but publish nothing."),
]
Reinstate = Annotated[
    bool, typer.Option("--reinstate", help="Allow weights that a rollback withdrew.")
]


def show(as_json: bool, record: Any, text: object) -> None:
    """A command's result: the record with --json, and otherwise the text."""
    _diversion.close()
    print(json.dumps(record, indent=2, allow_nan=False) if as_json else text)


def keep_gpus_for_workers() -> None:
    """Call before JAX is imported, or this process would take the memory of a worker's GPU."""
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ.pop("JAX_ENABLE_X64", None)  # a shell that is set up for other work


def leave_room_for_workers() -> None:
    """Waste no time on their cores. Call before NumPy is imported."""
    # After each call, OpenBLAS's threads would spin for 2^28 cycles before they sleep.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    from cluster.worker import collect_garbage_rarely

    collect_garbage_rarely()
