"""How the twin's trials are dealt and counted, on a twin whose laws list the trials they fail."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import binom

from pipeline.config import load_config
from pipeline.config.gates import GatesConfig
from pipeline.gates.sequential import trials_wanted
from pipeline.gates.twin import twin_gates
from pipeline.gates.verdict import Gate
from pipeline.twin import Scenario, Twin
from pipeline.twin.scenario import Survival


class Listed(Twin):
    def __init__(self):
        self.laws = []

    def run(self, law, trials, conditions):
        self.laws.append(law)
        own = [trial for trial in trials if trial < 0]
        assert conditions.randomise == (not own)
        return [SimpleNamespace(upright=trial not in law, trial=trial) for trial in trials]

    def drops(self, count, seed):
        return list(range(count))

    def scenarios(self, conditions):
        return {}

    def gate_trials(self):
        return [-1, -2]

    def gates(self, outcomes):
        return [Gate("own", sum(each.trial for each in outcomes), "<=", 0)]


def gated(drops, ours, theirs, **more):
    twin, config = Listed(), GatesConfig(twin={"drops": drops, "min_survival": 0.9, **more})
    incumbent = SimpleNamespace(policy=theirs, manifest={})
    gates = twin_gates(twin, config, ours, incumbent, lambda f, each: list(map(f, each)))
    return {gate.name: gate for gate in gates}, theirs in twin.laws


@pytest.mark.parametrize("drops", [80, 100])
def test_every_trial_counts_once_toward_its_own_gate(drops):
    gates, _ = gated(drops, [0, drops - 1, -1], [], early_stop=False)
    assert gates["twin_survival"].value == (drops - 2) / drops
    assert gates["own"].value == -3
    assert {name: gate.kind for name, gate in gates.items()} == {
        "twin_survival": "twin",
        "own": "twin",
        "twin_regression": "regression",
    }


@pytest.mark.parametrize(
    ("our_falls", "their_falls", "passes", "flown"),
    [(5, 0, True, False), (6, 0, False, True), (6, 1, True, True)],
)
def test_the_channels_bundle_flies_only_if_that_can_change_the_verdict(
    our_falls, their_falls, passes, flown
):
    gates, they_flew = gated(
        100, [*range(our_falls)], [*range(50, 50 + their_falls)], early_stop=False
    )
    assert (gates["twin_regression"].passed, they_flew) == (passes, flown)


@pytest.mark.parametrize(
    ("falls", "trials", "passes"),
    [
        ([], 30, True),
        ([3], 40, True),
        (range(0, 300, 3), 30, False),
        (range(5, 300, 10), 300, True),
    ],
)
def test_a_clear_case_ends_early_and_a_close_one_runs_every_trial(falls, trials, passes):
    gate = gated(300, [*falls], [])[0]["twin_survival"]
    assert f"of {trials} drops" in gate.detail and gate.passed == passes


def chance_of_passing(survives, least_share, most):
    """Exactly, by following every count of falls through the looks that the gate takes."""
    passing, open_cases = 0.0, {Survival(0, 0): 1.0}
    while open_cases:
        case = min(open_cases, key=lambda each: each.total)
        chance, more = open_cases.pop(case), trials_wanted(case, least_share, most) - case.total
        if more <= 0:
            passing += chance * (case.share >= least_share)
            continue
        for survived, share in enumerate(binom.pmf(np.arange(more + 1), more, survives)):
            later = Survival(case.survived + survived, case.total + more)
            open_cases[later] = open_cases.get(later, 0.0) + chance * share
    return passing


@pytest.mark.parametrize("preset", ["archer", "rabbit", "humanoid"])
def test_the_default_push_gate_tells_90_percent_from_98(preset):
    limits = load_config(preset).gates.twin
    assert chance_of_passing(0.9, limits.min_push_survival, limits.pushes) < 0.025
    assert chance_of_passing(0.98, limits.min_push_survival, limits.pushes) > 0.99


class Enduring(Listed):
    def scenarios(self, conditions):
        return {"endurance": Scenario(lambda seed: conditions.hops + seed, None)}


@pytest.mark.parametrize(("falls", "passes"), [([], True), ([1003], False), ([1004], True)])
def test_one_fall_in_the_long_runs_refuses(falls, passes):
    config = GatesConfig(seed=0, twin={"walk_steps": 1000, "walks": 4})
    gates = twin_gates(Enduring(), config, falls, None, lambda f, each: list(map(f, each)))
    assert {gate.name: gate.passed for gate in gates}["twin_endurance"] == passes
