"""`zdp evaluate`."""

from typing import Annotated

import typer

from pipeline.cli import options
from robot.errors import RefusedError


def evaluate(
    policy: Annotated[
        str, typer.Argument(metavar="RUN, BUNDLE or FILE.onnx", help="The policy to gate.")
    ],
    config: Annotated[
        str | None,
        typer.Option(
            help="A preset or file to gate by. By default its own; archer for a bare file."
        ),
    ] = None,
    registry: Annotated[
        str | None, typer.Option(help="Also compare with this registry's bundle on --channel.")
    ] = None,
    channel: options.Channel = options.DEFAULT_CHANNEL,
    address: options.Address = None,
    overrides: options.Overrides = None,
    as_json: options.Json = False,
) -> None:
    """Run the gates and print them. Nothing is published or changed."""
    options.leave_room_for_workers()
    from pipeline.api.results import Evaluation
    from pipeline.evaluation import evaluate_policy
    from pipeline.verdict import as_table, failed

    found = evaluate_policy(policy, config, overrides or [], registry, channel, address)
    result = Evaluation(policy, *found)
    if as_json:
        options.print_json(result.as_json())
    else:
        print(as_table(result.gates))
    if not result:
        refusal = f"refused by {', '.join(failed(result.gates))}"
        raise RefusedError("\n".join([refusal, *map(str, result.advice)]))
