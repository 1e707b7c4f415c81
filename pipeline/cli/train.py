"""`zdp train`."""

from typing import Annotated

import typer

from pipeline.cli import options


def train(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[PRESET or FILE.toml]",
            help="archer, paper, cartpole, rabbit, or a file. By default archer, or --from's.",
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
            help="Start from this run's policy, and stop when the loss levels.",
        ),
    ] = None,
    logs: Annotated[
        list[str] | None,
        typer.Option(
            "--log",
            metavar="FILE",
            help="With --from: fit the model to this flight log. Repeatable.",
        ),
    ] = None,
) -> None:
    """Train a policy, gate it, and promote it into the registry."""
    options.leave_room_for_workers()
    from pipeline.retraining import plan_training

    plan = plan_training(source, overrides or [], run_dir, workers, from_run, logs or [])

    from pipeline.cli.summary import finish
    from pipeline.job import run_job
    from pipeline.registry import Registry
    from pipeline.registry.permissions import Permissions
    from pipeline.training import stop_on_signals

    target, allowed = Registry(registry), Permissions(loosen_gates)
    destination = None if no_promote else target
    with stop_on_signals():
        result = run_job(plan, destination, channel, address, options.say, allowed)
    finish(result, target, channel, as_json)
