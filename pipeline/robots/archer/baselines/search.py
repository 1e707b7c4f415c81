"""The search for ARCHER's hand-made laws: what a law is scored on, and the table of the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pipeline.pages.tables import markdown_table
from pipeline.robots.archer.baselines.named import HAND_MADE
from pipeline.robots.archer.config.twin import TwinConfig
from pipeline.robots.archer.twin import measures
from pipeline.robots.archer.twin.flight import fly
from pipeline.robots.archer.twin.laws import name_of
from pipeline.robots.archer.twin.model import packed
from pipeline.robots.archer.twin.trial import Trial
from pipeline.twin.comparison import RunTasks
from pipeline.twin.search import Effort, Family, evolve, finalists, front
from pipeline.twin.survival import Survival, survival
from robot.controller import ControllerSettings

# Both differ from the seed of the trials that laws are later compared on.
_SCREENING_SEED, _FINAL_SEED = 1000, 1001
# Screening flies the hardest third of its trials, since nearly every law survives the rest.
_HARD_SHARE = 3
# What a fall in every screening trial of one kind is worth, and the time given to never settling.
_FALLS_S, _NEVER_S = 4.0, 15.0

FAMILIES = {
    "clipped": Family(HAND_MADE["clipped"], (0.1, 0.05, 0.1, 0.15)),
    "round": Family(HAND_MADE["round"], (0.1, 0.05, 0.1, 0.1, 0.1)),
    "shaped": Family(HAND_MADE["shaped"], (0.1, 0.05, 0.1, 0.1, 0.1, 0.08, 0.15)),
}


class Trials(NamedTuple):
    drops: Sequence[Trial]
    pushed: Sequence[Trial]
    goals: Sequence[Trial]


@dataclass(frozen=True)
class Score:
    law: Any
    survival: Survival
    pushed: Survival
    settling_s: float

    @property
    def merits(self) -> tuple[float, ...]:
        return self.survival.share, self.pushed.share, -self.settling_s

    @property
    def loss(self) -> float:
        falls = 2 - self.survival.share - self.pushed.share
        return min(self.settling_s, _NEVER_S) + _FALLS_S * falls


def score(twin: TwinConfig, settings: ControllerSettings, trials: Trials, law: Any) -> Score:
    """With the true state."""
    drops, pushed, goals = (fly(twin, settings, law, each) for each in trials)
    return Score(law, survival(drops), survival(pushed), measures.settling_s(goals))


def _hard_trials(count: int) -> Trials:
    """The fastest drops, the pushes that point most toward the goal, and two of the goals."""
    drops = measures.drops(_HARD_SHARE * count, _SCREENING_SEED)
    drops.sort(key=lambda drop: -math.hypot(*drop.velocity_m_s))
    pushed = measures.pushed_trials(_HARD_SHARE * count, _SCREENING_SEED)
    pushed.sort(key=lambda trial: -np.dot(trial.pushes[0].impulse_n_s, trial.goals[-1][1:]))
    goals = measures.settling_trials(8)
    return Trials(drops[:count], pushed[:count], [goals[0], goals[3]])


def search(
    twin: TwinConfig,
    settings: ControllerSettings,
    family: Family,
    effort: Effort,
    run: RunTasks,
    say: Callable[[str], None],
) -> list[Score]:
    """Evolve laws on hard trials, then score the best, their front and the start on fresh ones."""
    twin, count = packed(twin), effort.final_drops
    screen = partial(score, twin, settings, _hard_trials(effort.screening_drops))
    scores = evolve(family, lambda laws: run(screen, laws), effort.candidates, _SCREENING_SEED)
    laws = finalists(family, scores, effort.finalists)
    say(f"scoring {len(laws)} finalists on {count} fresh drops and as many pushes")
    drops, pushed = measures.drops(count, _FINAL_SEED), measures.pushed_trials(count, _FINAL_SEED)
    fresh = Trials(drops, pushed, measures.settling_trials(8))
    return run(partial(score, twin, settings, fresh), laws)


def _ranked(families: dict[str, list[Score]]) -> list[tuple[Score, bool]]:
    """Each family's finalists, safest first, and whether each is on its family's front."""
    return [
        (each, each in front(scores))
        for scores in families.values()
        for each in sorted(scores, key=lambda each: each.merits, reverse=True)
    ]


def cells(each: Score) -> list[str]:
    return [str(each.survival), str(each.pushed), measures.seconds_text(each.settling_s)]


def as_markdown(families: dict[str, list[Score]]) -> str:
    header = ["Law", "Survives", "Survives a push", "Settles from 2 m", "On its family's front"]
    rows = [
        [f"`{name_of(each.law)}`", *cells(each), "yes" if best else "no"]
        for each, best in _ranked(families)
    ]
    return markdown_table(header, rows)


def as_json(families: dict[str, list[Score]]) -> list[dict[str, Any]]:
    return [
        {
            "law": name_of(each.law),
            "survival": each.survival.as_json(),
            "pushed": each.pushed.as_json(),
            "settling_s": measures.finite(each.settling_s),
            "on_front": on_front,
        }
        for each, on_front in _ranked(families)
    ]
