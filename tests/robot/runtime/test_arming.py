"""Arming, goals and orders."""

from dataclasses import replace

import numpy as np
import pytest

from pipeline.robots.archer.flight_logs import read_flight
from pipeline.robots.archer.twin import Trial, hops_of
from robot.errors import BadInputError
from robot.runtime.goals import Route
from robot.runtime.loop import Runtime
from robot.runtime.packets import COMMAND, STATE
from robot.runtime.recorder import Recorder
from tests.robot.runtime.rig import TRIM_RAD, dropped


@pytest.mark.parametrize("up_axis", ["y", pytest.param("z", marks=pytest.mark.long)])
def test_it_flies_to_a_goal_and_logs_the_flight(make_rig, up_axis):
    rig = make_rig(recorder=Recorder, mocap={"up_axis": up_axis})
    rig.order("goal 0.6 -0.4")
    rig.run(0.5)
    assert rig.said("ready") and rig.twin.held and not rig.torques().any()
    rig.arm().run(6)
    assert rig.hopping() and rig.distance_m(0.6, -0.4) < 0.08
    assert rig.log().complete
    flight = read_flight(rig.runtime.recorder.path)
    assert (
        flight.trim_rad == pytest.approx(TRIM_RAD, abs=0.002) and len(hops_of(flight.trace)) == 10
    )
    np.testing.assert_allclose(flight.trace.torques_nm, rig.torques(6.001))
    truth = rig.twin.plant.state.position_m
    np.testing.assert_allclose(flight.trace.position_m[-1], truth, atol=0.01)


def test_an_early_request_is_refused_and_not_remembered(rig):
    assert "no state from the board" in rig.refusal()
    rig.run(0.1)
    assert "steady" in rig.refusal()
    rig.run(0.5)
    assert not rig.said("armed") and not rig.torques().any()


def test_no_answer_from_motive_is_named(rig):
    rig.frames = dropped
    rig.run(0.4)
    assert "no answer from Motive" in rig.refusal()


@pytest.mark.parametrize(
    ("streamed", "yaw_rad", "cause"),
    [
        ({"rigid_body_id": 3}, 0.0, "rigid bodies [3], and not 7"),
        ({"up_axis": "z"}, 0.0, "above the floor"),
        ({"up_axis": "z"}, 0.8, "disagree with the IMU"),
    ],
)
def test_settings_that_do_not_fit_the_stream_prevent_arming(make_rig, streamed, yaw_rad, cause):
    rig = make_rig(start=Trial(yaw_rad=yaw_rad))
    rig.twin.motive._settings = replace(rig.settings.mocap, **streamed)
    rig.run(0.4)
    assert cause in rig.refusal()


def test_it_will_not_arm_leaning(rig):
    plant = rig.twin.plant
    plant.state = plant.state._replace(quat_wxyz=(np.cos(0.2), np.sin(0.2), 0.0, 0.0))
    rig.run(0.4)
    assert "leans" in rig.refusal()


def test_the_boards_own_pd_is_given_no_error(rig):
    states = []
    rig.states = lambda data: states.append(STATE.unpack(data)) or data
    rig.arm().run(0.5)
    desired, answered = COMMAND.unpack(rig.commands[-1]), states[-2]
    np.testing.assert_allclose(desired[:7], answered[6:10] + answered[3:6], atol=1e-6)


def test_waypoints_count_from_arming_and_wait_while_holding(make_rig):
    route = Route((0.1, 0.3), ((0.1, 0.0), (0.2, 0.0)))
    rig = make_rig(route=route, start=Trial(position_m=(-0.1, 0.0))).arm()

    def goal_after(seconds):
        rig.run(seconds)
        return pytest.approx(rig.order("status")["goal_m"], abs=0.02)

    assert goal_after(0.05) == (-0.1, 0) and goal_after(0.1) == (0.1, 0)
    rig.order("hold")
    assert goal_after(0.3) == (-0.1, 0)
    rig.order("resume")
    assert goal_after(0.1) == (0.1, 0) and goal_after(0.1) == (0.2, 0)
    rig.order("move 0.1 -0.1")
    rig.order(" MOVE  0.1 0\r")
    assert goal_after(0.01) == (0.4, -0.1)


def test_bad_orders_change_nothing(rig):
    assert "not armed" in rig.refusal("move 0.1 0")
    rig.arm()
    goal_m = rig.order("status")["goal_m"]
    for order, cause in {
        "goal 300 0": "within 3 m",
        "goal nan 0": "within 3 m",
        "goal 1": "two numbers",
        "goal 0,5 1": "two numbers",
        "jump": "the orders are",
        "arm": "already",
    }.items():
        assert cause in rig.refusal(order)
    assert rig.order("")["goal_m"] == goal_m and rig.hopping()


def test_a_second_copy_cannot_take_the_boards_port(rig):
    with pytest.raises(BadInputError, match="another copy"):
        Runtime(rig.settings, print)
