import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binomtest

from pipeline.robots.archer.baselines import HAND_MADE
from pipeline.robots.archer.config.twin import NoiseConfig
from pipeline.robots.archer.twin import Trial, TwinConfig, fly, hops_of, metrics
from pipeline.robots.archer.twin.laws import RaibertLaw, RoundLaw
from pipeline.robots.archer.twin.loop import OncePerHop
from pipeline.robots.archer.twin.plant import Plant
from pipeline.robots.archer.twin.sensors import Sensors
from robot.errors import BadInputError
from tests.pipeline.robots.archer.twin.nominal import SETTINGS, TWIN

SHORT_DROPS = [replace(drop, duration_s=0.8) for drop in metrics.drops(12)]


@pytest.mark.parametrize(
    ("changes", "law", "noisy"),
    [
        ({}, RoundLaw(), False),
        ({"tracker": "bezier", "stance": "attitude"}, RoundLaw(), True),
        ({}, OncePerHop(RoundLaw()), True),
    ],
)
def test_a_trial_flies_the_same_alone_and_in_a_batch(changes, law, noisy):
    twin = TwinConfig(noise=NoiseConfig(dropouts_per_s=5.0))
    job = pickle.loads(pickle.dumps((twin, replace(SETTINGS, **changes), law)))
    together = fly(*job, [Trial(0.1), *SHORT_DROPS], estimator=noisy, randomise=noisy)
    (alone,) = fly(*job, SHORT_DROPS[5:6], estimator=noisy, randomise=noisy)
    assert together[6].trial == alone.trial
    np.testing.assert_allclose(together[6].trace.position_m, alone.trace.position_m, atol=1e-6)
    np.testing.assert_allclose(together[6].trace.torques_nm, alone.trace.torques_nm, atol=1e-4)


def test_trials_in_one_batch_keep_their_own_duration_and_robot():
    trials = [replace(drop, duration_s=0.4 + 0.1 * (i % 3)) for i, drop in enumerate(SHORT_DROPS)]
    own_robot = [i % 2 == 1 for i in range(len(trials))]
    together = fly(TWIN, SETTINGS, RoundLaw(), trials, randomise=own_robot)
    for i in range(4):
        (alone,) = fly(TWIN, SETTINGS, RoundLaw(), [trials[i]], randomise=own_robot[i])
        assert together[i].trace.time_s[-1] == pytest.approx(trials[i].duration_s)
        np.testing.assert_allclose(together[i].trace.position_m, alone.trace.position_m, atol=1e-6)


def test_what_follows_the_end_of_a_trial_is_no_fall():
    ticks = iter(range(1000))
    trials = [Trial(0.1 if index else 0.3) for index in range(12)]
    outcomes = fly(
        TWIN, SETTINGS, lambda z: z[:, :2] * (np.nan if next(ticks) > 200 else 0), trials
    )
    assert [outcome.upright for outcome in outcomes] == [False] + [True] * 11


@pytest.mark.parametrize("count", [3, 12])
def test_a_lean_that_is_not_finite_fells_that_robot_alone(count):
    trials = [Trial(0.3, (float(index == 1), 0.0)) for index in range(count)]
    outcomes = fly(TWIN, SETTINGS, lambda z: np.where(z[:, :2] > 0.5, np.nan, 0.0), trials)
    assert [outcome.upright for outcome in outcomes] == [index != 1 for index in range(count)]
    assert "not finite" in outcomes[1].fall.cause and outcomes[0].fall is None


def test_a_law_of_the_wrong_shape_is_refused():
    with pytest.raises(BadInputError, match=r"gave \(1, 4\)"):
        fly(TWIN, SETTINGS, lambda z: z, [Trial(0.1)])


def test_the_labs_gains_fall_at_2_m_and_a_round_law_settles():
    (fallen,) = fly(TWIN, SETTINGS, RaibertLaw(), metrics.settling_trials(1))
    assert not fallen.upright and "tilted by more than 1 rad" in str(fallen.fall)
    assert fallen.trace.time_s[-1] < 6
    assert fallen.settling_s == fallen.parking_m == np.inf
    settled = fly(TWIN, SETTINGS, HAND_MADE["round"], metrics.settling_trials(1), estimator=True)
    assert metrics.settling_s(settled) == pytest.approx(4.1, abs=0.25)
    assert metrics.parking_m(settled) < 0.025


def test_without_its_trim_a_law_parks_far_off():
    untrimmed = replace(SETTINGS, trim_rad=(0.0, 0.0))
    (outcome,) = fly(TWIN.with_fixed_trim(), untrimmed, RoundLaw(), [Trial(6.0)])
    assert outcome.upright
    assert outcome.settling_s == np.inf
    assert 0.13 < outcome.parking_m < 0.5


def test_lemma_1s_tracker_lands_at_the_lean_that_it_aims_for():
    bezier = replace(SETTINGS, tracker="bezier")
    (outcome,) = fly(TWIN, bezier, RoundLaw(), metrics.goal_trials(1.0, 1, 6.0), record_every=1)
    hops = hops_of(outcome.trace)[1:]
    assert outcome.settling_s < 4
    assert np.abs(hops.lean_rad - hops.desired_lean_rad).max() < 0.005


def test_a_once_a_hop_law_is_asked_once_about_each_touchdown():
    asked = []

    def law(z):
        asked.append(z[0])
        return RoundLaw()(z)

    (outcome,) = fly(TWIN, SETTINGS, OncePerHop(law), [Trial(3.0, (1.0, 0.0))], record_every=1)
    hops = hops_of(outcome.trace)
    landed = np.column_stack([hops.position_m, hops.velocity_m_s])
    assert len(asked) - outcome.hops in (0, 1)
    np.testing.assert_allclose(asked[: len(landed)], landed, atol=0.05)


def test_poses_come_at_their_rate_late_and_with_gaps():
    state = Plant(TWIN, Trial()).state

    def poses(**noise):
        sensors = Sensors(NoiseConfig(pose_position_m=0.0, **noise), 0)
        ticks = (state._replace(time_s=k / 1e3, position_m=(k, 0, 0)) for k in range(2000))
        return [(k, pose) for k, tick in enumerate(ticks) if (pose := sensors.read(tick)[1])]

    steady = poses(dropouts_per_s=0.0)
    assert len(steady) == 480
    assert {(k - pose.position_m[0], round(pose.age_s, 6)) for k, pose in steady[2:]} == {
        (5, 0.005)
    }
    assert np.diff([k for k, _ in poses(dropouts_per_s=3.0)]).max() > 30


def test_a_drop_depends_on_its_seed_and_index_alone():
    assert metrics.drops(3, seed=7, first=2) == metrics.drops(5, seed=7)[2:]
    assert not set(metrics.drops(5, seed=7)) & set(metrics.drops(5, seed=8))


@pytest.mark.parametrize(("survived", "total"), [(0, 10), (56, 60), (300, 300)])
def test_the_interval_is_wilsons(survived, total):
    expected = binomtest(survived, total).proportion_ci(method="wilson")
    assert metrics.Survival(survived, total).interval == pytest.approx(tuple(expected), abs=1e-6)
