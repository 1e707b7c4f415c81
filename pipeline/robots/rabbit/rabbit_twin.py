"""RABBIT's MuJoCo twin as the stages see it, with its gates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pipeline.gates.verdict import Advice, Gate, failed
from pipeline.pages.page import Html
from pipeline.robots.rabbit import measures
from pipeline.robots.rabbit.config import RabbitConfig
from pipeline.robots.rabbit.laws import HAND_MADE, parse_law
from pipeline.robots.rabbit.scenarios import scenarios
from pipeline.robots.rabbit.search import search
from pipeline.robots.rabbit.twin.controller import TICK_S, Settings
from pipeline.robots.rabbit.twin.outcome import Outcome
from pipeline.robots.rabbit.twin.trial import PUSH_S, Trial
from pipeline.robots.rabbit.twin.walk import walk
from pipeline.twin import Conditions, Scenario, Twin
from pipeline.twin.comparison import RunTasks
from pipeline.twin.interface import Law, Showcase, Shown, TrialSet
from pipeline.twin.search import Effort, Found
from robot.errors import BadInputError
from robot.policy import OnnxPolicy

_NAME = "biped"
_GENTLER = 0.85


@dataclass(frozen=True)
class RabbitTwin(Twin):
    config: RabbitConfig
    settings: Settings
    usual_baseline = "clipped"

    def run(self, law: Law, trials: Sequence[Trial], conditions: Conditions) -> list[Outcome]:
        return walk(self.config.body, self.settings, law, trials, conditions)

    def drops(self, count: int, seed: int) -> list[Trial]:
        return measures.drops(count, seed)

    def scenarios(self, conditions: Conditions) -> dict[str, Scenario]:
        return scenarios(conditions, self.settings.step_s)

    def survival_gates(self, gates: Any) -> dict[str, TrialSet]:
        limits, step_s = gates.twin, self.settings.step_s
        pushed = measures.pushed_trials(limits.pushes, gates.seed, limits.push_n_s, step_s)
        pushes = TrialSet(pushed, limits.min_push_survival, "pushes")
        return super().survival_gates(gates) | {"twin_pushes": pushes}

    def gate_trials(self) -> list[Trial]:
        seed = self.config.seeded_gates.seed
        delays_s = self.settings.step_s * (np.random.default_rng(seed).random() + np.arange(3)) / 3
        return measures.holding_trials(seed) + measures.change_trials(delays_s.tolist(), seed)

    def gates(self, outcomes: Sequence[Outcome]) -> list[Gate]:
        limits, count = self.config.gates.twin, len(measures.HELD_M_S)
        error_m_s, changes = measures.speed_error_m_s(outcomes[:count]), outcomes[count:]
        time_s = max(map(measures.reaching_s, changes))
        held, changed = f"worst step at {count} speeds", f"worst of {len(changes)} new commands"
        return [
            Gate("twin_speed_error", error_m_s, "<=", limits.max_speed_error_m_s, "m/s", held),
            Gate("twin_settling", time_s, "<=", limits.max_settling_s, "s", changed),
        ]

    def undisturbed_states(self, outcome: Outcome) -> np.ndarray:
        """The law's own input, with the sensors' noise, in the last tick before each touchdown."""
        trial, down = outcome.trial, outcome.touchdowns
        calm_s = max([trial.commands[-1][0], *(time_s + PUSH_S for time_s, _ in trial.pushes)])
        return down.z[down.time_s > calm_s + TICK_S]

    def advice(self, gates: Sequence[Gate], survives: Callable[[TrialSet], bool]) -> list[Advice]:
        config = self.config
        if failed(gates) == ["twin_speed_error"]:
            cause = "The step map is probably too rough a fit to the twin."
            return [Advice(cause, {"map.trials": min(3 * config.map.trials, 10_000)})]
        keys = ("step_length_m", "swing_speed_m_s")
        gentler = {f"plan.{key}": round(_GENTLER * getattr(config.plan, key), 2) for key in keys}
        return [Advice("The policy probably asks for steps that the legs cannot make.", gentler)]

    def baselines(self) -> Sequence[str]:
        return list(HAND_MADE)

    def baseline(self, name: str) -> Callable[[], Law] | None:
        found = parse_law(name)
        return None if found is None else partial(found.law, self.settings)

    def families(self) -> Sequence[str]:
        return list(HAND_MADE)

    def search(
        self, families: list[str], effort: Effort, run: RunTasks, say: Callable[[str], None]
    ) -> Found:
        return search(self.config.body, self.settings, families, effort, run, say)

    def check_policy(self, name: str, policy: OnnxPolicy, manifest: dict[str, Any]) -> None:
        if manifest.get("system", _NAME) != _NAME:
            raise BadInputError(f"the twin is a biped, and {name} is for {manifest['system']}")

    def as_gated(self, manifest: dict[str, Any]) -> Self:
        stored = manifest["controller"]
        return replace(self, settings=Settings(**stored | {"trim": tuple(stored["trim"])}))

    def animation(self, outcome: Outcome, title: str) -> bytes:
        from pipeline.robots.rabbit.drawing import animate

        return animate(outcome, title)

    def figures(self, law: Law, drops: Sequence[Trial], directions: int) -> measures.WalkFigures:
        run = partial(self.run, law, conditions=Conditions())
        return measures.figures_of(run, drops, self.settings.step_s, directions)

    def details(self) -> dict[str, Any]:
        return {"controller": self.settings.to_dict()}

    def caption(self) -> str:
        return "With sensor noise. A push is the mean of the largest that each moment allows."

    def showcase(self, law: Law, lqr_law: Law) -> Showcase:
        shown = {n: s for n, s in self.scenarios(Conditions()).items() if s.hops is None}
        played = {name: self.play(law, each, Conditions()) for name, each in shown.items()}
        outcomes: dict[str, Any] = {name: outcome for name, (outcome, _) in played.items()}
        downs = [outcome.touchdowns for outcome in outcomes.values()]
        steps = np.vstack([d.z for d in downs]), np.hstack([d.foothold_m for d in downs])[:, None]
        return Showcase(outcomes, {name: verdict for name, (_, verdict) in played.items()}, steps)

    def report_section(self, runs: Sequence[Shown]) -> list[Html]:
        from pipeline.robots.rabbit.drawing import speeds_figure

        return [*super().report_section(runs), speeds_figure(runs)]
