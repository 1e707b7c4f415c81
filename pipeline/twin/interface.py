"""All that the stages ask of a full-body twin."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pipeline.config.gates import GatesConfig
from pipeline.gates.verdict import Advice, Gate
from pipeline.pages import page
from pipeline.twin.scenario import Conditions, Figures, Outcome, Scenario, Verdict, survival
from pipeline.twin.search import Effort, Found, RunTasks, Say
from robot.errors import BadInputError
from robot.policy import OnnxPolicy

Law = Callable[[np.ndarray], np.ndarray]
"""From z, float32[n, inputs], to the actuated coordinates, [n, outputs]."""

Points = tuple[np.ndarray, np.ndarray]
"""z and eta where each step of some trials ended."""

EASINGS = (0.8, 0.6, 0.4, 0.2)
"""After a refusal, the fractions of a disturbance that are tried in turn."""

_UNTOLD_FALL = "falls (to say when and how, give the twin's outcome a `fall`)"


class TrialSet(NamedTuple):
    """A survival gate: its trials, the fraction that must end upright, and their plural noun."""

    trials: Sequence[Any]
    least_share: float
    what: str


def push_gate(
    limits: Any, seed: int, pushed: Callable[[int, int, float], Sequence[Any]]
) -> dict[str, TrialSet]:
    """The gate `twin_pushes`, unless `limits.pushes` is 0.

    `pushed` makes its trials from their number, the seed and the largest push in N s.
    """
    trials = pushed(limits.pushes, seed, limits.push_n_s) if limits.pushes else []
    return {"twin_pushes": TrialSet(trials, limits.min_push_survival, "pushes")} if trials else {}


def check_fits(
    system: str, sizes: tuple[int, int], name: str, policy: OnnxPolicy, manifest: dict[str, Any]
) -> None:
    """`Twin.check_policy` for the system of this name, whose z and eta have these sizes."""
    if manifest.get("system", system) != system:
        raise BadInputError(f"the twin is a {system}, and {name} is for {manifest['system']}")
    if (policy.input_size, policy.output_size) != sizes:
        has = f"{name} maps {policy.input_size} numbers to {policy.output_size}"
        raise BadInputError(f"{has}, and a {system}'s policy maps {sizes[0]} to {sizes[1]}")


@dataclass(frozen=True)
class Showcase:
    """The trials that a report shows, by name. The `steps` are drawn on the policy's plane."""

    outcomes: dict[str, Any]
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    steps: Points | None = None
    lqr_steps: Points | None = None


class Shown(NamedTuple):
    """A showcase with the name and the colour that its run has on the page."""

    name: str
    colour: str
    showcase: Showcase


class Twin(ABC):
    """A simulation of the whole robot and its tracking controller, on which a policy is tested.

    Subclass this for a simulator of your own. For a MuJoCo model, subclass `MujocoTwin` instead.
    Only `run`, `drops` and `scenarios` are required. A twin is pickled for Ray's workers.

    A `law` is the controller under test, which is a policy or a baseline. It maps a batch of
    unactuated states z, float32[n, inputs], to the desired actuated coordinates eta, [n, outputs].
    A trial and an outcome are objects of your own.

    Attributes:
        usual_baseline: The baseline that `zdp simulate` runs when it is given no `--law`.
        trials_at_once: How many of a gate's trials are run together, on one CPU.
    """

    usual_baseline: ClassVar[str | None] = None
    trials_at_once: ClassVar[int] = 40

    @abstractmethod
    def run(self, law: Law, trials: Sequence[Any], conditions: Conditions) -> Sequence[Outcome]:
        """Simulate the trials, and return one outcome for each, in order.

        An outcome has `upright`, and `figures()` that returns a dict of JSON values. Give it a
        `fall` too, whose text says when and how the robot fell.
        """

    @abstractmethod
    def drops(self, count: int, seed: int) -> Sequence[Any]:
        """Trials from random starts, for the gate `twin_survival`."""

    @abstractmethod
    def scenarios(self, conditions: Conditions) -> dict[str, Scenario]:
        """The experiments of `zdp simulate`, by name."""

    def ignored_flags(self, scenario: Scenario) -> set[str]:
        """The flags that would have no effect on this scenario, so that zdp can refuse them.

        Add any of "exact", "randomise", "hops" and "push" that the twin does not read. By default
        they are "view" unless `play` is overridden, and "animation" unless `animation` is.
        """
        methods = {"view": "play", "animation": "animation"}.items()
        return {flag for flag, name in methods if getattr(type(self), name) is getattr(Twin, name)}

    def run_for_gates(
        self, law: Law, trials: Sequence[Any], conditions: Conditions, own: Sequence[Any]
    ) -> list[Any]:
        """Run `trials` under `conditions`, then `own` under the defaults. Returns all outcomes."""
        parts = (trials, conditions), (own, Conditions())
        return [outcome for part in parts if part[0] for outcome in self.run(law, *part)]

    def survival_gates(self, gates: GatesConfig) -> dict[str, TrialSet]:
        """The gates that count falls, by name. Their trials are drawn from `gates.seed`."""
        drops = self.drops(gates.twin.drops, gates.seed)
        return {"twin_survival": TrialSet(drops, gates.twin.min_survival, "drops")}

    def long_runs(self, gates: GatesConfig) -> Sequence[Any]:
        """The trials of the gate `twin_endurance`. By default, the scenario `endurance`'s."""
        if not gates.twin.walks:
            return []
        scenario = self.scenarios(Conditions(hops=gates.twin.walk_steps)).get("endurance")
        return [scenario.trial(gates.seed + i) for i in range(gates.twin.walks)] if scenario else []

    def gate_trials(self) -> Sequence[Any]:
        """The trials for this robot's own gates, beyond those of the survival gates."""
        return []

    def gates(self, outcomes: Sequence[Any]) -> list[Gate]:
        """This robot's own gates, from the outcomes of `gate_trials`."""
        return []

    def undisturbed_states(self, outcome: Any) -> np.ndarray | None:
        """z at each step since the last disturbance (the start, a push or a new goal): [steps, z].

        With these, a certificate reports whether its claim also held in the gates' trials.
        """
        return None

    def advice(self, gates: Sequence[Gate], survives: Callable[[TrialSet], bool]) -> list[Advice]:
        """What to try when a twin's gate refuses. `survives` runs the policy on other trials."""
        return [Advice("The policy holds on its model but not on the twin: compare the two.")]

    def baselines(self) -> Sequence[str]:
        """The names of the controllers that a policy is compared with."""
        return []

    def best_baseline(self) -> str | None:
        """The one that a report puts beside the policy, or None. By default the usual one."""
        return self.usual_baseline

    def quick_twin(self) -> "Twin | None":
        """A quicker and less exact twin, on which the report runs `best_baseline`. No gate does."""
        return None

    def other_baselines(self) -> Sequence[str]:
        """More baselines, which `zdp twin compare` measures but leaves out of the scenarios."""
        return []

    def baseline(self, name: str) -> Callable[[], Law] | None:
        """A function that makes the baseline of that name, or None if there is no such one."""
        return None

    def families(self) -> Sequence[str]:
        """The names of the baselines whose gains `search` can tune."""
        return []

    def search(self, families: list[str], effort: Effort, run: RunTasks, say: Say) -> Found:
        """Tune their gains, for `zdp twin search`. `run` maps a function over a list."""
        raise BadInputError("this robot's twin has no baselines with gains to search")

    def check_policy(self, name: str, policy: OnnxPolicy, manifest: dict[str, Any]) -> None:
        """Raise BadInputError for another robot's policy. `manifest` is {} for a bare ONNX file."""
        return

    def as_gated(self, manifest: dict[str, Any]) -> Self:
        """The twin with the tracking controller's settings that this manifest records."""
        return self

    def portable(self, trials: Sequence[Any]) -> Self:
        """A twin that can run these trials on a worker that lacks the user's files."""
        return self

    def play(self, law: Law, scenario: Scenario, conditions: Conditions) -> tuple[Outcome, Verdict]:
        """Run a scenario once, and judge it."""
        if conditions.view:
            raise BadInputError("this robot's twin has no viewer")
        (outcome,) = self.run(law, [scenario.trial(conditions.seed)], conditions)
        if not outcome.upright:
            return outcome, Verdict(False, str(getattr(outcome, "fall", None) or _UNTOLD_FALL))
        passed, summary = scenario.judge(outcome)
        return outcome, Verdict(bool(passed), summary)

    def animation(self, outcome: Any, title: str) -> bytes:
        """A GIF of one outcome."""
        raise BadInputError("this robot's twin draws no animation")

    def figures(self, law: Law, drops: Sequence[Any], directions: int) -> Figures:
        """The metrics of one controller, for its row in `zdp twin compare`."""
        return Figures(survival(self.run(law, drops, Conditions(exact=True))))

    def details(self) -> dict[str, Any]:
        """How the twin is set up, for the JSON of a simulation or a comparison."""
        return {}

    def caption(self) -> str:
        """The same in a sentence, for a comparison's table."""
        return ""

    def showcase(self, law: Law, lqr_law: Law) -> Showcase:
        """Run the trials that the report shows. By default they are the scenarios."""
        played = {name: self.play(law, each, Conditions()) for name, each in self._shown().items()}
        outcomes = {name: outcome for name, (outcome, _) in played.items()}
        return Showcase(outcomes, {name: verdict for name, (_, verdict) in played.items()})

    def report_section(self, runs: Sequence[Shown]) -> list[page.Html]:
        """The report's section on the twin, for one run or two."""
        rows: list[list[page.Content]] = [
            [scenario, name, page.marked(verdict.summary, "good" if verdict.passed else "bad")]
            for name, _, showcase in runs
            for scenario, verdict in showcase.verdicts.items()
        ]
        return [page.table(["Scenario", "Controller", "Result"], rows)]

    def _shown(self) -> dict[str, Scenario]:
        return self.scenarios(Conditions())

    def scenario(self, name: str, conditions: Conditions) -> Scenario:
        """One of `scenarios`, or an error that lists them."""
        known = self.scenarios(conditions)
        if name not in known:
            raise BadInputError(f"there is no scenario {name!r}; choose from {', '.join(known)}")
        return known[name]
