"""Sensors that go on sending, and say nothing new."""

import math

import pytest

from benchmarks import sensor_faults
from pipeline.robots.archer.config.twin import NoiseConfig
from pipeline.robots.archer.twin import Trial, TwinConfig
from robot.runtime.goals import route_to
from tests.robot.runtime import faults
from tests.robot.runtime.rig import gated_bundle
from tests.robot.runtime.test_stopping import assert_silent_from

FAR = route_to(2.5, 0.0, 3.0)


@pytest.mark.parametrize("jitter_m", [0.0, pytest.param(0.002, marks=pytest.mark.long)])
def test_frozen_poses_count_as_none_for_as_long_as_they_last(make_rig, jitter_m):
    rig = make_rig(route=FAR).arm()
    rig.run(2.2)
    thaw, frozen_s = faults.freeze_poses(rig, jitter_m), rig.ticks / 1000
    stale = rig.until("poses_stale")
    assert "frozen" in stale["message"] and stale["time_s"] < frozen_s + 0.2
    rig.run(3)
    assert rig.hopping() and not rig.said("poses_back")
    assert math.hypot(*rig.twin.plant.state.velocity_m_s[:2]) < 0.2
    thaw()
    rig.run(0.4)
    assert rig.said("poses_back") and rig.hopping()


@pytest.mark.long
@pytest.mark.parametrize("seed", range(8))
def test_no_moment_of_a_hop_is_a_bad_one_for_poses_to_freeze(tmp_path, seed):
    bundle, duration_s = gated_bundle(tmp_path), 0.1 * 1.5**seed
    _, went_m = sensor_faults.fly(bundle, ("frozen", "jittering")[seed % 2], duration_s, seed)
    assert went_m < 0.8


def test_a_pose_that_is_frozen_before_arming_prevents_it(rig):
    rig.run(0.3)
    faults.freeze_poses(rig)
    rig.run(0.2)
    assert "frozen" in rig.refusal()


def test_a_pose_that_jitters_from_the_start_is_found_out_in_the_first_hop(rig):
    faults.freeze_poses(rig, 0.0005)
    rig.arm().run(0.4)
    assert "frozen" in rig.said("poses_stale")[0]["message"]
    rig.run(2)
    assert rig.hopping() and rig.distance_m(0, 0) < 0.3 and not rig.said("poses_back")


@pytest.mark.long
@pytest.mark.parametrize(
    "noise",
    [
        {"pose_position_m": 0.0, "pose_attitude_rad": 0.0},
        {"pose_position_m": 0.002, "pose_delay_s": 0.012, "pose_rate_hz": 120.0},
    ],
)
def test_good_poses_of_a_robot_that_hops_in_place_are_never_called_frozen(make_rig, noise):
    rig = make_rig(twin=TwinConfig(noise=NoiseConfig(**noise))).arm()
    rig.run(4)
    assert rig.hopping() and not rig.said("poses_stale")


def test_a_robot_that_was_caught_can_be_armed_again(rig):
    rig.arm().run(0.85)
    rig.order("disarm")
    rig.run(0.005)
    rig.twin.held, plant = True, rig.twin.plant
    assert not plant.state.contact
    rig.run(2.5)
    assert rig.order("arm")["event"] == "armed"


@pytest.mark.parametrize("wait_s", [0.045, 0.095])
def test_a_wait_for_the_card_is_ridden_out_with_no_stale_torque(make_rig, wait_s):
    rig = make_rig(start=Trial(seed=3)).arm()
    rig.run(1.2)
    rig.twin.board.wait_for_card(wait_s)
    rig.run(wait_s)
    assert not rig.torques(wait_s - 0.012).any()
    rig.run(1.5)
    assert rig.hopping() and rig.distance_m(0, 0) < 0.2 and not rig.said("halted")


@pytest.mark.parametrize(
    "parts", [[faults.GYRO], [faults.QUATERNION], [faults.GYRO, faults.QUATERNION]]
)
def test_a_frozen_imu_stops_the_robot_before_it_falls(make_rig, parts):
    rig = make_rig(route=FAR).arm()
    rig.run(1.5)
    faults.freeze_state(rig, *parts)
    rig.run(0.6)
    (stop,) = rig.said("cut_off")
    assert "IMU is frozen" in stop["message"] and not rig.twin.falls_s
    assert_silent_from(rig, stop["time_s"])


def test_with_the_foots_board_frozen_it_gives_up_its_goal(make_rig):
    rig = make_rig(route=FAR).arm()
    rig.run(2)
    faults.freeze_state(rig, faults.FOOT)
    rig.run(0.62)
    assert "foot's board" in rig.said("leg_still")[0]["message"]
    assert rig.order("status")["mode"] == "holding"
