"""The trials and scenarios that every MuJoCo twin has, and its metrics on them."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from pipeline.twin.scenario import Conditions, Figures, Scenario, json_value, seconds_text, survival
from pipeline.twin.search import Score
from pipeline.twin.trials import Ground, Trace, Trial

Run = Callable[[Sequence[Trial]], Sequence[Trace]]

EXPLORING_S = 8.0
_REACHES = "Reaches a command in"
_STEADY_S, _CROSSING_S = 2.5, 15.0
_SLOPE_RAD, _ROUGHNESS_M = math.radians(5), 0.03
_PUSH_SIZES, _SIZES_AT_ONCE = 160, 8
# For a search, in settling times: the price of falling after every push, and of never settling.
_FALLING, _NEVER = 1 / 2, 5 / 3


@dataclass(frozen=True)
class StandardFigures(Figures):
    """Pushes are as `largest_push_n_s` gives them. `reaching_s` is the mean over the `changes`."""

    compared_in: ClassVar[str] = "pushes and the time to reach a new command"
    push_at_rest_n_s: tuple[float, float]
    reaching_s: float

    def cells(self) -> dict[str, str]:
        return super().cells() | {
            "Largest push at rest": "{:.1f} N s (least {:.3g})".format(*self.push_at_rest_n_s),
            _REACHES: seconds_text(self.reaching_s).replace("fails", "never"),
        }

    def as_json(self) -> dict[str, Any]:
        return {name: json_value(value) for name, value in vars(self).items()}

    def matches(self, other: Self) -> bool:
        sturdier = self.push_at_rest_n_s[0] >= other.push_at_rest_n_s[0]
        return sturdier and self.reaching_s <= other.reaching_s


@dataclass(frozen=True)
class StandardTrials:
    """The fields are those of `MujocoTwin`, with `low` and `high` from its `command_range`."""

    low: float
    high: float
    unit: str
    tolerance: float
    step_s: float
    settling_s: float
    push_n_s: float
    crossing: tuple[float, float]
    tracked: Callable[[Trace], np.ndarray]

    def drops(self, count: int, seed: int) -> list[Trial]:
        """Let go from up to 2 cm, at up to 0.5 m/s either way, with any command."""
        draws = np.random.default_rng([seed, 4]).random((count, 3)).tolist()
        return [
            Trial(self.settling_s + 1, ((0.0, self._at(a)),), (), b - 0.5, 0.02 * c, seed=seed + i)
            for i, (a, b, c) in enumerate(draws)
        ]

    def pushed(self, command: float, delay_s: float, impulse_n_s: float, seed: int = 0) -> Trial:
        """One push, once the robot has settled."""
        time_s = _STEADY_S + delay_s
        pushes = ((time_s, impulse_n_s),)
        return Trial(time_s + self.settling_s, ((0.0, command),), pushes, seed=seed)

    def pushes(self, count: int, seed: int, largest_n_s: float) -> list[Trial]:
        """At any command and any moment of a step, of half the largest or more, from both sides."""
        a, b, c = np.random.default_rng([seed, 5]).random((count, 3)).T
        impulses = np.resize([1, -1], count) * (largest_n_s or self.push_n_s) * (1 + c) / 2
        cases = np.column_stack([self._at(a), b * self.step_s, impulses]).tolist()
        return [self.pushed(at, after, n_s, seed + i) for i, (at, after, n_s) in enumerate(cases)]

    def changes(self, moments: int, phase: float = 0.0, seed: int = 0) -> list[Trial]:
        """Eight changes of command, each at this many moments that are spread over a step."""
        low, high = self.low, self.high
        pairs = (0, high), (high, 0), (0, low), (low, 0), (high / 2, high), (high, high / 4)
        return [
            Trial(time_s + self.settling_s + 1, ((0.0, was), (time_s, now)), seed=seed)
            for time_s in (_STEADY_S + self._delays_s(moments, phase)).tolist()
            for was, now in (*pairs, (high, low), (low, high))
        ]

    def exploring(self, count: int, dither: tuple[float, ...]) -> list[Trial]:
        """For fitting a step map: pushes, and commands that jump about, a little beyond the range.

        A third of the trials hold one command instead, since steady motion has to be fitted best.
        """
        most = max(-self.low, self.high)
        steady = enumerate((1.1 * most * np.linspace(-1, 1, count // 3)).tolist())
        trials = [Trial(EXPLORING_S, ((0.0, c),), seed=i, dither=dither) for i, c in steady]
        for seed in range(len(trials), count):
            rng = np.random.default_rng([8, seed])
            times_s = np.cumsum([0.0, *rng.uniform(0.3, 1.5, 16)])
            commands = _events(times_s, 1.2 * most * rng.uniform(-1, 1, len(times_s)))
            push_times_s = np.cumsum(rng.uniform(1.5, 4.0, 3))
            pushes = _events(push_times_s, 2 * self.push_n_s * rng.uniform(-1, 1, 3))
            trials.append(Trial(EXPLORING_S, commands, pushes, seed=seed, dither=dither))
        return trials

    def reaching_s(self, trace: Trace, change: int = -1) -> float:
        """The time from a command to the end of the last step that misses it by the tolerance.

        It is infinite if the robot fell, or misses in the last two steps before the next command.
        """
        commands, ends_s = trace.trial.commands, trace.steps.time_s[1:]
        (asked_s, command), *later = commands[change % len(commands) :]
        ours = (ends_s > asked_s) & (ends_s <= (later[0][0] if later else math.inf))
        wrong = np.abs(self.tracked(trace)[ours] - command) > self.tolerance
        wrong = wrong.any(axis=tuple(range(1, wrong.ndim)))
        if not trace.upright or len(wrong) < 2 or wrong[-2:].any():
            return math.inf
        return float(ends_s[ours][wrong].max(initial=asked_s) - asked_s)

    def largest_push_n_s(self, run: Run, command: float, moments: int) -> tuple[float, float]:
        """The largest push below the first that fells the robot: its mean, and its least."""
        cases = list(itertools.product(self._delays_s(moments).tolist(), (1, -1)))

        def pushed(case: int, size_n_s: float) -> Trial:
            return self.pushed(command, cases[case][0], cases[case][1] * size_n_s)

        ladder = self.push_n_s * 2 / 15 * np.arange(1, _PUSH_SIZES + 1)
        largest = climb(run, pushed, len(cases), ladder.reshape(-1, _SIZES_AT_ONCE))
        return float(largest.mean()), float(largest.min())

    def figures(self, run: Run, drops: Sequence[Trial], moments: int) -> StandardFigures:
        """Pushes and new commands come at this many moments of a step."""
        time_s = float(np.mean([*map(self.reaching_s, run(self.changes(moments)))]))
        return StandardFigures(survival(run(drops)), self.largest_push_n_s(run, 0, moments), time_s)

    def score(self, law: Any, run: Run, count: int, seed: int) -> Score:
        """On `count` hard pushes at the command 0, as many at the highest, and the `changes`."""
        rng, usual = np.random.default_rng([seed, 8]), self.push_n_s
        pushed = []
        for command, i in itertools.product((0.0, self.high), range(count)):
            delay_s, size = rng.uniform(0, self.step_s), rng.uniform(usual * 5 / 3, usual * 4)
            pushed.append(self.pushed(command, delay_s, (-1) ** i * size, seed + i))
        traces = run(pushed + self.changes(1 + count // 8, rng.random(), seed))
        times_s = [min(self.reaching_s(t), _NEVER * self.settling_s) for t in traces[len(pushed) :]]
        stood, time_s = survival(traces[: len(pushed)]), float(np.mean(times_s))
        loss, hard = time_s + _FALLING * self.settling_s * (1 - stood.share), "Survives a hard push"
        return Score(law, {"pushed": (hard, stood), "reaching_s": (_REACHES, time_s)}, loss)

    def scenarios(self, conditions: Conditions) -> dict[str, Scenario]:
        push_n_s = self.push_n_s if conditions.push_n_s is None else conditions.push_n_s
        endure = partial(self.endurance, conditions.hops, push_n_s)

        def cross(ground: Ground, seed: int) -> Trial:
            return Trial(_CROSSING_S, ((0.0, self.crossing[0]),), ground=ground, seed=seed)

        return {
            "setpoint": Scenario(self._set_point, self._goes_and_returns),
            "pushes": Scenario(self._four_pushes, self._recovers),
            "slope": Scenario(partial(cross, Ground(_SLOPE_RAD)), self._crosses),
            "rough": Scenario(lambda s: cross(Ground(0.0, _ROUGHNESS_M, s), s), self._crosses),
            "endurance": Scenario(endure, partial(_endures, push_n_s), conditions.hops),
        }

    def _at(self, fraction: Any) -> Any:
        return self.low + fraction * (self.high - self.low)

    def _delays_s(self, moments: int, phase: float = 0.0) -> np.ndarray:
        return self.step_s * (phase + np.arange(moments)) / moments

    def _set_point(self, seed: int) -> Trial:
        commands = (0.0, 0.0), (1.0, self.high), (2 + self.settling_s, 0.0)
        return Trial(2 + 2 * self.settling_s, commands, seed=seed)

    def _goes_and_returns(self, trace: Trace) -> tuple[bool, str]:
        there_s, back_s = self.reaching_s(trace, 1), self.reaching_s(trace, 2)
        goal, rest = (f"{command:g} {self.unit}" for command in (self.high, 0))
        if math.isinf(there_s + back_s):
            missed = goal if math.isinf(there_s) else rest
            return False, f"does not settle within {self.tolerance:g} {self.unit} of {missed}"
        return True, f"reaches {goal} in {there_s:.2f} s, and {rest} again in {back_s:.2f} s"

    def _four_pushes(self, seed: int) -> Trial:
        """From behind and from ahead, at the command 0 and then at another."""
        times_s = np.array([2, 2, 4, 4]) + self.settling_s * np.arange(4)
        times_s = times_s + np.random.default_rng([seed, 6]).random(4)
        pushes = _events(times_s, self.push_n_s * 4 / 3 * np.array([1, -1, 1, -1]))
        commands = (0.0, 0.0), (2 + 2 * self.settling_s, 0.75 * self.high)
        return Trial(6 + 4 * self.settling_s, commands, pushes, seed=seed)

    def _recovers(self, trace: Trace) -> tuple[bool, str]:
        pushes = f"4 pushes of {np.linalg.norm(trace.trial.pushes[0][1]):.3g} N s"
        if math.isinf(self.reaching_s(trace)):
            return False, f"does not return to its command after {pushes}"
        return True, f"returns to its command after {pushes}"

    def _crosses(self, trace: Trace) -> tuple[bool, str]:
        far_m = trace.distance_m
        return far_m >= self.crossing[1], f"travels {far_m:.1f} m in {_CROSSING_S:g} s"

    def endurance(self, steps: int, push_n_s: float, seed: int) -> Trial:
        """New commands and pushes, each after one to two settling times."""
        duration_s, gap_s = 2 * self.step_s * (steps + 2), self.settling_s
        # One row of draws for each event, so that a shorter run is the beginning of a longer one.
        draws = np.random.default_rng([seed, 7]).random((math.ceil(duration_s / gap_s), 5))
        command_times_s, push_times_s = np.cumsum(gap_s + gap_s * draws[:, :2], axis=0).T
        impulses = push_n_s * (1 + draws[:, 3]) / 2 * np.sign(draws[:, 4] - 0.5)
        commands = (0.0, 0.0), *_events(command_times_s, self._at(draws[:, 2]))
        return Trial(duration_s, commands, _events(push_times_s, impulses), steps=steps, seed=seed)


def climb(
    run: Run, pushed: Callable[[int, float], Trial], cases: int, ladder: np.ndarray
) -> np.ndarray:
    """For each case, the last size before the first fall. A row of sizes is run at once."""
    largest, standing = np.zeros(cases), list(range(cases))
    for sizes in ladder:
        if not standing:
            break
        traces = run([pushed(case, size) for case in standing for size in sizes])
        upright = np.reshape([each.upright for each in traces], (len(standing), -1))
        survived = np.logical_and.accumulate(upright, axis=1)
        largest[standing] = np.maximum(largest[standing], (survived * sizes).max(axis=1))
        standing = [i for i, row in zip(standing, survived, strict=True) if row.all()]
    return largest


def _endures(push_n_s: float, trace: Trace) -> tuple[bool, str]:
    made = min(len(trace.steps.time_s), trace.trial.steps or 0)
    return made == trace.trial.steps, f"{made} steps, pushed by up to {push_n_s:g} N s"


def _events(times_s: np.ndarray, values: np.ndarray) -> tuple[tuple[float, float], ...]:
    return tuple(zip(times_s.tolist(), values.tolist(), strict=True))
