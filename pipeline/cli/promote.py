"""`zdp promote`."""

from typing import Annotated

import typer

from pipeline.cli import options


def promote(
    run: Annotated[str, typer.Argument(metavar="RUN", help="A run's folder or URL.")],
    registry: options.Registry = options.DEFAULT_REGISTRY,
    channel: options.Channel = options.DEFAULT_CHANNEL,
    address: options.Address = None,
    overrides: options.Overrides = None,
    loosen_gates: options.LoosenGates = False,
    reinstate: options.Reinstate = False,
    as_json: options.Json = False,
) -> None:
    """Gate a run's newest checkpoint, and publish it if it passes. --set is not stored."""
    options.leave_room_for_workers()
    from pipeline.cli.summary import finish
    from pipeline.job import promote_run
    from pipeline.registry import Registry
    from pipeline.registry.permissions import Permissions
    from pipeline.training import stop_on_signals

    target, allowed = Registry(registry), Permissions(loosen_gates, reinstate, superseded=True)
    with stop_on_signals():
        result = promote_run(run, overrides or [], target, channel, address, options.say, allowed)
    finish(result, target, channel, as_json)
