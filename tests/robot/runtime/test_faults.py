"""Each fault, through real sockets, judged by what the twin's body then does."""

import socket
import struct

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper
from pytest import approx

from pipeline.robots.archer.standin.motive import frame, rigid_body
from pipeline.robots.archer.twin import Trial
from robot.bundle import write_bundle
from robot.elementwise import FLOATS
from robot.rotations import from_yaw, multiply, yaw_of
from robot.runtime.goals import route_to
from robot.runtime.packets import STATE
from robot.state import Pose
from tests.robot.runtime.faults import change_poses
from tests.robot.runtime.rig import dropped, gated_bundle, unchanged

FAR = route_to(2.5, 0.0, 3.0)


def with_float(index, value):
    return lambda data: data[: 4 * index] + struct.pack("<f", value) + data[4 * index + 4 :]


def shifted(pose):
    x, y, z = pose.position_m
    return pose._replace(position_m=(x - 1.0, y + 0.5, z))


def test_with_no_poses_it_hops_in_place_and_waits_for_resume(make_rig):
    rig = make_rig(route=FAR).arm()
    rig.run(1.5)
    rig.frames = dropped
    lost_s = rig.ticks / 1000
    assert 0.06 < rig.until("poses_stale")["time_s"] - lost_s < 0.11
    assert "hops in place" in rig.refusal("resume")
    rig.run(5)
    assert rig.hopping() and np.hypot(*rig.twin.plant.state.velocity_m_s[:2]) < 0.2
    rig.frames = unchanged
    rig.until("poses_back")
    place = rig.twin.plant.state.position_m[:2]
    rig.run(2)
    assert rig.distance_m(*place) < 0.25 and rig.distance_m(2.5, 0) > 0.8
    rig.order("resume")
    rig.run(6)
    assert rig.hopping() and rig.distance_m(2.5, 0) < 0.15
    assert 5000 < np.sum(~rig.log().ticks["tracked"]) < 5400


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda pose: None, "lost sight"),
        (lambda pose: pose._replace(position_m=(np.nan, 0, 0)), "malformed"),
        (lambda pose: pose._replace(quat_wxyz=(0, 1, 0, 0)), "disagree with the IMU"),
        (shifted, "jump"),
    ],
)
def test_bad_poses_count_as_none(rig, change, cause):
    rig.arm().run(0.5)
    change_poses(rig, change)
    assert cause in rig.until("poses_stale")["message"]
    rig.run(1.5)
    assert rig.hopping() and rig.distance_m(0, 0) < 0.25


@pytest.mark.parametrize("turn_rad", [np.pi, np.pi / 2])
def test_a_yaw_that_flips_for_a_second_is_not_believed(make_rig, turn_rad):
    def flipped(pose):
        return pose._replace(quat_wxyz=multiply(from_yaw(FLOATS, turn_rad), pose.quat_wxyz))

    rig = make_rig(route=FAR).arm()
    rig.run(1.5)
    change_poses(rig, flipped)
    rig.run(1.0)
    change_poses(rig, unchanged)
    rig.run(2.0)
    assert rig.hopping() and yaw_of(FLOATS, rig.twin.plant.state.quat_wxyz) == approx(0.8, abs=0.1)
    (stale,), (back,) = rig.said("poses_stale"), rig.said("poses_back")
    assert "on the yaw" in stale["message"] and back["time_s"] > 2.8


def test_a_flipped_yaw_prevents_arming_until_the_operator_accepts_it(rig):
    rig.run(0.3)
    change_poses(rig, lambda pose: pose._replace(quat_wxyz=multiply((0, 0, 0, 1), pose.quat_wxyz)))
    rig.run(1.0)
    assert "on the yaw" in rig.refusal()
    rig.order("reset")
    assert rig.arm().hopping()


@pytest.mark.parametrize("spoil", ["frozen", "cut", "noise"])
def test_frozen_and_garbled_frames_are_not_poses(rig, spoil):
    rig.arm()
    frames = []
    rig.frames = {
        "frozen": lambda data: frames.append(data) or frames[0],
        "cut": lambda data: data[:-7],
        "noise": lambda data: data[:8] + b"\xff" * (len(data) - 8),
    }[spoil]
    rig.run(0.15)
    assert rig.said("poses_stale") and rig.hopping()


def test_a_short_silence_of_the_board_is_ridden_out(rig):
    rig.arm().run(0.45)
    rig.states = dropped
    rig.run(0.06)
    torques = rig.torques(0.06)
    assert torques[1].any() and (torques[1:10] == torques[1]).all() and not torques[13:].any()
    rig.states = lambda data: None if 20 < rig.ticks % 1000 < 40 and rig.ticks < 2000 else data
    rig.run(2)
    assert rig.hopping() and len(rig.said("board_silent")) == 1 and not rig.said("cut_off")


@pytest.mark.parametrize(
    "spoil",
    [
        dropped,
        lambda data: data[:-1],
        lambda data: data + b"\0",
        lambda data: b"",
        lambda data: data[:24] + bytes(16) + data[40:],
        with_float(4, np.nan),
        with_float(0, np.inf),
        with_float(3, 1e30),
    ],
)
def test_a_silent_or_garbled_board_stops_the_robot_until_reset(rig, spoil):
    rig.arm().run(0.05)
    rig.states = spoil
    rig.run(0.102)
    assert rig.said("cut_off") and not rig.hopping() and not rig.torques(0.085).any()
    sent = len(rig.commands)
    assert ("malformed" in rig.refusal()) == (spoil is not dropped)
    rig.states = unchanged
    rig.run(0.3)
    assert "restart it, then type reset" in rig.refusal() and len(rig.commands) == sent
    assert np.isfinite(rig.torques()).all()


def test_one_bad_packet_in_three_does_no_harm(rig):
    rig.arm()
    rig.states = lambda data: data if rig.ticks % 3 else with_float(rig.ticks % 13, np.nan)(data)
    rig.run(2)
    assert rig.hopping() and rig.distance_m(0, 0) < 0.15
    assert 660 <= rig.order("status")["malformed_packets"] <= 670


@pytest.mark.parametrize("stall_s", [0.05, 0.095, 0.099, 0.1, 0.5])
def test_a_stall_that_cuts_the_board_off_is_never_missed(rig, stall_s):
    rig.arm()
    rig.stall(stall_s)
    rig.run(0.005)
    assert rig.twin.board.cut_off == (stall_s > 0.099) or stall_s == 0.099
    assert bool(rig.said("cut_off")) == (stall_s >= 0.099) != rig.hopping()


def test_after_a_restart_of_the_board_reset_allows_arming(rig):
    rig.run(0.3)
    rig.stall(0.2)
    rig.run(0.5)
    assert rig.twin.board.cut_off and "type reset" in rig.refusal()
    rig.restart_robot(Trial(seed=1))
    rig.order("reset")
    rig.until("ready")
    assert "armed" in rig.arm().refusal("reset")


def failing_bundle(folder, factor):
    """It replays its test pairs, and multiplies its output when over 2 m from the goal.

    With no factor, onnxruntime raises there: an index is out of range.
    """
    good = gated_bundle(folder)
    model = onnx.load_from_string(good.onnx)
    model.graph.node[-1].output[0] = "good"
    for name, value in {"two": 2.0, "factor": factor or 1.0, "table": [1.0]}.items():
        model.graph.initializer.append(numpy_helper.from_array(np.float32(value), name))
    model.graph.node.extend(
        [
            helper.make_node("ReduceL2", ["z"], ["size"], axes=[1]),
            helper.make_node("Greater", ["size", "two"], ["far"]),
            helper.make_node("Mul", ["good", "factor"], ["bad"]),
            helper.make_node("Cast", ["far"], ["index"], to=onnx.TensorProto.INT64),
            helper.make_node("Gather", ["table", "index"], ["one"]),
            helper.make_node("Where", ["far", "bad", "good"], ["lean"])
            if factor
            else helper.make_node("Mul", ["good", "one"], ["lean"]),
        ]
    )
    if factor:
        del model.graph.node[-3:-1]
    return write_bundle(folder, model.SerializeToString(), good.manifest)


@pytest.mark.parametrize("factor", [np.nan, np.inf, 1000.0, None])
def test_a_failed_policy_gives_way_to_the_fallback_in_the_same_tick(make_rig, tmp_path, factor):
    rig = make_rig(bundle=failing_bundle(tmp_path / "failing", factor)).arm()
    rig.run(0.5)
    rig.order("goal 2.5 0")
    (failure,) = rig.said("policy_failed")
    rig.run(2)
    assert rig.hopping() and rig.distance_m(0, 0) < 0.15 and np.isfinite(rig.torques()).all()
    assert "hops in place" in rig.refusal("goal 1 0")
    rig.order("disarm")
    assert "failed in flight" in rig.refusal()
    ticks = rig.log().ticks
    assert ((ticks["version"] == 0) == (ticks["time_s"] >= failure["time_s"])).all()
    assert np.diff(ticks["time_s"]).max() < 0.0015


@pytest.mark.parametrize(("bundles", "robots"), [(0.8, 1.0), (1.6, 0.8)])
def test_torque_reaches_the_lower_limit_and_never_passes_it(make_rig, tmp_path, bundles, robots):
    bundle = gated_bundle(tmp_path / "bundle", bundles)
    tables = {"board": {"torque_limit_nm": robots}, "flight": {"allow_less_torque": True}}
    rig = make_rig(bundle=bundle, route=FAR, **tables).arm()
    rig.run(0.7)
    assert 0.7999 < np.abs(rig.torques()).max() <= 0.8
    assert ("gated at 1.6" in rig.said("bundle")[0]["message"]) == (bundles > robots)


@pytest.mark.parametrize(("host", "same_port"), [("127.0.0.9", True), ("127.0.0.1", False)])
def test_states_from_another_address_are_ignored(rig, host, same_port):
    board = rig.settings.board
    upside_down = STATE.pack(*[0.0] * 6, 0, 1, 0, 0, 0, 0, 0)
    rig.arm()
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind((host, board.port if same_port else 0))
        for _ in range(50):
            other.sendto(upside_down, (board.local_address, board.local_port))
            rig.run(0.001)
    assert rig.hopping() and rig.order("status")["foreign_packets"] == 50
    rig.states = lambda _: upside_down
    rig.run(0.002)
    assert rig.said("fall")


def test_poses_from_another_address_are_ignored(rig):
    rig.run(0.3)
    (client,) = rig.twin.motive._clients
    rig.frames = dropped
    for host, answer in (("127.0.0.9", "refused"), ("127.0.0.1", "armed")):
        with socket.socket(type=socket.SOCK_DGRAM) as other:
            other.bind((host, 0))
            for _ in range(80):
                pose = Pose((0, 0, 0.5 + 1e-6 * rig.ticks), (1, 1e-6 * rig.ticks, 0, 0))
                turned = multiply(rig.twin.plant.state.quat_wxyz, pose.quat_wxyz)
                body = rigid_body(7, pose._replace(quat_wxyz=turned), "y")
                other.sendto(frame(rig.ticks, 0.0, [body], (4, 1)), client)
                rig.run(0.004)
        assert rig.order("arm")["event"] == answer
