"""`zdp certify`."""

from typing import Annotated

import typer

from pipeline.cli import options
from robot.errors import RefusedError


def certify(
    policy: Annotated[
        str, typer.Argument(metavar="RUN, BUNDLE or FILE.onnx", help="The policy to prove stable.")
    ],
    config: Annotated[
        str | None,
        typer.Option(
            help="A preset or file with the model. By default its own; archer for a bare file."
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
    from pipeline.certification import certify_policy

    certificate = certify_policy(policy, config, overrides or [], address, check)
    if as_json:
        options.print_json(certificate.as_json())
    else:
        print(certificate)
    if not certificate:
        raise RefusedError(f"stability is not proved: the claim is {certificate.verdict}")
