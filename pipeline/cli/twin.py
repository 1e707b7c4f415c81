"""`zdp twin ...`."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Annotated, Any

import typer

from pipeline.cli import options
from pipeline.cli.simulate import LAWS, SCENARIOS, ConfigSource, Hops, PushSize
from robot.errors import BadInputError

app = typer.Typer(help="Tune the baselines, and compare laws on the twin.", no_args_is_help=True)

_NONE = "none"
Processes = Annotated[int, typer.Option(min=1, max=256, help="How many cores to use.")]


@app.command()
def compare(
    policy: Annotated[str, typer.Argument(help=f"What to judge: {LAWS}.")],
    laws: Annotated[
        list[str] | None,
        typer.Option(
            "--law",
            help="A law to set beside it, or none. Repeatable. By default every baseline, and in "
            "the figures also the rest of the hand-made laws' front.",
        ),
    ] = None,
    chosen: Annotated[
        list[str] | None,
        typer.Option(
            "--scenario", help=f"One of {SCENARIOS}; or none. Repeatable. By default all."
        ),
    ] = None,
    drops: Annotated[int, typer.Option(min=0, max=10_000, help="0 skips the figures.")] = 300,
    directions: Annotated[
        int,
        typer.Option(
            min=1, max=360, help="Of the 2 and 10 m goals. For RABBIT, moments in a step."
        ),
    ] = 8,
    hops: Hops = 3000,
    push: PushSize = None,
    config: ConfigSource = None,
    overrides: options.Overrides = None,
    processes: Processes = 1,
    as_json: options.Json = False,
) -> None:
    """Print survival, settling and parking, and every scenario by every law, as Markdown."""
    from pipeline.simulation import find_law, set_up
    from pipeline.twin import Conditions, comparison

    setup, conditions = (
        set_up(policy, config, overrides or ()),
        Conditions(hops=hops, push_n_s=push),
    )
    twin = setup.twin
    names = [name for name in chosen or twin.scenarios(conditions) if name != _NONE]
    scenarios = {name: twin.scenario(name, conditions) for name in names}
    if not scenarios and not drops:
        raise BadInputError("--scenario none with --drops 0 leaves nothing to compare")
    others = [name for name in laws or twin.baselines() if name not in (policy, _NONE)]
    made = {policy: setup.make_law, **{name: find_law(name, twin) for name in others}}
    rest = {name: find_law(name, twin) for name in twin.other_baselines() if not laws}
    with _task_runner(processes) as run:
        records = comparison.compare(twin, made, rest, scenarios, drops, directions, run)
    if as_json:
        options.print_json(comparison.as_json(twin, records))
    else:
        print(comparison.as_markdown(twin, records))


@app.command()
def search(
    family: Annotated[
        str | None,
        typer.Option(help="A baseline's name, such as clipped. By default all that have gains."),
    ] = None,
    candidates: Annotated[int, typer.Option(min=1, max=10_000, help="Laws to screen.")] = 40,
    screening_drops: Annotated[
        int, typer.Option(min=1, max=10_000, help="And as many pushes, for each law.")
    ] = 24,
    finalists: Annotated[int, typer.Option(min=1, max=1000, help="Least to score anew.")] = 4,
    drops: Annotated[
        int, typer.Option(min=1, max=10_000, help="And as many pushes, for each finalist.")
    ] = 100,
    config: ConfigSource = None,
    overrides: options.Overrides = None,
    processes: Processes = 1,
    as_json: options.Json = False,
) -> None:
    """Search the gains of a robot's hand-made laws by CMA-ES, and print how the best ones do."""
    from pipeline.config import load_config
    from pipeline.simulation import twin_of
    from pipeline.twin.search import Effort

    twin = twin_of(load_config(config or "archer", overrides or ()), {})
    if family is not None and twin.families() and family not in twin.families():
        raise BadInputError(f"there is no family {family!r}; use {' or '.join(twin.families())}")
    effort = Effort(candidates, screening_drops, finalists, drops)
    with _task_runner(processes) as run:
        found = twin.search([family] if family else [*twin.families()], effort, run, options.say)
    if as_json:
        options.print_json(found.records)
    else:
        print(found.markdown)


@contextmanager
def _task_runner(processes: int) -> Iterator[Callable[..., list[Any]]]:
    """In this process, or else on a private Ray."""
    import cluster
    from pipeline import training

    def run(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
        def tell(done: int) -> None:
            options.say(f"{done} of {len(arguments)} done")

        if processes > 1:
            return cluster.run_tasks(function, arguments, math.inf, processes, tell)
        results = []
        for argument in arguments:
            results.append(function(argument))
            tell(len(results))
        return results

    options.keep_gpus_for_workers()
    with training.connected(None) if processes > 1 else nullcontext():
        yield run
