"""Drops, pushes and settling of some laws on ARCHER's twin, with noise and a spread of robots.

Each argument is a law as `zdp simulate --law` takes it. It may have a label, as in
"policy, seed 1=runs/second".
"""

import argparse
import math
import statistics
from functools import partial
from pathlib import Path

import cluster
from pipeline.commands.simulate import set_up
from pipeline.pages.tables import markdown_table
from pipeline.robots.archer.baselines import fly_as_gated
from pipeline.robots.archer.twin import metrics, scenarios
from pipeline.robots.archer.twin.quick import fly_quickly
from pipeline.training.workers import connected
from pipeline.twin.comparison import TEST_SEED
from pipeline.twin.scenario import survival

GOALS = metrics.from_both_starts()
# A push is of 2/3 to 1 times the size that is asked for.
HARD_PUSHES = [
    trial
    for trial in metrics.pushed_trials(400, TEST_SEED + 1, 4.0, mixed=True)
    if math.hypot(*trial.pushes[0].impulse_n_s) >= 3.0
]
SURVIVED = {
    "Drops": metrics.drops(300, TEST_SEED),
    "Pushes of 2 to 3 N s": metrics.pushed_trials(300, TEST_SEED, mixed=True),
    "Pushes of 3 to 4 N s": HARD_PUSHES[:200],
}


def row_of(flags: argparse.Namespace, name: str) -> dict[str, str]:
    setup = set_up(name, None, flags.set)
    simulate = fly_quickly if flags.quick else fly_as_gated
    fly = partial(simulate, setup.twin.config.twin, setup.twin.settings, setup.make_law())
    outcomes = iter(fly([trial for each in (*SURVIVED.values(), GOALS) for trial in each]))
    row = {key: str(survival([next(outcomes) for _ in each])) for key, each in SURVIVED.items()}
    for start in "a drop", "full hops":
        times_s = [metrics.settling_s([next(outcomes)]) for _ in GOALS[::2]]
        row[f"Settles from {start}"] = f"{statistics.mean(times_s):.2f} s ({max(times_s):.2f})"
    if flags.stairs:
        stairs = scenarios.by_name()["stairs"]
        walks = fly([stairs.trial(seed) for seed in range(flags.stairs)])
        crossed = sum(each.upright and stairs.judge(each)[0] for each in walks)
        row["Stairs"] = f"{crossed} of {flags.stairs}"
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="+", metavar="[LABEL=]LAW")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--quick", action="store_true", help="on the quick twin, not in MuJoCo")
    where.add_argument("--stairs", type=int, default=0, help="also cross the stairs so many times")
    flags = parser.parse_args()
    laws = {each.partition("=")[0]: each.split("=", 1)[-1] for each in flags.laws}
    paths = [str(Path(law).resolve()) if Path(law).exists() else law for law in laws.values()]
    with connected(None):
        found = cluster.run_tasks(partial(row_of, flags), paths, math.inf)
    rows = [[label, *row.values()] for label, row in zip(laws, found, strict=True)]
    print(markdown_table(["Controller", *found[0]], rows))


if __name__ == "__main__":
    main()
