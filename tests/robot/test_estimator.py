"""The filter against MuJoCo's true state."""

import numpy as np
import pytest

from pipeline.robots.archer.config.twin import NoiseConfig
from pipeline.robots.archer.twin import Trial
from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.robots.archer.twin.plant import Plant
from pipeline.robots.archer.twin.sensors import Sensors
from robot.controller import Controller, ControllerSettings
from robot.controller_settings import ARCHER
from robot.elementwise import FLOATS
from robot.estimator import Estimator
from robot.rotations import attitude_error
from tests.pipeline.robots.archer.twin.nominal import SETTINGS, TWIN
from tests.pipeline.robots.archer.twin.own_models import LONG_LEG, own

WARM = 200


@pytest.fixture(scope="module")
def truth():
    plant = Plant(TWIN, Trial(position_m=(2.0, -1.0), height_m=0.665, yaw_rad=3.0))
    controller = Controller(SETTINGS)
    return [
        plant.step(controller.step(plant.state, (0.0, 0.0), RoundLaw()).torques_nm)
        for _ in range(3000)
    ]


def estimates(truth, noise, seed=0, keep=lambda state, pose: pose, geometry=ARCHER):
    sensors, estimator = Sensors(noise, seed), Estimator(geometry=geometry)
    readings = [sensors.read(state) for state in truth]
    return [
        estimator.update(state.time_s, board, pose and keep(state, pose))
        for state, (board, pose) in zip(truth, readings, strict=True)
    ]


def errors(truth, estimated, field):
    """Level errors in the second half of each flight, where they decide the landing."""
    pairs = list(zip(truth, estimated, strict=True))[WARM:]
    falling = [(a, b) for a, b in pairs if not a.contact and a.velocity_m_s[2] < 0]
    return np.array([np.subtract(getattr(a, field), getattr(b, field))[:2] for a, b in falling])


def test_it_is_better_than_the_poses_themselves(truth):
    estimated = estimates(truth, TWIN.noise)
    assert errors(truth, estimated, "position_m").std() < 0.6 * TWIN.noise.pose_position_m
    assert np.abs(errors(truth, estimated, "velocity_m_s")).max() < 0.02


def test_it_needs_the_dimensions_of_another_robot(tmp_path):
    twin = own(tmp_path, LONG_LEG.replace('pos="0.01 0.001 0.0"', 'pos="0 0 0.06"'))
    plant, controller = Plant(twin, Trial(position_m=(0.5, 0.0))), Controller(ControllerSettings())
    truth = [
        plant.step(controller.step(plant.state, (0.0, 0.0), RoundLaw()).torques_nm)
        for _ in range(2000)
    ]

    def error_m_s(geometry):
        estimated = estimates(truth, NoiseConfig(pose_position_m=0.0), geometry=geometry)
        misses = [
            np.subtract(a.velocity_m_s, b.velocity_m_s)
            for a, b in zip(truth, estimated, strict=True)
        ]
        return np.array(misses)[WARM:, :2].std()

    assert error_m_s(plant.model.geometry) < 0.8 * error_m_s(ARCHER)


def test_it_makes_up_for_the_age_of_a_pose(truth):
    late = NoiseConfig(pose_delay_s=0.02)
    told = estimates(truth, late)
    untold = estimates(truth, late, keep=lambda _, pose: pose._replace(age_s=0.0))
    assert np.abs(errors(truth, told, "position_m")).max() < 0.003
    assert np.abs(errors(truth, untold, "position_m")).max() > 0.01


def test_it_carries_through_a_bounce_with_no_poses(truth):
    landing = next(index for index, state in enumerate(truth) if state.contact)
    before, after = landing - 20, landing + 200
    estimated = estimates(
        truth, TWIN.noise, keep=lambda state, pose: None if state.time_s > before / 1e3 else pose
    )
    change = np.subtract(truth[after].velocity_m_s, truth[before].velocity_m_s)
    error = np.subtract(estimated[after].velocity_m_s, truth[after].velocity_m_s)
    assert np.linalg.norm(error[:2]) < 0.35 * np.linalg.norm(change[:2])
    assert abs(error[2]) < 0.15 * abs(change[2])


@pytest.mark.parametrize("seed", range(4))
def test_yaw_comes_from_motion_capture_whatever_the_imu_and_the_signs_do(truth, seed):
    def flip_some(state, pose):
        sign = (-1) ** round(state.time_s * 1e3)
        return pose._replace(quat_wxyz=tuple(sign * part for part in pose.quat_wxyz))

    estimated = estimates(truth, NoiseConfig(imu_yaw_drift_rad_s=0.03), seed, flip_some)
    pairs = zip(truth, estimated, strict=True)
    assert (
        np.abs([attitude_error(FLOATS, a.quat_wxyz, b.quat_wxyz) for a, b in pairs]).max() < 0.015
    )


@pytest.mark.parametrize("leg_m", [0.0, 0.02])
def test_it_stays_put_while_the_robot_stands(truth, leg_m):
    still = (0.0, 0.0, 0.0)
    standing = truth[0]._replace(contact=True, velocity_m_s=still, rate_rad_s=still, leg_m=leg_m)
    last = estimates([standing._replace(time_s=tick / 1e3) for tick in range(5000)], TWIN.noise)[-1]
    assert last.position_m == pytest.approx(standing.position_m, abs=0.005)
    assert last.velocity_m_s == pytest.approx(still, abs=0.3)
