"""The trim and the steady lean, judged by where the twin's body ends up."""

import numpy as np
import pytest
from pytest import approx

from pipeline.robots.archer.twin import Trial, TwinConfig, fly, scenarios
from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.robots.archer.twin.trial import Push
from robot.controller import ControllerSettings
from robot.controller_settings import ARCHER
from robot.elementwise import FLOATS
from robot.state import RobotState
from robot.trim_learner import HopMeter, TrimLearner
from tests.pipeline.robots.archer.twin.on_floats import flown_on_floats

TRUE_RAD = (-0.0253, -0.0026)


def learned(trial, trim_rad=TRUE_RAD):
    return flown_on_floats(TwinConfig(), ControllerSettings(trim_rad=trim_rad), trial)[1]


def flown(trials, trim_rad=TRUE_RAD):
    settings = ControllerSettings(trim_rad=trim_rad)
    return fly(TwinConfig(), settings, RoundLaw(), trials, estimator=True)


@pytest.mark.long
@pytest.mark.parametrize(
    "trial", [scenarios.treadmill(0), Trial(20.0, pushes=(Push(3.0, (24.0, -24.0), 17.0),))]
)
def test_moving_ground_and_a_steady_push_are_rejected_and_leave_the_trim(trial):
    (outcome,), learner = flown([trial]), learned(trial)
    assert outcome.parking_m < 0.05
    assert learner.trim_rad == approx(TRUE_RAD, abs=0.003)
    assert np.hypot(*learner.steady_rad) > 0.02


@pytest.mark.long
def test_a_batch_learns_as_each_robot_would_alone():
    trials = [Trial(4.0, yaw_rad=0.5 * seed, seed=seed) for seed in range(12)]
    together, (alone,) = flown(trials, (0.02, 0.02)), flown(trials[5:6], (0.02, 0.02))
    np.testing.assert_allclose(together[5].trace.position_m, alone.trace.position_m, atol=1e-4)
    for trial in trials:
        assert learned(trial, (0.02, 0.02)).trim_rad == approx(TRUE_RAD, abs=0.005)


def test_with_a_fixed_trim_nothing_is_learned():
    twin, settings = TwinConfig(learn_trim=False), ControllerSettings(trim_rad=(0.0, 0.0))
    (outcome,) = fly(twin, settings, RoundLaw(), [Trial(3.0)], estimator=True, record_every=1)
    torques, learner = flown_on_floats(twin, settings, Trial(3.0))
    np.testing.assert_allclose(outcome.trace.torques_nm, torques, atol=1e-6)
    assert learner.trim_rad == (0, 0) and outcome.trace.distance_m[-1] > 0.1


def bounces(gravity_m_s2, lean_rad=0.0):
    """Hops in place of 0.5 s in the air and 0.1 s on the ground, with the leg at this lean."""
    quat, rest = (np.cos(lean_rad / 2), 0.0, np.sin(lean_rad / 2), 0.0), (0.0, 0.0, 0.0)
    for tick in range(18_000):
        phase_s = tick % 600 / 1000
        climb = gravity_m_s2 * (0.25 - phase_s if phase_s < 0.5 else 5 * (phase_s - 0.55))
        yield RobotState(
            tick / 1000, phase_s >= 0.5, rest, (0.0, 0.0, climb), quat, rest, rest, 0.05
        )


@pytest.mark.parametrize(("gravity_m_s2", "whole"), [(9.81, 28), (6.0, 0)])
def test_a_robot_that_is_bounced_by_hand_teaches_nothing(gravity_m_s2, whole):
    hops = filter(None, map(HopMeter(FLOATS, ARCHER).update, bounces(gravity_m_s2)))
    assert sum(hop.whole for hop in hops) == whole


def test_the_estimates_are_bounded():
    learner = TrimLearner((0.0, 0.0), ARCHER)
    for state in bounces(9.81, lean_rad=0.4):
        learner.update(state, (-5.0, 0.0), 0.0)
    assert learner.trim_rad == approx((0.08, 0)) and 0.08 <= learner.steady_rad[0] <= 0.12
