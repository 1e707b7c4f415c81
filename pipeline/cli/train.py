"""`zdp train` and `zdp promote`."""

import shlex
from typing import TYPE_CHECKING, Annotated

import typer

from pipeline.cli import options

if TYPE_CHECKING:
    from pipeline.commands.results import Run


def train(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[PRESET or FILE.toml]",
            help="archer, lab, large_batch, paper, cartpole, rabbit, humanoid, or a file. "
            "By default archer, or --from's.",
        ),
    ] = None,
    run_dir: Annotated[
        str | None,
        typer.Option(help="A folder or URL; a run that is there resumes. By default, under runs/."),
    ] = None,
    registry: options.Registry = options.DEFAULT_REGISTRY,
    channel: options.Channel = options.DEFAULT_CHANNEL,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Gradient workers. By default, as many as fit.")
    ] = None,
    address: options.Address = None,
    overrides: options.Overrides = None,
    no_promote: Annotated[
        bool, typer.Option("--no-promote", help="Stop after the export.")
    ] = False,
    loosen_gates: options.LoosenGates = False,
    as_json: options.Json = False,
    from_run: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="RUN",
            help="Start from this run's policy, and stop when the loss stops falling.",
        ),
    ] = None,
    logs: Annotated[
        list[str] | None,
        typer.Option(
            "--log",
            metavar="FILE",
            help="With --from: fit the twin and the model to this flight log. Repeatable.",
        ),
    ] = None,
    no_publish: options.NoPublish = False,
) -> None:
    """Train a policy, gate it, and promote it into the registry."""
    options.leave_room_for_workers()
    from pipeline.runs.retraining import plan_training

    plan = plan_training(source, overrides or [], run_dir, workers, from_run, logs or [])

    from pipeline.commands.promote import Destination
    from pipeline.commands.train import run_job
    from pipeline.registry import Registry
    from pipeline.runs.stopping import stop_on_signals

    to = Destination(Registry(registry), channel, loosen_gates, publishes=not no_publish)
    with stop_on_signals():
        run = run_job(plan, to, address, promote=not no_promote)
    finish(run, as_json)


def promote(
    run: Annotated[str, typer.Argument(metavar="RUN", help="A run's folder or URL.")],
    registry: options.Registry = options.DEFAULT_REGISTRY,
    channel: options.Channel = options.DEFAULT_CHANNEL,
    address: options.Address = None,
    overrides: options.Overrides = None,
    loosen_gates: options.LoosenGates = False,
    reinstate: options.Reinstate = False,
    as_json: options.Json = False,
    no_publish: options.NoPublish = False,
) -> None:
    """Gate a run's newest checkpoint, and publish it if it passes. --set is not stored."""
    options.leave_room_for_workers()
    from pipeline.commands.promote import Destination, promote_run
    from pipeline.registry import Registry
    from pipeline.runs.stopping import stop_on_signals

    to = Destination(
        Registry(registry),
        channel,
        loosen_gates,
        reinstate,
        superseded=True,
        publishes=not no_publish,
    )
    with stop_on_signals():
        result = promote_run(run, overrides or [], to, address)
    finish(result, as_json)


def finish(run: "Run", as_json: bool) -> None:
    """Say where things are and what to run next. Raises RefusedError if a gate refused."""
    from pipeline.commands.results import check_ended_well
    from pipeline.registry import Registry
    from pipeline.runs.changes import changes_text

    parts = [changes_text(run.changes), repr(run)] if run.changes else [repr(run)]
    if run.pull_command:
        parts.append(f"Pull it with:\n  {run.pull_command}")
    elif all(gate.passed for gate in run.gates):
        words = ["zdp", "promote", run.location]
        if run.registry != Registry(options.DEFAULT_REGISTRY).location:
            words += ["--registry", run.registry]
        if run.channel != options.DEFAULT_CHANNEL:
            words += ["--channel", run.channel]
        action = "Publish it" if run.gates else "Gate and publish it"
        parts.append(f"{action} with:\n  {shlex.join(words)}")
    options.show(as_json, run.as_json(), "\n" + "\n\n".join(parts))
    check_ended_well(run)
