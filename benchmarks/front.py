"""Survival, pushes and settling of some laws on the default twin, as a table.

Each argument is a law as `zdp simulate --law` takes it. It may have a label, as in
"policy, seed 1=runs/second".
"""

import argparse
import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import cluster
from pipeline.commands.simulate import set_up
from pipeline.pages.tables import markdown_table
from pipeline.robots.archer.baselines import Trials, score
from pipeline.robots.archer.twin import metrics
from pipeline.training.workers import connected
from pipeline.twin.comparison import TEST_SEED
from pipeline.twin.search import Score, beats

TRIALS = Trials(
    metrics.drops(300, TEST_SEED),
    metrics.pushed_trials(200, TEST_SEED),
    metrics.settling_trials(),
)


def scored(overrides: list[str], law: str) -> Score:
    setup = set_up(law, None, overrides)
    found = score(setup.twin.config.twin, setup.twin.settings, TRIALS, setup.make_law())
    return replace(found, law=law)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="+", metavar="[LABEL=]LAW")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    flags = parser.parse_args()
    laws = {each.partition("=")[0]: each.split("=", 1)[-1] for each in flags.laws}
    paths = [str(Path(law).resolve()) if Path(law).exists() else law for law in laws.values()]
    with connected(None):
        found = cluster.run_tasks(partial(scored, flags.set), paths, math.inf)
    scores = dict(zip(laws, found, strict=True))
    rows = [
        [
            label,
            *each.cells().values(),
            ", ".join(name for name in scores if beats(scores[name], each)),
        ]
        for label, each in scores.items()
    ]
    print(markdown_table(["Controller", *found[0].cells(), "Beaten in all three by"], rows))


if __name__ == "__main__":
    main()
