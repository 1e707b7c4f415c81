"""A humanoid's trials and metrics: commands of three speeds, and pushes from any side.

A command is (forward in m/s, leftward in m/s, turning left in rad/s).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from pipeline.twin.scenario import Conditions, Figures, Scenario, Survival, json_value, survival
from pipeline.twin.search import Score
from pipeline.twin.standard_trials import Run, StandardTrials, climb
from pipeline.twin.trials import Trace, Trial

Command = tuple[float, float, float]

HARD_PUSH_M_S = (1.0, 3.0)
"""The least and the greatest change of speed that a hard push gives."""

_STILL: Command = (0.0, 0.0, 0.0)
_STEADY_S, _RECOVERY_S, _HOLD_S, _HELD_STEPS = 1.0, 3.0, 6.0, 6
_SIDES = {"forward": (0.0,), "backward": (math.pi,), "sideways": (math.pi / 2, -math.pi / 2)}
# The sizes that a largest push is sought among, as changes of speed in m/s.
_LADDER_M_S, _RUNGS_AT_ONCE = 0.1 * np.arange(1, 51), 5
_HARD = "Survives 1 to 3 m/s"


@dataclass(frozen=True)
class WalkFigures(Figures):
    """`largest_n_s` is as `largest_pushes_n_s` gives it, and `hard` is of `hard_pushes`."""

    compared_in: ClassVar[str] = "hard pushes"
    hard: Survival
    largest_n_s: dict[str, float]
    speed_error: float

    def cells(self) -> dict[str, str]:
        largest = ", ".join(f"{each:.0f}" for each in self.largest_n_s.values())
        return super().cells() | {
            _HARD: str(self.hard),
            f"Largest push {', '.join(self.largest_n_s)}": f"{largest} N s",
            "Speed error": f"{self.speed_error:.3f}".replace("inf", "falls"),
        }

    def as_json(self) -> dict[str, Any]:
        simple = {name: json_value(v) for name, v in vars(self).items() if name != "largest_n_s"}
        return simple | {"largest_n_s": self.largest_n_s}

    def matches(self, other: Self) -> bool:
        return self.hard.share >= other.hard.share


def impulse(size_n_s: float, toward_rad: float) -> tuple[float, float, float]:
    """A level push. At 0 it is from behind, and at a quarter turn toward the left."""
    return size_n_s * math.cos(toward_rad), size_n_s * math.sin(toward_rad), 0.0


@dataclass(frozen=True)
class WalkTrials(StandardTrials):
    """`low` and `high` are the limits of the forward command, and these of the other two."""

    sideways: float
    turning: float
    mass_kg: float

    def command(self, rng: np.random.Generator) -> Command:
        """From an ellipsoid through the limits, and more often near its surface."""
        direction = rng.normal(size=3)
        x, y, turn = (rng.random() ** 0.25 * direction / np.linalg.norm(direction)).tolist()
        return x * (self.high if x > 0 else -self.low), y * self.sideways, turn * self.turning

    def drops(self, count: int, seed: int) -> list[Trial]:
        """Let go from up to 2 cm, at up to half the top speed either way, with any command."""
        rng, trials = np.random.default_rng([seed, 4]), []
        for i in range(count):
            start = self.high * rng.uniform(-0.5, 0.5), rng.uniform(0, 0.02)
            trials.append(
                Trial(_RECOVERY_S, ((0.0, self.command(rng)),), (), *start, seed=seed + i)
            )
        return trials

    def pushed(self, command: Any, delay_s: float, impulse_n_s: Any, seed: int = 0) -> Trial:
        time_s = _STEADY_S + delay_s
        return Trial(time_s + _RECOVERY_S, ((0.0, command),), ((time_s, impulse_n_s),), seed=seed)

    def pushes(self, count: int, seed: int, largest_n_s: float) -> list[Trial]:
        """At any command, of half the largest or more."""
        rng, largest_n_s = np.random.default_rng([seed, 5]), largest_n_s or 2 * self.push_n_s
        commands = [self.command(rng) for _ in range(count)]
        return self.spread_pushes(commands, largest_n_s / 2, largest_n_s, seed)

    def hard_pushes(self, count: int, seed: int) -> list[Trial]:
        """Of `HARD_PUSH_M_S`, while stepping in place."""
        least, most = (self.mass_kg * each for each in HARD_PUSH_M_S)
        return self.spread_pushes([_STILL] * count, least, most, seed)

    def spread_pushes(
        self, commands: Sequence[Command], least_n_s: float, most_n_s: float, seed: int
    ) -> list[Trial]:
        """One for each command. Sides, sizes and the moments of two steps are covered evenly."""
        from scipy.stats import qmc

        draws = qmc.Halton(3, rng=np.random.default_rng([seed, 11])).random(len(commands))
        ends = [least_n_s, 0, 0], [most_n_s - least_n_s, 2 * math.pi, 2 * self.step_s]
        cases = zip(commands, (ends[0] + draws * ends[1]).tolist(), strict=True)
        return [
            self.pushed(command, delay_s, impulse(size, toward), seed + i)
            for i, (command, (size, toward, delay_s)) in enumerate(cases)
        ]

    def holding(self, commands: Sequence[Command], seed: int) -> list[Trial]:
        """Steady walks, for `speed_error`."""
        return [Trial(_HOLD_S, ((0.0, each),), seed=seed + i) for i, each in enumerate(commands)]

    @property
    def extremes(self) -> list[Command]:
        """Stepping in place, half the top speed, and each limit of the commands."""
        forward = [(speed, 0.0, 0.0) for speed in (0.0, self.low, self.high / 2, self.high)]
        aside = [(0.0, sign * self.sideways, 0.0) for sign in (1, -1)]
        return forward + aside + [(0.0, 0.0, sign * self.turning) for sign in (1, -1)]

    def speed_error(self, traces: Sequence[Trace]) -> float:
        """The largest error of any of the three speeds, as a mean over a walk's last steps."""
        if not all(each.upright and len(each.steps.time_s) > _HELD_STEPS for each in traces):
            return math.inf
        means = [self.tracked(each)[-_HELD_STEPS:].mean(axis=0) for each in traces]
        return float(np.abs(np.subtract(means, [t.trial.commands[0][1] for t in traces])).max())

    def largest_pushes_n_s(self, run: Run, moments: int) -> dict[str, float]:
        """By side, the largest push below the first that fells the robot, stepping in place.

        It is the mean over this many moments of two steps.
        """
        delays_s = 2 * self._delays_s(moments)
        cases = [(toward, at_s) for each in _SIDES.values() for toward in each for at_s in delays_s]

        def pushed(case: int, size_n_s: float) -> Trial:
            return self.pushed(_STILL, cases[case][1], impulse(size_n_s, cases[case][0]), case)

        ladder = self.mass_kg * _LADDER_M_S.reshape(-1, _RUNGS_AT_ONCE)
        largest = climb(run, pushed, len(cases), ladder)
        sides = np.array([toward for toward, _ in cases])
        return {name: float(largest[np.isin(sides, each)].mean()) for name, each in _SIDES.items()}

    def figures(self, run: Run, drops: Sequence[Trial], moments: int) -> Any:
        """There are as many hard pushes as drops."""
        hard = survival(run(self.hard_pushes(len(drops), drops[0].seed)))
        error = self.speed_error(run(self.holding(self.extremes, 0)))
        return WalkFigures(survival(run(drops)), hard, self.largest_pushes_n_s(run, moments), error)

    def score(self, law: Any, run: Run, count: int, seed: int) -> Score:
        """On twice `count` hard pushes. A law that misses its speeds is of no use."""
        stood = survival(run(self.hard_pushes(2 * count, seed)))
        error = self.speed_error(run(self.holding([(self.high, 0.0, 0.0)], seed)))
        return Score(law, {"pushed": (_HARD, stood)}, 1 - stood.share + (error > self.tolerance))

    def scenarios(self, conditions: Conditions) -> dict[str, Scenario]:
        *short, endurance = super().scenarios(conditions).items()
        return dict([*short, ("turning", Scenario(self._turning, self._turns)), endurance])

    def endurance(self, steps: int, push_n_s: float, seed: int) -> Trial:
        """The standard one, with commands of all three speeds and pushes from any side."""
        trial = super().endurance(steps, push_n_s, seed)
        commanding, pushing = (np.random.default_rng([seed, stream]) for stream in (12, 13))
        commands = [(at_s, self.command(commanding)) for at_s, _ in trial.commands]
        pushes = [(at_s, impulse(n_s, pushing.uniform(0, math.pi))) for at_s, n_s in trial.pushes]
        return replace(trial, commands=tuple(commands), pushes=tuple(pushes))

    def _four_pushes(self, seed: int) -> Trial:
        """From behind and from the right in place, and then from ahead and the left on the way."""
        trial = super()._four_pushes(seed)
        turned = [
            (at_s, impulse(abs(n), i * math.pi / 2)) for i, (at_s, n) in enumerate(trial.pushes)
        ]
        return replace(trial, pushes=tuple(turned))

    def _turning(self, seed: int) -> Trial:
        curve = (self.high / 2, 0.0, -self.turning / 2)
        commands = (0.0, self.sideways, 0.0), (0.0, 0.0, self.turning), curve
        times_s = (self.settling_s * np.arange(4)).tolist()
        return Trial(times_s[-1], tuple(zip(times_s, commands, strict=False)), seed=seed)

    def _turns(self, trace: Trace) -> tuple[bool, str]:
        asked = f"{self.sideways:g} m/s sideways", f"{self.turning:g} rad/s in place", "a curve"
        times_s = [*map(partial(self.reaching_s, trace), range(len(asked)))]
        if math.inf in times_s:
            return False, f"does not settle on {asked[times_s.index(math.inf)]}"
        return True, f"reaches {asked[0]}, {asked[1]} and {asked[2]}, each in {max(times_s):.2f} s"
