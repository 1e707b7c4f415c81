"""Only silence stops the leg. Each stop is judged by what the board then does."""

import numpy as np
import pytest

from pipeline.robots.archer.twin import Trial
from pipeline.robots.archer.twin.trial import Push
from robot.runtime.goals import route_to
from tests.robot.runtime.rig import dropped, unchanged

FAR = route_to(2.5, 0.0, 3.0)
FELLED = Trial(pushes=(Push(0.5, (25.0, 0.0)),))


def assert_silent_from(rig, time_s):
    """The board holds its last torque until it halts, so the last command must be zero."""
    rig.run(0.11)
    rig.stall(0.11)
    assert rig.sent_s[-1] <= time_s and not rig.torques()[-1].any()
    assert rig.twin.board.halted and not rig.twin.board.leg_driven


def test_a_fall_goes_silent(make_rig):
    rig = make_rig(start=FELLED, arm=True)
    fall_s = rig.until("fall")["time_s"]
    assert fall_s == pytest.approx(rig.twin.falls_s[0], abs=0.005)
    assert_silent_from(rig, fall_s)
    rig.run(2.5)
    assert rig.sent_s[-1] <= fall_s and "type reset" in rig.refusal()


def test_disarm_keeps_the_link_and_says_so_until_the_robot_falls(make_rig):
    rig = make_rig(start=FELLED).arm()
    rig.run(0.1)
    assert rig.torques(0.001).any() and "leg is still live" in rig.order("disarm")["message"]
    rig.run(0.15)
    assert rig.twin.board.leg_driven and not rig.torques(0.15).any()
    assert_silent_from(rig, rig.until("fall")["time_s"])


@pytest.mark.parametrize("armed", [True, False])
def test_a_kill_goes_silent_ahead_of_every_waiting_order(rig, armed):
    rig.arm().run(0.1) if armed else rig.run(0.3)
    rig.runtime.orders.extend(["status"] * 500 + ["kill", "reset", "arm"])
    assert_silent_from(rig, rig.ticks / 1000)
    assert rig.said("killed") and not rig.hopping()


@pytest.mark.parametrize("order", ["kill", "quit"])
def test_a_board_that_was_restarted_after_a_kill_is_stopped_again(rig, order):
    assert rig.arm().order("status")["leg"] == "live"
    rig.order("kill")
    rig.run(0.5)
    rig.restart_robot(Trial())
    rig.run(0.5)
    assert rig.twin.board.leg_driven and rig.order("status")["leg"] == "unknown"
    assert "is stopped" not in rig.order("disarm")["message"]
    sent = len(rig.commands)
    rig.order(order)
    assert_silent_from(rig, rig.ticks / 1000)
    assert len(rig.commands) == sent + 1 and not rig.said("stop_unanswered")


def test_a_kill_key_that_is_held_down_does_not_keep_the_board_alive(rig):
    rig.arm().run(0.1)
    for _ in range(5):
        rig.order("kill")
        rig.run(0.03)
    assert rig.twin.board.halted


def test_a_quit_on_the_heels_of_a_kill_still_sends_its_command(rig):
    rig.arm().order("kill")
    rig.restart_robot(Trial())
    sent = len(rig.commands)
    rig.order("quit")
    rig.until("stopped")
    assert len(rig.commands) == sent + 1
    assert_silent_from(rig, rig.ticks / 1000)


@pytest.mark.parametrize("order", ["kill", "quit"])
def test_a_stop_that_no_board_answers_is_not_called_a_stop(rig, order):
    rig.states = dropped
    rig.run(0.3)
    rig.order(order)
    assert "may be live" in rig.until("stop_unanswered")["message"]


def test_a_stop_brakes_and_then_goes_silent(make_rig):
    rig = make_rig(route=FAR).arm()
    rig.run(2)
    assert rig.twin.plant.state.velocity_m_s[0] > 0.3
    stop_s = rig.order("quit")["time_s"]
    assert "stopping" in rig.refusal()
    end_s = rig.until("disarmed")["time_s"]
    assert end_s == pytest.approx(stop_s + 2.0, abs=0.002)
    assert not rig.twin.falls_s and abs(rig.twin.plant.state.velocity_m_s[0]) < 0.2
    assert_silent_from(rig, end_s)
    assert rig.runtime.finished


def test_a_second_quit_goes_silent_at_once(rig):
    rig.arm().run(0.1)
    rig.order("quit")
    assert rig.torques(0.001).any()
    rig.runtime.orders.append("quit")
    assert_silent_from(rig, rig.ticks / 1000)
    assert rig.runtime.finished


def test_a_board_that_hears_and_is_not_heard_is_halted(rig):
    rig.arm().run(0.05)
    rig.states = dropped
    assert_silent_from(rig, rig.until("cut_off")["time_s"])


def test_a_halted_board_is_named_and_never_ready(make_rig):
    rig = make_rig(arm=True)
    rig.twin.board.halted = "by the last run"
    rig.run(1.0)
    assert rig.said("halted") and not rig.said("ready") and not rig.said("armed")
    assert "has halted" in rig.refusal()
    rig.order("reset")
    rig.run(0.5)
    assert len(rig.said("halted")) == 2 and not rig.said("ready")


@pytest.mark.parametrize("norm", [0.93, 0.0])
def test_a_halt_in_flight_is_named(rig, norm):
    rig.arm().run(0.5)
    quat = tuple(norm * part for part in rig.twin.reading.imu_quat_wxyz)
    rig.twin.board.sense(rig.twin.reading._replace(imu_quat_wxyz=quat))
    halt_s = rig.ticks / 1000
    rig.run(1.5)
    (halt,) = rig.said("halted")
    assert halt["time_s"] < halt_s + 0.103 and rig.sent_s[-1] <= halt["time_s"]
    assert not rig.hopping() and "has halted" in rig.refusal()
    assert "up_axis" not in str(rig.events) + rig.refusal()


def test_a_board_that_repeats_each_state_a_few_times_has_not_halted(rig):
    latest = []

    def slowly(data):
        if rig.ticks % 4 == 0 or not latest:
            latest.append(data)
        return latest[-1]

    rig.states = slowly
    rig.arm().run(1.5)
    assert rig.hopping()


@pytest.mark.parametrize("given", ["flag", "typed"])
def test_arming_after_a_fall_hops_in_place(make_rig, given):
    rig = make_rig(start=FELLED, route=FAR if given == "flag" else None).arm()
    if given == "typed":
        rig.order("goal 2.5 0")
    assert rig.order("status")["goal_m"] == (2.5, 0)
    rig.until("fall")
    assert "has not halted yet" in rig.refusal("reset")
    rig.run(0.5)
    rig.restart_robot(Trial(position_m=(-1.0, 0.5), yaw_rad=-2.0, seed=5))
    assert rig.order("reset")["event"] == "reset"
    rig.until("ready")
    rig.arm().order("resume")
    rig.run(2)
    assert rig.hopping() and rig.distance_m(-1.0, 0.5) < 0.1


def test_a_goal_given_for_the_next_arming_is_used_once(rig):
    rig.arm().order("disarm")
    rig.order("goal 1 1")
    for goal_m in ((1, 1), (0, 0)):
        rig.order("arm")
        assert rig.order("status")["goal_m"] == pytest.approx(goal_m, abs=0.02)
        rig.order("disarm")


def test_a_runtime_that_hears_nothing_names_the_causes(rig):
    rig.states = dropped
    rig.run(1.5)
    told = rig.said("not_ready")[-1]["message"]
    assert "comms_on" not in told and "compiled into" in told
    assert rig.order("status")["leg"] == "unknown"
    assert f":{rig.settings.board.local_port}" in told
    rig.restart_robot(Trial())
    rig.states = lambda data: data[:-4] + np.float32("nan").tobytes()
    rig.run(0.1)
    assert "foot_on" in rig.refusal()
    rig.states = unchanged
    rig.until("ready")
