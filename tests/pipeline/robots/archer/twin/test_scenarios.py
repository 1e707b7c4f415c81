from dataclasses import replace

import numpy as np
import pytest

from pipeline.robots.archer.baselines import HAND_MADE
from pipeline.robots.archer.twin import hops_of, scenarios
from pipeline.robots.archer.twin.laws import RaibertLaw, RoundLaw
from pipeline.robots.archer.twin.scenarios import play
from tests.pipeline.robots.archer.twin.nominal import SETTINGS, TWIN

SCENARIOS = scenarios.by_name(hops=20)
SIDEWAYS_TRIM = replace(SETTINGS, trim_rad=(-0.0256, 0.01))


def played(name, law=None, settings=SETTINGS):
    return play(TWIN, settings, law or RoundLaw(), SCENARIOS[name])


@pytest.mark.long
@pytest.mark.parametrize("name", ["square", "pushes", "treadmill", "beam"])
def test_a_good_law_passes(name):
    outcome, verdict = play(TWIN, SETTINGS, HAND_MADE["shaped"], SCENARIOS[name])
    assert verdict.passed, verdict.summary
    assert outcome.trace.time_s[-1] == pytest.approx(outcome.trial.duration_s)


@pytest.mark.long
@pytest.mark.parametrize(("name", "height_m"), [("stairs", 0.1524), ("rough", 0.015)])
def test_the_robot_lands_on_the_terrain_and_gets_across(name, height_m):
    outcome, verdict = played(name)
    assert verdict.passed, verdict.summary
    landings = hops_of(outcome.trace).height_m
    assert landings.max() - landings[-1] > height_m - 0.01


def test_endurance_ends_by_its_count_of_hops():
    outcome, verdict = played("endurance")
    assert (verdict.passed, verdict.summary) == (True, "20 hops, pushed by up to 2 N s")
    assert outcome.hops in (20, 21)
    assert len(np.unique(outcome.trace.goal_m, axis=0)) > 1


def test_goals_and_pushes_last_as_long_as_the_longest_run():
    trial = scenarios.endurance(seed=0, hops=3000, push_n_s=0.5)
    sizes = np.linalg.norm([push.impulse_n_s for push in trial.pushes], axis=1)
    assert (sizes.min(), sizes.max()) == pytest.approx((0.25, 0.5), abs=0.005)
    assert min(trial.goals[-1][0], trial.pushes[-1].time_s) > trial.duration_s


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "law", "settings", "summary"),
    [
        ("setpoint", RaibertLaw(), SETTINGS, "its leg tilted"),
        ("setpoint", RoundLaw(), SIDEWAYS_TRIM, "ends 0.1"),
        ("treadmill", RaibertLaw(error_clip_m=0.2), SETTINGS, "drifts at"),
    ],
)
def test_a_failure_says_how(name, law, settings, summary):
    _, verdict = play(TWIN.with_fixed_trim(), settings, law, SCENARIOS[name])
    assert not verdict.passed
    assert summary in verdict.summary


def test_staying_up_beside_the_beam_is_a_failure():
    beam = SCENARIOS["beam"]
    beside = replace(beam.trial(0), duration_s=1.0, position_m=(0.0, 0.3))
    _, verdict = play(TWIN, SETTINGS, RoundLaw(), replace(beam, trial=lambda seed: beside))
    assert (verdict.passed, verdict.summary) == (False, "steps off at 0.2 s")


def test_a_flight_that_is_cut_short_does_not_pass():
    watch = lambda plant: plant.state.time_s > 1.0  # noqa: E731
    _, verdict = play(TWIN, SETTINGS, RoundLaw(), SCENARIOS["pushes"], watch=watch)
    assert (verdict.passed, verdict.summary) == (False, "stopped at 1.0 s")
