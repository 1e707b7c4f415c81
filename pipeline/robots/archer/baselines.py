"""The controllers that a policy is compared with, and the search for the hand-designed ones' gains.

LQR and iLQR import JAX when they are first made.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pipeline.robots.archer.config import ArcherConfig
from pipeline.robots.archer.config.twin import TwinConfig
from pipeline.robots.archer.twin import metrics
from pipeline.robots.archer.twin.flight import Outcome, fly
from pipeline.robots.archer.twin.laws import RaibertLaw, RoundLaw, ShapedLaw, parse_law
from pipeline.robots.archer.twin.loop import OncePerHop
from pipeline.robots.archer.twin.model import packed
from pipeline.robots.archer.twin.quick import fly_quickly, why_not
from pipeline.robots.archer.twin.trial import Trial
from pipeline.twin.scenario import Survival, survival
from pipeline.twin.search import (
    FINAL_SEED,
    SCREENING_SEED,
    Effort,
    Family,
    Found,
    RunTasks,
    Say,
    Score,
    tune,
)
from robot.controller import ControllerSettings, Law

if TYPE_CHECKING:
    from zdp_core.hopper import Hopper

# The best laws that searches have found for the default twin. `zdp twin search` starts from them.
HAND_MADE: dict[str, Law] = {
    "raibert": RaibertLaw(),
    "clipped": RaibertLaw(0.155, 0.207, 0.275, 0.39),
    "round": RoundLaw(0.223, 0.226, 0.287, 0.556, 1.92),
    "shaped": ShapedLaw(0.185, 0.212, 0.296, 0.513, 2.4, 0.241, 0.427),
}
# The same for a controller with no stance servo, such as the lab's.
HAND_MADE_WITHOUT_SERVO: dict[str, Law] = {
    "raibert": RaibertLaw(),
    "clipped": RaibertLaw(0.15, 0.296, 0.39, 0.311),
    "round": RoundLaw(0.181, 0.254, 0.412, 0.496, 1.055),
    "shaped": ShapedLaw(0.197, 0.251, 0.389, 0.517, 0.782, 0.24, 0.305),
}
# A quicker law and a safer one, also for a controller with no servo.
REST_OF_FRONT = (
    "round:0.138,0.253,0.62,0.62,0.738",
    "shaped:0.224,0.265,0.345,0.505,0.726,0.233,0.288",
)
BASELINES = ("raibert", "lqr", "clipped", "round", "shaped", "ilqr")

# Screening runs the hardest third of its trials, since nearly every law survives the rest.
_HARD_SHARE = 3
# What a fall in every screening trial of one kind is worth, and the time given to never settling.
_FALLS_S, _NEVER_S = 4.0, 15.0

FAMILIES = {
    "clipped": Family(HAND_MADE["clipped"], (0.1, 0.05, 0.1, 0.15)),
    "round": Family(HAND_MADE["round"], (0.1, 0.05, 0.1, 0.1, 0.1)),
    "shaped": Family(HAND_MADE["shaped"], (0.1, 0.05, 0.1, 0.1, 0.1, 0.08, 0.15)),
}


def hand_made(stance: str) -> dict[str, Law]:
    """The laws that were tuned for this `controller.stance`."""
    return HAND_MADE if stance == "servo" else HAND_MADE_WITHOUT_SERVO


def _resolved(config: ArcherConfig) -> str:
    from pipeline.robots.archer.hop_system import ready_to_train

    return ready_to_train(config).model_dump_json()


@cache
def _system(config_json: str) -> "Hopper":
    from pipeline.robots.archer.hop_system import hop_system

    return hop_system(ArcherConfig.model_validate_json(config_json).hopper)


@cache
def _ilqr(config_json: str) -> OncePerHop:
    from pipeline.robots.archer.online_ilqr import IlqrLaw
    from pipeline.systems.derived import with_derived
    from zdp_core import SolverOptions

    config = ArcherConfig.model_validate_json(config_json)
    options = SolverOptions(**with_derived(config, _system(config_json), {}).solver.model_dump())
    return OncePerHop(IlqrLaw(_system(config_json), options, config.hopper.bounds.max_lean_rad))


def lqr_law(config: ArcherConfig) -> RaibertLaw:
    """LQR of the config's hop model and cost. For the hopper that is a Raibert law."""
    law = _system(_resolved(config)).raibert
    return RaibertLaw(round(law.position_gain, 4), round(law.velocity_gain, 4))


def baseline(name: str, config: ArcherConfig) -> Callable[[], Law | OncePerHop] | None:
    """Makes one of `BASELINES`, or a family with gains such as clipped:0.1,0.3,0.5."""
    if name == "ilqr":
        return partial(_ilqr, _resolved(config))
    tuned = hand_made(config.controller.stance)
    law = lqr_law(config) if name == "lqr" else tuned.get(name) or parse_law(name)
    return None if law is None else lambda: law


class Trials(NamedTuple):
    drops: Sequence[Trial]
    pushed: Sequence[Trial]
    goals: Sequence[Trial]


def score_of(law: Any, dropped: Survival, pushed: Survival, settling_s: float) -> Score:
    survivals = {"survival": ("Survives a drop", dropped), "pushed": ("Survives a push", pushed)}
    loss = min(settling_s, _NEVER_S) + _FALLS_S * (2 - dropped.share - pushed.share)
    return Score(law, {**survivals, "settling_s": ("Settles from 2 m", settling_s)}, loss)


def score(
    twin: TwinConfig,
    settings: ControllerSettings,
    trials: Trials,
    law: Any,
    simulate: Callable[..., Sequence[Any]] = fly,
) -> Score:
    """By default in MuJoCo, with the true state. `simulate` takes the arguments of `fly`."""
    outcomes = iter(simulate(twin, settings, law, [trial for each in trials for trial in each]))
    drops, pushed, goals = ([*islice(outcomes, len(each))] for each in trials)
    return score_of(law, survival(drops), survival(pushed), metrics.settling_s(goals))


def fly_as_gated(
    twin: TwinConfig, settings: ControllerSettings, law: Law, trials: Sequence[Trial]
) -> list[Outcome]:
    """In MuJoCo, with sensor noise and a spread of robots."""
    return fly(twin, settings, law, trials, estimator=True, randomise=True)


def _hard_trials(count: int) -> Trials:
    """The fastest drops, the pushes that point most toward the goal, and a few of the goals."""
    drops = metrics.drops(_HARD_SHARE * count, SCREENING_SEED)
    drops.sort(key=lambda drop: -math.hypot(*drop.velocity_m_s))
    pushed = metrics.pushed_trials(_HARD_SHARE * count, SCREENING_SEED, mixed=True)
    pushed.sort(key=lambda trial: -np.dot(trial.pushes[0].impulse_n_s, trial.goals[-1][1:]))
    return Trials(drops[:count], pushed[:count], metrics.from_both_starts(8)[::3])


def search(
    twin: TwinConfig,
    settings: ControllerSettings,
    families: Sequence[str],
    effort: Effort,
    run: RunTasks,
    say: Say,
) -> Found:
    """Screen each family's gains on hard trials, and list the finalists safest first.

    The quick twin screens, if it knows the model. MuJoCo scores the finalists.
    """
    on, count = partial(score, packed(twin), settings), effort.final_drops
    screening = fly_as_gated if why_not(twin) else fly_quickly
    screen = partial(on, _hard_trials(effort.screening_drops), simulate=screening)
    drops = metrics.drops(count, FINAL_SEED)
    pushed = metrics.pushed_trials(count, FINAL_SEED, mixed=True)
    final = partial(on, Trials(drops, pushed, metrics.from_both_starts(8)), simulate=fly_as_gated)
    starts = hand_made(settings.stance)
    chosen = {name: replace(FAMILIES[name], start=starts[name]) for name in families}
    return tune(chosen, screen, final, effort, run, say, lambda each: [-m for m in each.merits])
