import socket
import struct
from contextlib import closing

import numpy as np
import pytest
from natnet import DataFrame, Version
from natnet.packet_buffer import PacketBuffer
from scipy.spatial.transform import Rotation

from pipeline.robots.archer.standin.motive import Motive, frame, rigid_body, server_info
from robot.runtime.mocap import HEADER, Layout, Mocap
from robot.runtime.settings import MocapSettings
from robot.state import Pose
from tests.robot.runtime.rig import free_ports

POSE = Pose((1.0, 2.0, 0.5), (1.0, 0.0, 0.0, 0.0))


class Stream:
    """A connected client, and the server's socket to send it frames made by hand."""

    def __init__(self, version=(4, 1), up_axis="z", multicast=False):
        command_port, data_port = free_ports(2)
        ports = {"command_port": command_port, "data_port": data_port}
        settings = MocapSettings("127.0.0.1", 7, up_axis, multicast, "127.0.0.1", **ports)
        self.version, self.port, self.mocap = version, Motive(settings).port, Mocap(settings)
        self.mocap.receive(0.0)
        assert self.port.wait(60)
        ((_, self.client),) = self.port.receive()
        self.port.send(server_info(version), self.client)
        if multicast:
            options = self.port.socket.setsockopt
            options(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
            options(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
            self.client = (settings.multicast_address, data_port)

    def pose_after(self, number, *bodies):
        assert not self.port.send(frame(number, 0.0, bodies, self.version), self.client)
        return self.mocap.receive(0.0)

    def close(self):
        self.port.close()
        self.mocap.close()


@pytest.mark.parametrize("version", [(3, 0), (3, 1), (4, 0), (4, 1), (4, 2)])
@pytest.mark.parametrize("multicast", [False, True])
def test_our_body_is_found_among_others(version, multicast):
    other = rigid_body(6, POSE._replace(position_m=(9, 9, 9)), "z")
    with closing(Stream(version, multicast=multicast)) as stream:
        pose = stream.pose_after(1, other, rigid_body(7, POSE, "z"), other)
    assert pose == POSE._replace(age_s=0.005)


def test_a_y_up_pose_is_the_z_up_pose_turned_about_x():
    turn, streamed = Rotation.from_euler("x", 90, degrees=True), Rotation.random(rng=1)
    body = struct.pack("<I8fH", 7, 1.0, 0.5, 2.0, *streamed.as_quat(), 0.0, 1)
    with closing(Stream(up_axis="y")) as stream:
        pose = stream.pose_after(1, body)
    np.testing.assert_allclose(pose.position_m, turn.apply([1.0, 0.5, 2.0]))
    found = Rotation.from_quat(pose.quat_wxyz, scalar_first=True)
    assert pose.position_m[2] == 0.5 and found.approx_equal(turn * streamed * turn.inv(), 1e-6)


def test_late_and_repeated_frames_are_dropped_and_a_restart_is_followed():
    body = rigid_body(7, POSE, "z")
    with closing(Stream()) as stream:
        taken = [n for n in (5000, 5000, 4999, 5001, 3, 4) if stream.pose_after(n, body)]
    assert taken == [5000, 5001, 3, 4]


@pytest.mark.parametrize("version", [(3, 0), (3, 1), (4, 0), (4, 1)])
def test_bodies_are_read_as_the_library_reads_them(version):
    random = np.random.default_rng(0)
    bodies = [struct.pack("<I8fH", i, *random.normal(size=8), i % 4) for i in range(9)]
    data = frame(1, 0.0, bodies, version)
    theirs = DataFrame.read_from_buffer(PacketBuffer(data[HEADER.size :]), Version(*version))
    ours = [(*body[:8], bool(body[8] & 1)) for body in Layout(Version(*version)).bodies(data)]
    assert ours == [(b.id_num, *b.pos, *b.rot, b.tracking_valid) for b in theirs.rigid_bodies]
    assert len(ours) == 9


@pytest.mark.parametrize(("flags", "pose"), [(1, POSE._replace(age_s=0.005)), (0, None)])
def test_bodies_of_natnet_2_carry_their_markers(flags, pose):
    def body(number):
        placed = struct.pack("<I7f", number, *POSE.position_m, 0, 0, 0, 1)
        return placed + struct.pack("<I3fIffH", 1, 9, 9, 9, 5, 0.01, 0.0, flags)

    with closing(Stream((2, 9))) as stream:
        assert stream.pose_after(1, body(6), body(7)) == pose
