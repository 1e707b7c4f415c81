"""The trials by which RABBIT's laws are gated and compared, and what is measured of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from pipeline.robots.rabbit.config import FASTEST_M_S, SLOWEST_M_S
from pipeline.robots.rabbit.twin.outcome import Outcome
from pipeline.robots.rabbit.twin.trial import Trial
from pipeline.twin.survival import Figures, survival

Walk = Callable[[Sequence[Trial]], Sequence[Outcome]]

REACHED_M_S = 0.05
CHANGES_M_S = ((0, 1), (1, 0), (0, -0.5), (-0.5, 0), (0.5, 1), (1, 0.25), (1, -0.5), (-0.5, 1))
HELD_M_S = np.linspace(SLOWEST_M_S, FASTEST_M_S, 7).tolist()
_STEADY_S, _AFTER_S, _HOLD_S = 2.5, 3.0, 6.0
_PUSHES_N_S = np.arange(2.0, 81.0, 2.0)
_SIZES_AT_ONCE = 8


def drops(count: int, seed: int) -> list[Trial]:
    """Let go from up to 2 cm, at up to 0.5 m/s either way, with any command."""
    draws = np.random.default_rng([seed, 4]).random((count, 3)).tolist()
    return [
        Trial(4.0, ((0.0, command_at(a)),), velocity_m_s=b - 0.5, drop_m=0.02 * c, seed=seed + i)
        for i, (a, b, c) in enumerate(draws)
    ]


def command_at(share: float) -> float:
    return SLOWEST_M_S + share * (FASTEST_M_S - SLOWEST_M_S)


def pushed(speed_m_s: float, delay_s: float, impulse_n_s: float, seed: int = 0) -> Trial:
    """A push in steady walking."""
    time_s = _STEADY_S + delay_s
    return Trial(time_s + _AFTER_S, ((0.0, speed_m_s),), ((time_s, impulse_n_s),), seed=seed)


def pushed_trials(count: int, seed: int, push_n_s: float, step_s: float) -> list[Trial]:
    """At any speed and any moment of a step, by half of this to all of it, from either side."""
    draws = np.random.default_rng([seed, 5]).random((count, 3)).tolist()
    return [
        pushed(command_at(a), b * step_s, (-1) ** i * push_n_s * (1 + c) / 2, seed + i)
        for i, (a, b, c) in enumerate(draws)
    ]


def change_trials(delays_s: Sequence[float], seed: int = 0) -> list[Trial]:
    """Each of `CHANGES_M_S` in steady walking, after each delay."""
    return [
        Trial(
            _STEADY_S + delay_s + _AFTER_S + 1, ((0.0, was), (_STEADY_S + delay_s, now)), seed=seed
        )
        for delay_s in delays_s
        for was, now in CHANGES_M_S
    ]


def holding_trials(seed: int = 0) -> list[Trial]:
    return [Trial(_HOLD_S, ((0.0, speed),), seed=seed) for speed in HELD_M_S]


def reaching_s(outcome: Outcome, change: int = -1) -> float:
    """From a command to the touchdown after which every step is within 0.05 m/s of it.

    Infinite if the robot fell, or if that holds for fewer than two steps before the next command.
    """
    commands, times_s = outcome.trial.commands, outcome.touchdowns.time_s
    (asked_s, speed), *later = commands[change % len(commands) :]
    ours = (times_s[1:] > asked_s) & (times_s[1:] <= (later[0][0] if later else math.inf))
    wrong = np.abs(outcome.speeds_m_s[ours] - speed) > REACHED_M_S
    if not outcome.upright or len(wrong) < 2 or wrong[-2:].any():
        return math.inf
    return float(times_s[1:][ours][wrong].max(initial=asked_s) - asked_s)


def speed_error_m_s(outcomes: Sequence[Outcome]) -> float:
    """The largest error of any one step in the second half of these `holding_trials`."""
    if not all(outcome.upright and len(outcome.speeds_m_s) for outcome in outcomes):
        return math.inf
    errors = (each.speeds_m_s - each.trial.commands[0][1] for each in outcomes)
    return float(max(np.abs(each[len(each) // 2 :]).max() for each in errors))


def largest_pushes_n_s(walk: Walk, speed_m_s: float, delays_s: Sequence[float]) -> np.ndarray:
    """At each moment, from behind and from ahead: the largest push below the first that fells."""
    cases = [(delay_s, sign) for delay_s in delays_s for sign in (1, -1)]
    largest, standing = np.zeros(len(cases)), list(range(len(cases)))
    for sizes in _PUSHES_N_S.reshape(-1, _SIZES_AT_ONCE):
        if not standing:
            break
        trials = [pushed(speed_m_s, cases[i][0], cases[i][1] * n) for i in standing for n in sizes]
        upright = np.reshape([each.upright for each in walk(trials)], (len(standing), -1))
        survived = np.logical_and.accumulate(upright, axis=1)
        largest[standing] = np.maximum(largest[standing], (survived * sizes).max(axis=1))
        standing = [i for i, row in zip(standing, survived, strict=True) if row.all()]
    return largest.reshape(-1, 2)


@dataclass(frozen=True)
class WalkFigures(Figures):
    """Pushes are the mean and the least of `largest_pushes_n_s`. The time is a mean."""

    compared_in: ClassVar[str] = "pushes and the time to a new speed"
    push_at_rest_n_s: tuple[float, float]
    push_at_speed_n_s: tuple[float, float]
    reaching_s: float
    speed_error_m_s: float

    def cells(self) -> dict[str, str]:
        return super().cells() | {
            "Push at rest": "{:.1f} N s (least {:g})".format(*self.push_at_rest_n_s),
            "Push at 1 m/s": "{:.1f} N s (least {:g})".format(*self.push_at_speed_n_s),
            "New speed in": text_of(self.reaching_s, "{:.2f} s"),
            "Speed error": text_of(self.speed_error_m_s, "{:.3f} m/s"),
        }

    def as_json(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "survival"}
        return super().as_json() | {k: v if np.isfinite(v).all() else None for k, v in own.items()}

    def matches(self, other: Self) -> bool:
        return (
            self.push_at_rest_n_s[0] >= other.push_at_rest_n_s[0]
            and self.push_at_speed_n_s[0] >= other.push_at_speed_n_s[0]
            and self.reaching_s <= other.reaching_s
        )


def text_of(value: float, form: str) -> str:
    return form.format(value) if math.isfinite(value) else "never"


def figures_of(walk: Walk, starts: Sequence[Trial], step_s: float, moments: int) -> WalkFigures:
    """Pushes and new commands come at this many moments, spread evenly over a step."""
    delays_s = (step_s * np.arange(moments) / moments).tolist()
    pushes = (largest_pushes_n_s(walk, speed, delays_s) for speed in (0.0, FASTEST_M_S))
    at_rest, at_speed = ((float(each.mean()), float(each.min())) for each in pushes)
    time_s = float(np.mean([reaching_s(each) for each in walk(change_trials(delays_s))]))
    error_m_s = speed_error_m_s(walk(holding_trials()))
    return WalkFigures(survival(walk(starts)), at_rest, at_speed, time_s, error_m_s)
