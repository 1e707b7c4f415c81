"""The trim and the steady lean, judged by where the twin's body ends up."""

import numpy as np
import pytest
from pytest import approx

from pipeline.robots.archer.twin import Trial, TwinConfig, fly, scenarios
from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.robots.archer.twin.trial import Push
from robot import controller
from robot.controller import ControllerSettings
from robot.controller_settings import ARCHER
from robot.elementwise import FLOATS
from robot.state import RobotState
from robot.trim_learner import HopMeter, TrimLearner

TRUE_RAD = (-0.0253, -0.0026)


@pytest.fixture
def learners(monkeypatch):
    made = []
    monkeypatch.setattr(
        controller, "TrimLearner", lambda *given: made.append(TrimLearner(*given)) or made[-1]
    )
    return made


def flown(trials, trim_rad=TRUE_RAD, twin=None):
    settings = ControllerSettings(trim_rad=trim_rad)
    return fly(twin or TwinConfig(), settings, RoundLaw(), trials, estimator=True)


@pytest.mark.long
@pytest.mark.parametrize(
    "trial", [scenarios.treadmill(0), Trial(20.0, pushes=(Push(3.0, (24.0, -24.0), 17.0),))]
)
def test_moving_ground_and_a_steady_push_are_rejected_and_leave_the_trim(learners, trial):
    (outcome,) = flown([trial])
    assert outcome.parking_m < 0.05
    assert learners[0].trim_rad == approx(TRUE_RAD, abs=0.003)
    assert np.hypot(*learners[0].steady_rad) > 0.02


@pytest.mark.long
def test_a_batch_learns_as_each_robot_would_alone(learners):
    trials = [Trial(4.0, yaw_rad=0.5 * seed, seed=seed) for seed in range(12)]
    together, (alone,) = flown(trials, (0.02, 0.02)), flown(trials[5:6], (0.02, 0.02))
    np.testing.assert_allclose(together[5].trace.position_m, alone.trace.position_m, atol=1e-4)
    assert np.abs(np.transpose(learners[0].trim_rad) - TRUE_RAD).max() < 0.005


def test_with_a_fixed_trim_nothing_is_learned(learners):
    (outcome,) = flown([Trial(3.0)], (0.0, 0.0), TwinConfig(learn_trim=False))
    assert learners[0].trim_rad == (0, 0) and outcome.trace.distance_m[-1] > 0.1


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
