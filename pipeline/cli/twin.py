"""`zdp twin ...`."""

from dataclasses import replace
from typing import Annotated

import typer

from pipeline.cli import options
from pipeline.cli.simulate import LAWS, SCENARIOS, ConfigSource, Hops, PushSize
from robot.errors import BadInputError

app = typer.Typer(help="Tune the baselines, and compare laws on the twin.", no_args_is_help=True)

_NONE = "none"
Processes = Annotated[int, typer.Option(min=1, max=256, help="How many cores to fly on.")]


@app.command()
def compare(
    policy: Annotated[str, typer.Argument(help=f"What to judge: {LAWS}.")],
    laws: Annotated[
        list[str] | None,
        typer.Option(
            "--law",
            help="A law to set beside it, or none. Repeatable. By default every baseline, and in "
            "the figures also the rest of the clipped laws' front.",
        ),
    ] = None,
    chosen: Annotated[
        list[str] | None,
        typer.Option(
            "--scenario", help=f"One of {SCENARIOS}; or none. Repeatable. By default all."
        ),
    ] = None,
    drops: Annotated[int, typer.Option(min=0, max=10_000, help="0 skips the figures.")] = 300,
    directions: Annotated[int, typer.Option(min=1, max=360, help="Of the 2 and 10 m goals.")] = 8,
    hops: Hops = 3000,
    push: PushSize = 2.0,
    config: ConfigSource = None,
    overrides: options.Overrides = None,
    processes: Processes = 1,
    as_json: options.Json = False,
) -> None:
    """Print survival, settling and parking, and every scenario by every law, as Markdown."""
    from pipeline.twin import comparison, tables
    from pipeline.twin.baselines import BASELINES, REST_OF_CLIPPED_FRONT, Contender
    from pipeline.twin.laws import name_of
    from pipeline.twin.lineup import find_contender, line_up
    from pipeline.twin.processes import runner
    from pipeline.twin.scenarios import find_scenario, scenarios

    courses = {
        name: find_scenario(name, hops, push) for name in chosen or scenarios() if name != _NONE
    }
    if not courses and not drops:
        raise BadInputError("--scenario none with --drops 0 leaves nothing to compare")
    lineup = line_up(policy, config, overrides or ())
    others = [name for name in dict.fromkeys(laws or BASELINES) if name not in (policy, _NONE)]
    contenders = [lineup.contender, *(find_contender(name, lineup.config) for name in others)]
    rest = [] if laws else [Contender.of(name_of(law), law) for law in REST_OF_CLIPPED_FRONT]
    programme = comparison.Programme(
        lineup.config.twin, lineup.settings, courses, drops, directions
    )
    with runner(processes) as run:
        records = comparison.compare(programme, contenders, rest, run, options.say)
    if as_json:
        options.print_json(tables.comparison_json(programme, records))
    else:
        print(tables.comparison_markdown(programme, records))


@app.command()
def search(
    family: Annotated[str | None, typer.Option(help="clipped or round. By default both.")] = None,
    candidates: Annotated[int, typer.Option(min=1, max=10_000, help="Laws to screen.")] = 40,
    screening_drops: Annotated[int, typer.Option(min=1, max=10_000, help="For each law.")] = 24,
    finalists: Annotated[int, typer.Option(min=1, max=1000, help="Least to score anew.")] = 4,
    drops: Annotated[int, typer.Option(min=1, max=10_000, help="For each finalist.")] = 100,
    config: ConfigSource = None,
    overrides: options.Overrides = None,
    processes: Processes = 1,
    as_json: options.Json = False,
) -> None:
    """Search the gains of the hand-made laws, and print their survival and settling."""
    from pipeline.config import load_config
    from pipeline.twin import search as tuning
    from pipeline.twin import tables, trimmed_settings
    from pipeline.twin.baselines import lqr_law
    from pipeline.twin.laws import RaibertLaw, RoundLaw
    from pipeline.twin.lineup import check_is_hopper
    from pipeline.twin.processes import runner

    if family is not None and family not in tuning.FAMILIES:
        raise BadInputError(f"there is no family {family!r}; use {' or '.join(tuning.FAMILIES)}")
    loaded = load_config(config or "archer", overrides or ())
    check_is_hopper(loaded)
    twin, settings = loaded.twin, trimmed_settings(loaded.twin, loaded.controller)
    effort = tuning.Effort(candidates, screening_drops, finalists, drops)
    results = {}
    with runner(processes) as run:
        for name in [family] if family else tuning.FAMILIES:
            known: list[tuning.Tunable] = [RoundLaw()]
            if name == "clipped":
                lqr = lqr_law(loaded)
                known = [lqr, *(replace(law, error_clip_m=0.5) for law in (lqr, RaibertLaw()))]
            kind = tuning.FAMILIES[name]
            results[name] = tuning.search(twin, settings, kind, known, effort, run, options.say)
    if as_json:
        options.print_json(tables.search_json(results))
    else:
        print(tables.search_markdown(results))
