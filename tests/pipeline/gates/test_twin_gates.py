"""How the twin's trials are dealt and counted, on a twin whose laws list the trials they fail."""

from types import SimpleNamespace

import pytest

from pipeline.config.gates import GatesConfig
from pipeline.gates.twin import twin_gates
from pipeline.gates.verdict import Gate
from pipeline.twin import Twin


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


def gated(drops, ours, theirs):
    twin, config = Listed(), GatesConfig(twin={"drops": drops})
    incumbent = SimpleNamespace(policy=theirs, manifest={})
    gates = twin_gates(twin, config, ours, incumbent, lambda f, each: list(map(f, each)))
    return {gate.name: gate for gate in gates}, theirs in twin.laws


@pytest.mark.parametrize("drops", [80, 100])
def test_every_trial_counts_once_toward_its_own_gate(drops):
    gates, _ = gated(drops, [0, drops - 1, -1], [])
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
    gates, they_flew = gated(100, [*range(our_falls)], [*range(50, 50 + their_falls)])
    assert (gates["twin_regression"].passed, they_flew) == (passes, flown)
