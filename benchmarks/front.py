"""Survival, pushes and settling of some laws on the default twin, as a table and a plot.

Each argument is a law as `zdp simulate --law` takes it. A label that begins with "policy" marks a
trained one, as in "policy, seed 1=runs/second".
"""

import argparse
import math
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt

import cluster
from pipeline.commands.simulate import set_up
from pipeline.pages.tables import markdown_table
from pipeline.robots.archer.baselines import Score, Trials, score
from pipeline.robots.archer.twin import metrics
from pipeline.training.workers import connected
from pipeline.twin.comparison import TEST_SEED
from pipeline.twin.search import beats

TRIALS = Trials(
    metrics.drops(300, TEST_SEED),
    metrics.pushed_trials(200, TEST_SEED),
    metrics.settling_trials(),
)
HEADER = ["Controller", "Survives a drop", "Survives a push", "Settles from 2 m"]


def scored(overrides: list[str], law: str) -> Score:
    setup = set_up(law, None, overrides)
    found = score(setup.twin.config.twin, setup.twin.settings, TRIALS, setup.make_law())
    return Score(law, found.survival, found.pushed, found.settling_s)


def draw(scores: dict[str, Score], file: Path) -> None:
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for label, each in scores.items():
        if math.isfinite(each.settling_s):
            share, (low, high) = each.pushed.share, each.pushed.interval
            style = "oC0" if label.startswith("policy") else "sC1"
            spread = [[100 * (share - low)], [100 * (high - share)]]
            axes.errorbar(each.settling_s, 100 * share, spread, fmt=style, elinewidth=0.5)
            place = each.settling_s, 100 * share
            axes.annotate(label, place, (4, 4), textcoords="offset points", size=7, rotation=35)
    axes.set(xlabel="settles from 2 m, s", ylabel="survives a push, % of 200")
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="+", metavar="[LABEL=]LAW")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--plot", type=Path, metavar="FILE.png")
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
    print(markdown_table([*HEADER, "Beaten in all three by"], rows))
    if flags.plot:
        draw(scores, flags.plot)


if __name__ == "__main__":
    main()
