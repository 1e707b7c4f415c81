"""`zdp evaluate` and `zdp certify`, which judge a policy and change nothing."""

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
            help="A preset or file to gate by. By default its own; for a file, archer or lab."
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
    from pipeline.commands.evaluate import evaluate_policy
    from pipeline.gates.verdict import failed

    result = evaluate_policy(policy, config, overrides or [], registry, channel, address)
    options.show(as_json, result.as_json(), result)
    if not result:
        refusal = f"refused by {', '.join(failed(result.gates))}"
        raise RefusedError("\n".join([refusal, *map(str, result.advice)]))


def certify(
    policy: Annotated[
        str, typer.Argument(metavar="RUN, BUNDLE or FILE.onnx", help="The policy to prove stable.")
    ],
    config: Annotated[
        str | None,
        typer.Option(
            help="A preset or file with the model. By default its own; for a file, archer or lab."
        ),
    ] = None,
    check: Annotated[
        bool,
        typer.Option(
            "--check", help="Prove the certificate that the run or bundle holds, and fit nothing."
        ),
    ] = False,
    address: options.Address = None,
    overrides: options.Overrides = None,
    as_json: options.Json = False,
) -> None:
    """Prove that a policy's file is stable on its model. Exits with 0 only if that is proved."""
    options.leave_room_for_workers()
    from pipeline.commands.certify import certify_policy

    certificate = certify_policy(policy, config, overrides or [], address, check)
    options.show(as_json, certificate.as_json(), certificate)
    if not certificate:
        raise RefusedError(f"stability is not proved: the claim is {certificate.verdict}")
