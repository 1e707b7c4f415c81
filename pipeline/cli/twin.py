"""`zdp simulate` and `zdp twin ...`, which run controllers on a twin."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from pipeline.cli import options
from pipeline.progress import note
from robot.errors import BadInputError

SCENARIOS = (
    "setpoint, pushes, rough or endurance; for ARCHER also square, treadmill, stairs or beam, "
    "for other robots slope, and for a humanoid also turning"
)
LAWS = "a run, a bundle, an ONNX file, or a baseline, such as raibert or clipped"

ConfigSource = Annotated[
    str | None,
    typer.Option("--config", help="A preset or TOML file. By default the policy's own, or archer."),
]
Hops = Annotated[int, typer.Option(min=1, max=30_000, help="Steps of the endurance scenario.")]
PushSize = Annotated[
    float | None,
    typer.Option(
        min=0, max=100, help="The largest push of that scenario, in N s. By default the twin's own."
    ),
]


def simulate(
    scenario: Annotated[str, typer.Argument(help=f"One of {SCENARIOS}.")],
    law: Annotated[
        str | None,
        typer.Option(help=f"What to run: {LAWS}. By default the twin's usual baseline."),
    ] = None,
    config: ConfigSource = None,
    overrides: options.Overrides = None,
    seed: Annotated[
        int, typer.Option(min=0, help="Seeds the noise and every other random draw.")
    ] = 0,
    exact: Annotated[
        bool, typer.Option("--exact", help="Control from the true state, with no sensor noise.")
    ] = False,
    randomise: Annotated[
        bool, typer.Option("--randomise", help="Draw the robot's parameters at random.")
    ] = False,
    hops: Hops = 3000,
    push: PushSize = None,
    animation: Annotated[
        Path | None, typer.Option(metavar="FILE.gif", help="Write the last minute as a GIF.")
    ] = None,
    view: Annotated[bool, typer.Option("--view", help="Watch it in MuJoCo's viewer.")] = False,
    as_json: options.Json = False,
) -> None:
    """Run one scenario in the twin. A fall still exits with 0, and a flag with no effect with 2."""
    from pipeline.commands import simulate as simulation
    from pipeline.twin import Conditions

    conditions = Conditions(seed, exact, randomise, hops, push, view)
    result = simulation.simulate(
        scenario, law, config, overrides or (), conditions, note, animation
    )
    options.show(as_json, result.as_json(), result)
    if animation is not None:
        result.write_animation(animation)
        note(f"wrote {animation}")


app = typer.Typer(
    help="Tune the baselines, and compare controllers on the twin.", no_args_is_help=True
)

_NONE = "none"
Processes = Annotated[int, typer.Option(min=1, max=256, help="How many cores to use.")]


@app.command()
def compare(
    policy: Annotated[str, typer.Argument(help=f"What to judge: {LAWS}.")],
    laws: Annotated[
        list[str] | None,
        typer.Option(
            "--law",
            help="A controller to compare with, or none. Repeatable. By default every baseline.",
        ),
    ] = None,
    chosen: Annotated[
        list[str] | None,
        typer.Option(
            "--scenario", help=f"One of {SCENARIOS}; or none. Repeatable. By default all."
        ),
    ] = None,
    drops: Annotated[
        int,
        typer.Option(
            min=0, max=10_000, help="Random starts for each controller. 0 skips the metrics."
        ),
    ] = 300,
    directions: Annotated[
        int,
        typer.Option(
            min=1,
            max=360,
            help="Directions of ARCHER's goals. For other robots, moments in a step to push at.",
        ),
    ] = 8,
    hops: Hops = 3000,
    push: PushSize = None,
    config: ConfigSource = None,
    overrides: options.Overrides = None,
    processes: Processes = 1,
    as_json: options.Json = False,
) -> None:
    """Print each controller's metrics and its result in each scenario, as Markdown."""
    from pipeline.commands.simulate import asked_of, find_law, set_up
    from pipeline.twin import Conditions, comparison

    names = [name for name in chosen if name != _NONE] if chosen else None
    if names == [] and not drops:
        raise BadInputError("--scenario none with --drops 0 leaves nothing to compare")
    scenarios_of = partial(asked_of, names=names, conditions=Conditions(hops=hops, push_n_s=push))
    setup = set_up(policy, config, overrides or (), scenarios_of)
    twin, scenarios = setup.twin, scenarios_of(setup.twin)
    others = [name for name in laws or twin.baselines() if name not in (policy, _NONE)]
    made = {policy: setup.make_law, **{name: find_law(name, twin) for name in others}}
    rest = {name: find_law(name, twin) for name in twin.other_baselines() if not laws}
    with _task_runner(processes) as run:
        records = comparison.compare(twin, made, rest, scenarios, drops, directions, run)
    options.show(as_json, comparison.as_json(twin, records), comparison.as_markdown(twin, records))


@app.command()
def search(
    family: Annotated[
        str | None,
        typer.Option(help="A baseline's name, such as clipped. By default all that have gains."),
    ] = None,
    candidates: Annotated[int, typer.Option(min=1, max=10_000, help="Sets of gains to try.")] = 40,
    screening_drops: Annotated[
        int, typer.Option(min=1, max=10_000, help="Drops for each candidate, and as many pushes.")
    ] = 24,
    finalists: Annotated[
        int, typer.Option(min=1, max=1000, help="The least number of candidates to score again.")
    ] = 4,
    drops: Annotated[
        int, typer.Option(min=1, max=10_000, help="Drops for each finalist, and as many pushes.")
    ] = 100,
    config: ConfigSource = None,
    overrides: options.Overrides = None,
    processes: Processes = 1,
    as_json: options.Json = False,
) -> None:
    """Search the gains of a robot's baselines by CMA-ES, and print how the best ones do."""
    from pipeline.commands.simulate import twin_of
    from pipeline.config import load_config
    from pipeline.twin.search import Effort

    twin = twin_of(load_config(config or "archer", overrides or ()), {})
    if family is not None and twin.families() and family not in twin.families():
        raise BadInputError(f"there is no family {family!r}; use {' or '.join(twin.families())}")
    effort = Effort(candidates, screening_drops, finalists, drops)
    with _task_runner(processes) as run:
        found = twin.search([family] if family else [*twin.families()], effort, run, note)
    options.show(as_json, found.records, found.markdown)


@contextmanager
def _task_runner(processes: int) -> Iterator[Callable[..., list[Any]]]:
    """In this process, or else on a private Ray."""
    import cluster
    from pipeline.training.workers import connected

    def run(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
        def tell(done: int) -> None:
            note(f"{done} of {len(arguments)} done")

        if processes > 1:
            return cluster.run_tasks(function, arguments, math.inf, processes, tell)
        results = []
        for argument in arguments:
            results.append(function(argument))
            tell(len(results))
        return results

    with connected(None) if processes > 1 else nullcontext():
        yield run
