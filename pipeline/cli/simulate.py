"""`zdp simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli import options

SCENARIOS = (
    "setpoint, pushes, rough or endurance; for ARCHER also square, treadmill, stairs or beam, "
    "and for RABBIT slope"
)
LAWS = "a run, a bundle, an ONNX file, or a baseline, such as raibert or clipped"

ConfigSource = Annotated[
    str | None,
    typer.Option("--config", help="A preset or TOML file. By default the policy's own, or archer."),
]
Hops = Annotated[int, typer.Option(min=1, max=30_000, help="Length of the endurance scenario.")]
PushSize = Annotated[
    float | None,
    typer.Option(min=0, max=100, help="Its largest push, in N s. By default 2, or RABBIT's 15."),
]


def simulate(
    scenario: Annotated[str, typer.Argument(help=f"One of {SCENARIOS}.")],
    law: Annotated[
        str | None,
        typer.Option(help=f"What to run: {LAWS}. By default round, or RABBIT's clipped."),
    ] = None,
    config: ConfigSource = None,
    overrides: options.Overrides = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the noise and all else that is random.")] = 0,
    exact: Annotated[
        bool, typer.Option("--exact", help="Control from the true state, not the estimator's.")
    ] = False,
    randomise: Annotated[
        bool, typer.Option("--randomise", help="Draw the robot's figures from twin.spread.")
    ] = False,
    hops: Hops = 3000,
    push: PushSize = None,
    animation: Annotated[
        Path | None, typer.Option(metavar="FILE.gif", help="Write the last minute as a GIF.")
    ] = None,
    view: Annotated[bool, typer.Option("--view", help="Watch it in MuJoCo's viewer.")] = False,
    as_json: options.Json = False,
) -> None:
    """Run one scenario in the twin. A fall is a result, so the exit code is still 0."""
    from pipeline import simulation
    from pipeline.twin import Conditions

    if animation is not None:
        simulation.check_can_write_animation(animation)
    conditions = Conditions(seed, exact, randomise, hops, push, view)
    result = simulation.simulate(scenario, law, config, overrides or (), conditions, options.say)
    if as_json:
        options.print_json(result.as_json())
    else:
        print(result)
    if animation is not None:
        result.write_animation(animation)
        options.say(f"wrote {animation}")
