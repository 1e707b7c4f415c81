import json
import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation

from robot import archer, wheels
from robot.controller import Controller, ControllerSettings
from robot.elementwise import FLOATS
from robot.errors import BadInputError
from robot.state import RobotState
from robot.trackers import TouchdownPredictor, res_clf_acceleration

ZERO = (0.0, 0.0, 0.0)
AT_REST = RobotState(0.0, False, (0.0, 0.0, 0.6), ZERO, (1.0, 0.0, 0.0, 0.0), ZERO, ZERO)
UNLIMITED = ControllerSettings(torque_limit_nm=1e3)


def turned(rotation, **changes):
    return AT_REST._replace(quat_wxyz=tuple(rotation.as_quat(scalar_first=True)), **changes)


def always(a, b):
    return lambda z: np.array([[a, b]])


def body_torque(command):
    return -np.array(command.torques_nm) @ wheels.AXES


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("yaw", [0.0, 2.0, -math.pi])
def test_pd_is_the_papers_law_with_the_trim_in_the_body_frame(yaw, sign):
    desired = Rotation.from_euler("XYZ", [0.2, 0.1, yaw]) * Rotation.from_euler(
        "XY", [-0.01, -0.03]
    )
    error, rate = np.array([0.02, -0.05, 0.1]), (0.3, 0.2, -0.1)
    state = turned(desired * Rotation.from_rotvec(error), rate_rad_s=rate)
    state = state._replace(quat_wxyz=tuple(sign * part for part in state.quat_wxyz))
    controller = Controller(replace(UNLIMITED, trim_rad=(-0.03, 0.01)), yaw)
    expected = -error * UNLIMITED.kp_nm_rad - np.multiply(rate, UNLIMITED.kd_nm_s_rad)
    assert body_torque(controller.step(state, (0, 0), always(0.1, -0.2))) == pytest.approx(expected)


def test_it_holds_the_heading_that_it_first_finds():
    controller, level = Controller(UNLIMITED), always(0.0, 0.0)
    first = controller.step(turned(Rotation.from_euler("z", 2.5)), (0, 0), level)
    later = controller.step(turned(Rotation.from_euler("z", 2.6)), (0, 0), level)
    assert body_torque(first) == pytest.approx(ZERO, abs=1e-9)
    assert body_torque(later) == pytest.approx((0, 0, -4.0), abs=1e-9)


def test_in_stance_the_wheels_spin_down_whatever_the_law_says():
    state = AT_REST._replace(contact=True, wheel_speeds_rad_s=(200.0, -100.0, 0.0))
    command = Controller(ControllerSettings()).step(state, (0, 0), always(0.3, 0.3))
    assert command.torques_nm == pytest.approx((-1.0, 0.5, 0.0))


def test_the_attitude_loop_can_stay_on_in_stance():
    state = AT_REST._replace(contact=True, wheel_speeds_rad_s=(20.0, -10.0, 0.0))
    both = Controller(replace(UNLIMITED, stance="attitude")).step(state, (0, 0), always(0.1, 0.0))
    in_flight = Controller(UNLIMITED).step(AT_REST, (0, 0), always(0.1, 0.0))
    assert both.torques_nm == pytest.approx(np.add(in_flight.torques_nm, (-2.0, 1.0, 0.0)))


def test_spin_down_can_spare_the_speed_that_the_wheels_have_in_common():
    state = AT_REST._replace(contact=True, wheel_speeds_rad_s=(-105.0, -95.0, -100.0))
    settings = ControllerSettings(saturation="clipped", spin_down_yaw_share=0.02)
    command = Controller(settings).step(state, (0, 0), always(0, 0))
    assert command.torques_nm == pytest.approx((0.7, -0.3, 0.2))


def test_each_wheel_can_be_clipped_by_itself():
    state = AT_REST._replace(contact=True, wheel_speeds_rad_s=(200.0, -100.0, 4.0))
    command = Controller(ControllerSettings(saturation="clipped")).step(state, (0, 0), always(0, 0))
    assert command.torques_nm == pytest.approx((-1.0, 1.0, -0.4))


def test_the_labs_hardware_rule_takes_minus_the_velocity_for_the_error_in_stance_alone():
    controller = Controller(ControllerSettings(stance="by_velocity"))
    state = AT_REST._replace(velocity_m_s=(0.5, -0.2, 0.0))
    assert controller.law_input(state, (2.0, 1.0)) == (-2.0, -1.0, 0.5, -0.2)
    assert controller.law_input(state._replace(contact=True), (2.0, 1.0)) == (-0.5, 0.2, 0.5, -0.2)


@pytest.mark.parametrize("saturation", ["scaled", "clipped"])
@pytest.mark.parametrize("tracker", ["pd", "bezier", "scheduled"])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_broken_law_shows_as_nan_torques(tracker, bad, saturation):
    settings = ControllerSettings(tracker, saturation=saturation)
    command = Controller(settings).step(AT_REST, (0, 0), always(bad, 0.0))
    assert np.isnan(command.torques_nm).all()


def test_the_bezier_tracker_asks_the_law_about_touchdown():
    state = AT_REST._replace(velocity_m_s=(1.0, -0.5, 0.0))
    fall_s = math.sqrt(2 * (0.6 - archer.LEG_LENGTH_M) / archer.GRAVITY_M_S2)
    assert Controller(UNLIMITED).law_input(state, (2.0, 0.0)) == (-2.0, 0.0, 1.0, -0.5)
    predicted = Controller(ControllerSettings("bezier")).law_input(state, (2.0, 0.0))
    assert predicted == pytest.approx((fall_s - 2.0, -0.5 * fall_s, 1.0, -0.5))


def test_touchdown_is_expected_at_the_height_of_the_last_one():
    predictor = TouchdownPredictor(FLOATS)
    falling = AT_REST._replace(velocity_m_s=(0.0, 0.0, -2.0))
    predictor.time_left_s(falling)
    assert predictor.time_left_s(falling._replace(contact=True)) == 0.0
    rising = AT_REST._replace(velocity_m_s=(0.0, 0.0, 2.0))
    assert predictor.time_left_s(rising) == pytest.approx(4.0 / archer.GRAVITY_M_S2)


def test_the_res_clf_falls_at_its_rate_with_the_least_effort():
    epsilon, a, b = 0.05, np.array([[0.0, 1.0], [0.0, 0.0]]), np.array([[0.0], [1.0]])
    p = scipy.linalg.solve_continuous_are(a, b, np.eye(2), np.eye(1))
    rate = 1 / np.linalg.eigvalsh(p).max() / epsilon
    scaled = np.diag([1 / epsilon, 1.0]) @ p @ np.diag([1 / epsilon, 1.0])
    idle = 0
    for x in np.random.default_rng(0).normal(size=(100, 2, 3)) * [[0.05], [1.0]]:
        push = np.array(res_clf_acceleration(FLOATS, tuple(x[0]), tuple(x[1]), epsilon))
        slack = np.sum(x * (scaled @ (2 * np.stack([x[1], push]) + rate * x)))
        assert slack == pytest.approx(0, abs=1e-8) if push.any() else slack <= 0
        assert np.cross(push, (scaled @ x)[1]) == pytest.approx(ZERO, abs=1e-8)
        idle += not push.any()
    assert 0 < idle < 100


@pytest.mark.parametrize("height_m", [0.5, 1.0])
def test_the_scheduled_tracker_turns_a_rigid_body_just_in_time_for_touchdown(height_m):
    controller, inertia = Controller(replace(UNLIMITED, tracker="scheduled")), 0.1
    fall_s = math.sqrt(2 * (height_m - archer.LEG_LENGTH_M) / archer.GRAVITY_M_S2)
    pitch, rate, pitches = 0.0, 0.0, []
    for time_s in np.arange(0, fall_s, 1e-3):
        climb = -archer.GRAVITY_M_S2 * time_s
        state = turned(
            Rotation.from_euler("y", pitch),
            position_m=(0, 0, height_m + climb * time_s / 2),
            velocity_m_s=(0, 0, climb),
            rate_rad_s=(0, rate, 0),
        )
        rate += 1e-3 * body_torque(controller.step(state, (0, 0), always(0.1, 0)))[1] / inertia
        pitches.append(pitch := pitch + 1e-3 * rate)
    assert pitch == pytest.approx(0.1, abs=0.002) and abs(rate) < 0.3
    assert 0.05 < pitches[len(pitches) // 2] < 0.08


def test_the_scheduled_tracker_softens_again_when_the_ground_is_not_there():
    def torque(height_m):
        climb = -math.sqrt(2 * archer.GRAVITY_M_S2 * (0.6 - height_m))
        state = AT_REST._replace(position_m=(0, 0, height_m), velocity_m_s=(0, 0, climb))
        controller = Controller(replace(UNLIMITED, tracker="scheduled"))
        return body_torque(controller.step(state, (0, 0), always(0.01, 0)))[1]

    early, due, late = (torque(archer.LEG_LENGTH_M + above_m) for above_m in (0.2, 0.0, -0.2))
    assert 0 < early < due / 5 and 0 < late < due / 5


@pytest.mark.parametrize("yaw", [0.0, 2.0])
def test_the_servo_steers_toward_what_the_policy_chose_before_touchdown(yaw):
    settings, heading = replace(UNLIMITED, stance="servo"), Rotation.from_euler("z", yaw)
    controller, (by_lean, by_speed) = Controller(settings, yaw), settings.servo_target
    controller.step(turned(heading, velocity_m_s=(0.2, 0, -1)), (0, 0), always(0.01, 0.03))
    landed = turned(heading, contact=True, velocity_m_s=(0.1, 0, -1))
    torque = heading.apply(body_torque(controller.step(landed, (0, 0), always(-0.3, -0.3))))
    short_m_s = np.array([by_lean * 0.01 + by_speed * 0.2 - 0.1, by_lean * 0.03, 0])
    expected = settings.servo_gain_nm_s_m * np.cross((0, 0, 1), short_m_s)
    assert torque[:2] == pytest.approx(expected[:2])


def test_after_a_longer_stance_the_servo_expects_more_lean_for_the_same_speed():
    def torque(stance_s):
        controller = Controller(replace(UNLIMITED, stance="servo"))
        moving = AT_REST._replace(velocity_m_s=(0.5, 0, -1))
        for time_s, contact in (
            (1, True),
            (1 + stance_s / 2, True),
            (1 + stance_s, True),
            (2, False),
        ):
            controller.step(moving._replace(time_s=time_s, contact=contact), (0, 0), always(0, 0))
        landed = moving._replace(time_s=2.001, contact=True)
        return body_torque(controller.step(landed, (0, 0), always(0, 0)))[1]

    assert torque(0.08) < torque(0.12) == torque(0.14) == torque(0.01) < torque(0.155)


def test_a_bundle_holds_the_gains_of_its_own_controller_alone():
    new = ControllerSettings("scheduled", stance="servo", estimator="adaptive")
    assert ControllerSettings.from_dict(json.loads(json.dumps(new.to_dict()))) == new
    added = new.to_dict().keys() - ControllerSettings().to_dict().keys()
    assert {key.partition("_")[0] for key in added} == {"schedule", "servo", "estimator"}
    with pytest.raises(BadInputError, match=r"missing.*servo_target"):
        ControllerSettings.from_dict({**ControllerSettings().to_dict(), "stance": "servo"})


def test_settings_survive_json():
    settings = ControllerSettings("bezier", trim_rad=(-0.026, 0.003), stance="attitude")
    settings = replace(settings, saturation="clipped", cruise_lean_s_m=0.12)
    assert ControllerSettings.from_dict(json.loads(json.dumps(settings.to_dict()))) == settings


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("tracker", "mpc"),
        ("kp_nm_rad", [90, 90]),
        ("kd_nm_s_rad", [6, -6, 5]),
        ("trim_rad", [1.5, 0]),
        ("trim_rad", None),
        ("torque_limit_nm", 0),
        ("torque_limit_nm", math.nan),
        ("spin_down_nm_s_rad", "0.1"),
        ("ki", 1.0),
    ],
)
def test_bad_settings_are_refused_by_name(key, value):
    with pytest.raises(BadInputError, match=key):
        ControllerSettings.from_dict({**ControllerSettings().to_dict(), key: value})


def test_a_missing_setting_is_not_replaced_by_a_default():
    values = ControllerSettings().to_dict()
    del values["trim_rad"]
    with pytest.raises(BadInputError, match=r"missing.*trim_rad"):
        ControllerSettings.from_dict(values)
