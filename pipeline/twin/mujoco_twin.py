"""The twin of any robot that has a MuJoCo model."""

import os
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, Self

import mujoco
import numpy as np

from pipeline.config.fitted import MujocoTwinGates
from pipeline.config.gates import GatesConfig
from pipeline.config.user_code import naming_users_line
from pipeline.gates.verdict import Advice, Gate, failed
from pipeline.pages.page import Html
from pipeline.twin import search as tuning
from pipeline.twin.batch import Controller, Noise, run_batch
from pipeline.twin.interface import (
    EASINGS,
    Law,
    Showcase,
    Shown,
    TrialSet,
    Twin,
    check_fits,
    push_gate,
)
from pipeline.twin.physics import Plant, unlogged
from pipeline.twin.scenario import Conditions, Scenario, Verdict
from pipeline.twin.search import Effort, Family, Found, RunTasks, Say, Score
from pipeline.twin.standard_trials import StandardFigures, StandardTrials
from pipeline.twin.trials import PUSH_S, Ground, Trace, Trial
from pipeline.twin.viewer import viewer
from pipeline.twin.world import World, read_mjcf
from robot.errors import BadInputError
from robot.policy import OnnxPolicy

# The change of speed that a twin's usual push gives it, and a search's first change of a gain.
_PUSH_M_S, _GAIN_SPREAD = 0.375, 0.12


class MujocoTwin(Twin):
    """A complete `Twin`, made from a MuJoCo model and a tracking controller.

    A subclass sets the first five attributes, and the rest have defaults. It then has pushes,
    terrain, randomised parameters, scenarios, gates, an animation, the viewer, a search of its
    baselines' gains and a section in the report. In the model, x is forward and z is up.

    Attributes:
        model_file: The MJCF. To build the model in code instead, override `spec`.
        controller: A subclass of `Controller`, or a method that makes one for so many robots.
        system_class: The `System` that the policy is trained on. Its `name`, `actuated` and
            `unactuated` are read from the class.
        hand_designed: The baselines by name, the best first. Each maps z to eta as a policy does.
            If one is a frozen dataclass of positive gains, `zdp twin search` can tune it.
        step_s: The usual time of one step.
        tick_s: The controller's period, a multiple of the model's timestep.
        torso: The name of the body that is pushed, and that must not touch the ground or tilt by
            1 rad. By default it is the heaviest one.
        noise: By the name of a hinge or slide joint, the standard deviations of its measured
            position and velocity. By the name of a sensor, those of each reading and of an offset
            that stays for the whole trial.
        delay_s: How late the controls reach the actuators. It is rounded to the model's timestep.
        spread: In a randomised trial, the friction and each mass differ by up to this fraction.
        command_name, command_unit: What a trial's command sets. By default it is a goal for the
            position along x. For anything else, also override `tracked`.
        command_range: The lowest and the highest command of the trials.
        tolerance: A command is reached when every step is within this of it.
        settling_s: The time that the trials allow for reaching a command.
        crossing: The command on a slope or on rough ground, and the metres to cover in 15 s.
        view_rad: How far an animation's camera is from a side view, toward the front and upward.
    """

    model_file: str | os.PathLike[str]
    system_class: ClassVar[Any]
    hand_designed: ClassVar[Mapping[str, Any]]
    step_s: float
    tick_s: float = 0.004
    torso: str | None = None
    noise: Noise = {}  # noqa: RUF012
    delay_s: float = 0.0
    spread: float = 0.1
    command_name, command_unit = "Position", "m"
    command_range, tolerance, settling_s = (-1.0, 1.0), 0.05, 5.0
    crossing = (3.0, 2.5)
    view_rad = (0.0, 0.0)

    @abstractmethod
    def controller(self, count: int) -> Controller:
        """A new tracking controller for a batch of this many robots."""

    def spec(self) -> mujoco.MjSpec:
        """A new copy of the model. By default it is read from `model_file`."""
        return read_mjcf(Path(self.model_file))

    def fallen(self, plant: Plant) -> Mapping[str, np.ndarray]:
        """For each way to fall, in words, which robots have: bool[robots].

        `plant.qpos` and `plant.qvel` hold the true state. By default a robot has fallen when its
        torso touches the ground, or has tilted by 1 rad.
        """
        return plant.torso_down()

    def tracked(self, trace: Trace) -> np.ndarray:
        """What each whole step made of the command. By default, the centre of mass's final x."""
        return trace.steps.centre_m[1:, 0]

    def law_of(self, baseline: Any) -> Law:
        """The function from z to eta of one of `hand_designed`. By default it is that itself."""
        return baseline

    @property
    def push_n_s(self) -> float:
        """The usual push, to which all others are scaled. By default it gives 0.375 m/s."""
        return float(f"{_PUSH_M_S * self.world().mass_kg:.2g}")

    @property
    def usual_baseline(self) -> str | None:  # type: ignore[override]
        """The first of `hand_designed`."""
        return next(iter(self.hand_designed), None)

    @property
    def standard(self) -> StandardTrials:
        """The standard trials and their metrics, scaled to this twin."""
        asked = *self.command_range, self.command_unit, self.tolerance
        sizes = self.step_s, self.settling_s, self.push_n_s, self.crossing
        return StandardTrials(*asked, *sizes, self.tracked)

    def world(self, ground: Ground = Ground()) -> World:  # noqa: B008
        """The compiled `model` on this ground. It is made once, and pickled with the twin."""
        if ground not in self._worlds:
            try:
                with unlogged():
                    self._worlds[ground] = World.of(self.spec(), ground, self.torso)
            except ValueError as error:
                name = getattr(self, "model_file", "of the twin")
                cause = " ".join(str(error).split())
                raise BadInputError(f"the model {name} cannot be used: {cause}") from error
        return self._worlds[ground]

    @cached_property
    def _worlds(self) -> dict[Ground, World]:
        return {}

    def run(self, law: Law, trials: Sequence[Trial], conditions: Conditions) -> list[Trace]:
        noise, traces = {} if conditions.exact else self.noise, dict[int, Trace]()
        for ground in dict.fromkeys(trial.ground for trial in trials):
            batch = {i: trial for i, trial in enumerate(trials) if trial.ground == ground}
            spread = self.spread if conditions.randomise else 0.0
            plant = Plant(self.world(ground), [*batch.values()], self.tick_s, spread, self.delay_s)
            with viewer(conditions.view) as show, naming_users_line("the twin fails"):
                controller = self.controller(len(batch))
                found = run_batch(plant, controller, law, self._sizes, self.fallen, noise, show)
            traces |= dict(zip(batch, found, strict=True))
        return [traces[i] for i in range(len(trials))]

    def play(self, law: Law, scenario: Scenario, conditions: Conditions) -> tuple[Trace, Verdict]:
        (trace,) = self.run(law, [scenario.trial(conditions.seed)], conditions)
        return trace, _verdict(scenario, trace, conditions.view)

    def ignored_flags(self, scenario: Scenario) -> set[str]:
        endures = scenario.hops is not None
        read = {"exact": self.noise, "randomise": self.spread, "hops": endures, "push": endures}
        return {flag for flag, matters in read.items() if not matters}

    def drops(self, count: int, seed: int) -> list[Trial]:
        return self.standard.drops(count, seed)

    def scenarios(self, conditions: Conditions) -> dict[str, Scenario]:
        return self.standard.scenarios(conditions)

    def survival_gates(self, gates: GatesConfig) -> dict[str, TrialSet]:
        limits = gates.twin if isinstance(gates.twin, MujocoTwinGates) else MujocoTwinGates()
        return super().survival_gates(gates) | push_gate(limits, gates.seed, self.standard.pushes)

    def undisturbed_states(self, outcome: Trace) -> np.ndarray:
        trial, steps = outcome.trial, outcome.steps
        calm_s = max([trial.commands[-1][0], *(time_s + PUSH_S for time_s, _ in trial.pushes)])
        return steps.z[steps.time_s > calm_s + self.tick_s]

    def advice(self, gates: Sequence[Gate], survives: Callable[[TrialSet], bool]) -> list[Advice]:
        cause = (
            "The policy holds on its model, but falls on the twin. To see how, run `zdp simulate "
            "pushes --law RUN --animation fall.gif`. If the tracking controller cannot reach what "
            "is asked, tighten the system's input bounds, or weigh the input more in its cost."
        )
        return [Advice(cause)]

    def _for_pushes(
        self, config: Any, gates: Sequence[Gate], survives: Callable[[TrialSet], bool]
    ) -> list[Advice]:
        """If only the pushes refuse, the largest ones that the policy does bear, by running it."""
        if failed(gates) != ["twin_pushes"]:
            return []
        for share in EASINGS:
            push_n_s = float(f"{share * (config.twin.push_n_s or self.push_n_s):.2g}")
            easier = config.twin.model_copy(update={"push_n_s": push_n_s})
            if survives(
                self.survival_gates(config.model_copy(update={"twin": easier}))["twin_pushes"]
            ):
                cause = f"The robot falls only when it is pushed, and bears up to {push_n_s:g} N s."
                return [Advice(cause, {"gates.twin.push_n_s": push_n_s}, asks_less=True)]
        return []

    def baselines(self) -> Sequence[str]:
        return list(self.hand_designed)

    def families(self) -> Sequence[str]:
        return [name for name, each in self.hand_designed.items() if is_dataclass(each)]

    def baseline(self, name: str) -> Callable[[], Law] | None:
        tunable = {family: self.hand_designed[family] for family in self.families()}
        found = self.hand_designed.get(name) or tuning.parse_gains(name, tunable)
        return None if found is None else partial(self.law_of, found)

    def search(self, families: list[str], effort: Effort, run: RunTasks, say: Say) -> Found:
        if not families:
            return super().search(families, effort, run, say)
        kinds = {name: _family(self.hand_designed[name]) for name in families}
        screen = partial(self.portable([])._score, effort.screening_drops, tuning.SCREENING_SEED)
        final = partial(self._score, effort.final_drops, tuning.FINAL_SEED)
        return tuning.tune(kinds, screen, final, effort, run, say)

    def _score(self, count: int, seed: int, baseline: Any) -> Score:
        run = partial(self.run, self.law_of(baseline), conditions=Conditions())
        return self.standard.score(baseline, run, count, seed)

    def figures(self, law: Law, drops: Sequence[Trial], directions: int) -> StandardFigures:
        run = partial(self.run, law, conditions=Conditions())
        return self.standard.figures(run, drops, directions)

    def caption(self) -> str:
        noise = "With sensor noise. " if self.noise else ""
        return f"{noise}A largest push is the mean over both sides and the moments of a step."

    def check_policy(self, name: str, policy: OnnxPolicy, manifest: dict[str, Any]) -> None:
        check_fits(self.system_class.name, self._sizes, name, policy, manifest)

    def portable(self, trials: Sequence[Trial]) -> Self:
        for ground in {Ground(), *(trial.ground for trial in trials)}:
            self.world(ground)
        # The report says so if a model cannot take its terrain. That must not stop the gates.
        with suppress(BadInputError):
            for scenario in self._shown().values():
                self.world(scenario.trial(0).ground)
        return self

    def animation(self, outcome: Trace, title: str) -> bytes:
        from pipeline.twin.drawing import animate

        world = self.world(outcome.trial.ground)
        return animate(world, outcome, title, self.command_unit, self.view_rad)

    def showcase(self, law: Law, lqr_law: Law) -> Showcase:
        scenarios = self._shown()
        traces = self.run(law, [each.trial(0) for each in scenarios.values()], Conditions())
        outcomes, steps = dict(zip(scenarios, traces, strict=True)), [t.steps for t in traces]
        verdicts = {name: _verdict(scenarios[name], trace) for name, trace in outcomes.items()}
        points = np.vstack([s.z for s in steps]), np.vstack([s.reached_eta for s in steps])
        # Without `Controller.reached`, these points would show a tracking error of exactly 0.
        measured = any((s.reached_eta != s.eta).any() for s in steps)
        return Showcase(outcomes, verdicts, points if measured else None)

    def report_section(self, runs: Sequence[Shown]) -> list[Html]:
        from pipeline.twin.drawing import tracking_figure

        figure = tracking_figure(runs, self.tracked, self.command_name, self.command_unit)
        return [*super().report_section(runs), figure]

    @property
    def _sizes(self) -> tuple[int, int]:
        return len(self.system_class.unactuated), len(self.system_class.actuated)

    def _shown(self) -> dict[str, Scenario]:
        """All scenarios but the long one."""
        return {name: s for name, s in self.scenarios(Conditions()).items() if s.hops is None}


def _verdict(scenario: Scenario, trace: Trace, viewed: bool = False) -> Verdict:
    if trace.fall:
        return Verdict(False, str(trace.fall))
    if not len(trace.steps.time_s):
        return Verdict(False, f"no step ends in {trace.time_s[-1]:.1f} s")
    if viewed and not trace.finished:
        return Verdict(False, f"stopped at {trace.time_s[-1]:.1f} s")
    passed, summary = scenario.judge(trace)
    return Verdict(bool(passed), summary)


def _family(baseline: Any) -> Family:
    """A field may set its own spread, as `field(metadata={"spread": 0.02})`."""
    return Family(baseline, tuple(f.metadata.get("spread", _GAIN_SPREAD) for f in fields(baseline)))
