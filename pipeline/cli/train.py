"""`zdp train`."""

from typing import Annotated

import typer

from pipeline.cli import options


def train(
    source: Annotated[
        str,
        typer.Argument(metavar="[PRESET or FILE.toml]", help="archer, paper, cartpole, or a file."),
    ] = "archer",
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
    as_json: options.Json = False,
) -> None:
    """Train a policy, gate it, and promote it into the registry."""
    options.keep_gpus_for_workers()
    from pipeline.config import load_config

    changes = [*(overrides or []), *([f"cluster.workers={workers}"] if workers else [])]
    config = load_config(source, changes)

    from pipeline.cli.summary import finish
    from pipeline.job import default_run_dir, run_job
    from pipeline.registry import Registry

    target = Registry(registry)
    run_dir = default_run_dir(source, config) if run_dir is None else run_dir
    result = run_job(config, run_dir, None if no_promote else target, channel, address, options.say)
    finish(result, target, channel, as_json)
