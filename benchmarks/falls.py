"""Rare falls of ARCHER in the `endurance` scenario, with sensor noise and a spread of robots.

Each argument is a law as `zdp simulate --law` takes it. The runs of different laws have different
seeds, so that their counts can be added up.
"""

import argparse
import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import cluster
from pipeline.commands.simulate import set_up
from pipeline.robots.archer.twin import fly, scenarios
from pipeline.robots.archer.twin.quick import fly_quickly
from pipeline.training.workers import connected

FIRST_SEED = 10_000


def counted(flags: argparse.Namespace, task: tuple[int, str]) -> str:
    index, name = task
    setup, first = set_up(name, None, flags.set), FIRST_SEED + index * flags.runs
    scenario = scenarios.by_name(hops=round(4 * flags.seconds))["endurance"]
    trials = [
        replace(scenario.trial(first + run), duration_s=flags.seconds) for run in range(flags.runs)
    ]
    in_mujoco = partial(fly, estimator=True, randomise=True, record_every=40)
    simulate = fly_quickly if flags.quick else in_mujoco
    outcomes = simulate(setup.twin.config.twin, setup.twin.settings, setup.make_law(), trials)
    falls, hops = sum(not each.upright for each in outcomes), sum(each.hops for each in outcomes)
    return f"{falls} falls in {hops:,} hops"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="+", metavar="LAW")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--runs", type=int, default=60, help="for each law")
    parser.add_argument("--seconds", type=float, default=120.0, help="of each run")
    parser.add_argument("--quick", action="store_true", help="on the quick twin, not in MuJoCo")
    flags = parser.parse_args()
    paths = [str(Path(law).resolve()) if Path(law).exists() else law for law in flags.laws]
    with connected(None):
        found = cluster.run_tasks(partial(counted, flags), list(enumerate(paths)), math.inf)
    for law, text in zip(flags.laws, found, strict=True):
        print(f"{law}: {text}")


if __name__ == "__main__":
    main()
