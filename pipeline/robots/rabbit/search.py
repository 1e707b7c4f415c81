"""The search for RABBIT's hand-made laws: what a law is scored on, and the table of the result."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pipeline.pages.tables import markdown_table
from pipeline.robots.rabbit import measures
from pipeline.robots.rabbit.config import FASTEST_M_S, BodyConfig
from pipeline.robots.rabbit.laws import HAND_MADE, Placement
from pipeline.robots.rabbit.twin.controller import Settings
from pipeline.robots.rabbit.twin.walk import walk
from pipeline.twin import Conditions
from pipeline.twin.comparison import RunTasks
from pipeline.twin.search import Effort, Family, Found, evolve, finalists
from pipeline.twin.survival import Survival, survival

# Both differ from the seed of the trials that laws are later compared on.
_SCREENING_SEED, _FINAL_SEED = 1000, 1001
_HARD_PUSHES_N_S = (25.0, 60.0)
# What a fall after every push is worth, and the time given to never reaching a speed.
_FALLS_S, _NEVER_S = 1.5, 5.0
_SPREADS = {"forward": 0.02, "backward": 0.02, "neutral": 0.01}


@dataclass(frozen=True)
class Score:
    law: Placement
    pushed: Survival
    reaching_s: float

    @property
    def merits(self) -> tuple[float, ...]:
        return self.pushed.share, -self.reaching_s

    @property
    def loss(self) -> float:
        return self.reaching_s + _FALLS_S * (1 - self.pushed.share)


def score(body: BodyConfig, settings: Settings, count: int, seed: int, law: Placement) -> Score:
    """With sensor noise, on `count` pushes at rest, as many at speed, and the changes of speed."""
    rng = np.random.default_rng([seed, 8])
    pushed = [
        measures.pushed(
            speed, rng.uniform(0, settings.step_s), sign * rng.uniform(*_HARD_PUSHES_N_S), seed + i
        )
        for speed in (0.0, FASTEST_M_S)
        for i, sign in enumerate(np.resize([1, -1], count).tolist())
    ]
    moments = 1 + count // 8
    delays_s = settings.step_s * (rng.random() + np.arange(moments)) / moments
    trials = pushed + measures.change_trials(delays_s.tolist(), seed)
    outcomes = walk(body, settings, law.law(settings), trials, Conditions())
    times_s = [min(measures.reaching_s(each), _NEVER_S) for each in outcomes[len(pushed) :]]
    return Score(law, survival(outcomes[: len(pushed)]), float(np.mean(times_s)))


def search(
    body: BodyConfig,
    settings: Settings,
    names: list[str],
    effort: Effort,
    run: RunTasks,
    say: Callable[[str], None],
) -> Found:
    """Each family's finalists on fresh trials, the best first."""
    best: list[Score] = []
    for start in (HAND_MADE[name] for name in names):
        family = Family(start, tuple(_SPREADS.get(name, 0.12) for name in vars(start)))
        screen = partial(score, body, settings, effort.screening_drops, _SCREENING_SEED)
        scores = evolve(family, partial(run, screen), effort.candidates, _SCREENING_SEED)
        laws = finalists(family, scores, effort.finalists)
        say(f"scoring {len(laws)} finalists on fresh trials")
        final = run(partial(score, body, settings, effort.final_drops, _FINAL_SEED), laws)
        best += sorted(final, key=lambda each: each.loss)
    rows = [[f"`{each.law}`", str(each.pushed), f"{each.reaching_s:.2f} s"] for each in best]
    records: list[dict[str, Any]] = [
        {"law": str(each.law), "pushed": each.pushed.as_json(), "reaching_s": each.reaching_s}
        for each in best
    ]
    return Found(records, markdown_table(["Law", "Survives a hard push", "New speed in"], rows))
