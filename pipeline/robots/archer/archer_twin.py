"""ARCHER's MuJoCo twin as the stages see it, run through the robot's own controller."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from pipeline.config.schema import HOPPER
from pipeline.gates.verdict import Advice, Gate
from pipeline.pages.page import Html
from pipeline.robots.archer import baselines
from pipeline.robots.archer import gates as own_gates
from pipeline.robots.archer.config import ArcherConfig
from pipeline.robots.archer.twin import Outcome, Trial, fly, metrics, scenarios
from pipeline.robots.archer.twin.flight import LARGEST_BATCH
from pipeline.robots.archer.twin.model import packed
from pipeline.robots.archer.twin.plant import Plant
from pipeline.robots.archer.twin.quick import fly_quickly, why_not
from pipeline.robots.archer.twin.trace import stances_of
from pipeline.twin import Conditions, Scenario, Twin, Verdict
from pipeline.twin.interface import Law, Showcase, Shown, TrialSet, check_fits
from pipeline.twin.search import Effort, Found, RunTasks, Say
from pipeline.twin.viewer import viewer
from robot.controller import ControllerSettings
from robot.policy import OnnxPolicy

# A whole hop takes about this many times as long as its flight.
_PERIOD_SHARE = 1.3


@dataclass(frozen=True)
class ArcherTwin(Twin):
    config: ArcherConfig
    settings: ControllerSettings
    usual_baseline = "round"
    trials_at_once = LARGEST_BATCH
    _fly_with_noise: ClassVar[Callable[..., Any]] = staticmethod(partial(fly, estimator=True))

    def run(self, law: Law, trials: Sequence[Trial], conditions: Conditions) -> list[Outcome]:
        return fly(self.config.twin, self.settings, law, trials, **_options(conditions))

    def run_for_gates(
        self, law: Law, trials: Sequence[Trial], conditions: Conditions, own: Sequence[Trial]
    ) -> list[Outcome]:
        """In one batch, since each tick has a cost of its own, whatever the number of robots."""
        randomise = [conditions.randomise] * len(trials) + [False] * len(own)
        twin, both = self.config.twin, [*trials, *own]
        return self._fly_with_noise(twin, self.settings, law, both, randomise=randomise)

    def drops(self, count: int, seed: int) -> list[Trial]:
        return metrics.drops(count, seed)

    def scenarios(self, conditions: Conditions) -> dict[str, Scenario]:
        return scenarios.by_name(conditions.hops, conditions.push_n_s)

    def ignored_flags(self, scenario: Scenario) -> set[str]:
        return set() if scenario.hops else {"hops", "push"}

    def survival_gates(self, gates: Any) -> dict[str, TrialSet]:
        return own_gates.survival_gates(gates.twin, gates.seed)

    def long_runs(self, gates: Any) -> list[Trial]:
        """They run in a batch, which ends by the clock and not by its count of hops."""
        duration_s = gates.twin.walk_steps * self.config.hopper.model.flight_time_s * _PERIOD_SHARE
        return [replace(trial, duration_s=duration_s) for trial in super().long_runs(gates)]

    def gate_trials(self) -> list[Trial]:
        return own_gates.goal_trials(self.config)

    def gates(self, outcomes: Sequence[Outcome]) -> list[Gate]:
        return own_gates.goal_gates(self.config.gates.twin, outcomes)

    def undisturbed_states(self, outcome: Outcome) -> np.ndarray | None:
        """The true state, in the last sample before each touchdown."""
        trial, trace = outcome.trial, outcome.trace
        calm_s = max([trial.goals[-1][0], *(p.time_s + p.duration_s for p in trial.pushes)])
        rows = stances_of(trace)[0] - 1
        rows = rows[(rows >= 0) & (trace.time_s[rows] >= calm_s)]
        from_goal_m = trace.position_m[rows, :2] - trace.goal_m[rows]
        return np.hstack([from_goal_m, trace.velocity_m_s[rows, :2]])

    def advice(self, gates: Sequence[Gate], survives: Callable[[TrialSet], bool]) -> list[Advice]:
        return own_gates.advice(self.config, gates, survives)

    def baselines(self) -> Sequence[str]:
        return baselines.BASELINES

    def best_baseline(self) -> str:
        return "shaped"

    def quick_twin(self) -> Twin | None:
        return None if why_not(self.config.twin) else _QuickTwin(self.config, self.settings)

    def other_baselines(self) -> Sequence[str]:
        return () if self.settings.stance == "servo" else baselines.REST_OF_FRONT

    def baseline(self, name: str) -> Callable[[], Any] | None:
        return baselines.baseline(name, self.config)

    def families(self) -> Sequence[str]:
        return list(baselines.FAMILIES)

    def search(self, families: list[str], effort: Effort, run: RunTasks, say: Say) -> Found:
        return baselines.search(self.config.twin, self.settings, families, effort, run, say)

    def check_policy(self, name: str, policy: OnnxPolicy, manifest: dict[str, Any]) -> None:
        check_fits(HOPPER, (4, 2), name, policy, manifest)

    def as_gated(self, manifest: dict[str, Any]) -> Self:
        return replace(self, settings=ControllerSettings.from_dict(manifest["controller"]))

    def portable(self, trials: Sequence[Trial]) -> Self:
        twin = packed(self.config.twin, [trial.ground for trial in trials])
        return replace(self, config=self.config.model_copy(update={"twin": twin}))

    def play(self, law: Law, scenario: Scenario, conditions: Conditions) -> tuple[Outcome, Verdict]:
        with viewer(conditions.view) as show:

            def watch(plant: Plant) -> bool:
                return show is not None and show(plant.model.mj, plant.data, plant.model.torso)

            twin, seed, options = self.config.twin, conditions.seed, _options(conditions)
            return scenarios.play(twin, self.settings, law, scenario, seed, watch, **options)

    def animation(self, outcome: Outcome, title: str) -> bytes:
        from pipeline.robots.archer.twin.animation import animate

        return animate(outcome, title)

    def figures(self, law: Law, drops: Sequence[Trial], directions: int) -> metrics.HopFigures:
        return metrics.figures_of(self.config.twin, self.settings, law, drops, directions)

    def details(self) -> dict[str, Any]:
        strong_nm = metrics.strong_limit_nm(self.config.twin)
        return {"controller": self.settings.to_dict(), "strong_limit_nm": strong_nm}

    def caption(self) -> str:
        own = self.settings
        return f"Tracker: {own.tracker}. Stance: {own.stance}. Torques: {own.saturation}."

    def showcase(self, law: Law, lqr_law: Law) -> Showcase:
        from pipeline.robots.archer.report.twin_section import showcase

        return showcase(self.config.twin, self.settings, law, lqr_law)

    def report_section(self, runs: Sequence[Shown]) -> list[Html]:
        from pipeline.robots.archer.report.twin_section import twin_section

        return twin_section(runs)


class _QuickTwin(ArcherTwin):
    _fly_with_noise = staticmethod(fly_quickly)

    def undisturbed_states(self, outcome: Outcome) -> None:
        """Its outcomes have no trace."""


def _options(conditions: Conditions) -> dict[str, Any]:
    return {"estimator": not conditions.exact, "randomise": conditions.randomise}
