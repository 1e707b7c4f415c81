"""Poses of one rigid body, from Motive's NatNet stream.

The `natnet` library knows the protocol. Its client is not used: that blocks while it connects,
takes packets from any address, and decodes every marker of a frame, where we skip to our body.
"""

from __future__ import annotations

import math
import socket
import struct
from typing import Iterator

from natnet import NatNetClient, RigidBody, ServerInfo, Version
from natnet.packet_buffer import PacketBuffer

from robot.errors import BadInputError
from robot.runtime.settings import MocapSettings
from robot.runtime.udp import Port
from robot.state import Pose

HEADER = struct.Struct("<HH")  # message id, length of the rest
_FRAME = struct.pack("<H", NatNetClient.NAT_FRAMEOFDATA)
_CONNECT = HEADER.pack(NatNetClient.NAT_CONNECT, 5) + b"Ping\0"
_KEEP_ALIVE = HEADER.pack(NatNetClient.NAT_KEEPALIVE, 1) + b"\0"
_CALL_EVERY_S = 0.25
# A frame number further back than this is Motive starting over, and no late packet.
_LATE_FRAMES = 100
_FARTHEST_M = 1000.0

_START = struct.Struct("<2xHI")  # length of the rest, frame number
_COUNT = struct.Struct("<I")
_BODY = struct.Struct("<I7f4xH")  # id, position, quaternion xyzw, (mean error), flags
_MARKER_BYTES = 12


class Mocap:
    """Call `receive` at every tick. `problem` is why the last frame gave no pose."""

    def __init__(self, settings: MocapSettings) -> None:
        self._settings = settings
        self._server = (settings.address, settings.command_port)
        self._commands = Port(settings.local_address, 0, "motion capture")
        self._ports = [self._commands]
        if settings.multicast:
            self._ports.append(_join(settings))
        self._layout: Layout | None = None
        self._frame_number = -1
        self._called_s = self._frame_s = -math.inf
        self.problem = "no answer from Motive at {}:{}".format(*self._server)

    def receive(self, now_s: float) -> Pose | None:
        """The pose in the newest frame since the last tick, with z up."""
        if now_s - self._called_s >= _CALL_EVERY_S:
            self._call(now_s)
        frame = None
        try:
            for port in self._ports:
                for data, (host, _) in port.receive():
                    if host != self._settings.address:
                        continue
                    if data.startswith(_FRAME):
                        frame = data
                    else:
                        self._read_reply(data)
            if frame is not None and self._layout is not None:
                return self._read_frame(frame, self._layout, now_s)
        except (struct.error, ValueError):
            self.problem = "Motive's packets are malformed"
        return None

    def close(self) -> None:
        for port in self._ports:
            port.close()

    def _call(self, now_s: float) -> None:
        """Connect until frames come, and again if they stop: Motive may have been restarted."""
        streaming = now_s - self._frame_s < _CALL_EVERY_S
        self._called_s = now_s
        self._commands.send(_KEEP_ALIVE if streaming else _CONNECT, self._server)
        if not streaming and self._layout is not None:
            self.problem = "no frames from Motive: check its streaming, and mocap.multicast"

    def _read_reply(self, data: bytes) -> None:
        buffer = PacketBuffer(data)
        if buffer.read(HEADER)[0] == NatNetClient.NAT_SERVERINFO:
            info = ServerInfo.read_from_buffer(buffer, None)
            self._layout = Layout(info.nat_net_protocol_version)

    def _read_frame(self, data: bytes, layout: Layout, now_s: float) -> Pose | None:
        number = frame_number(data)
        if 0 <= self._frame_number - number < _LATE_FRAMES:
            return None
        self._frame_number, self._frame_s = number, now_s
        wanted, others = self._settings.rigid_body_id, []
        for body in layout.bodies(data):
            if body[0] == wanted:
                return self._pose_of(body)
            others.append(body[0])
        self.problem = f"Motive streams the rigid bodies {others}, and not {wanted}"
        return None

    def _pose_of(self, body: tuple) -> Pose | None:
        body_id, px, py, pz, x, y, z, w, flags = body
        if not flags & 1:
            self.problem = f"Motive has lost sight of rigid body {body_id}"
            return None
        norm = math.hypot(w, x, y, z)
        if not (0.9 < norm < 1.1 and math.hypot(px, py, pz) < _FARTHEST_M):
            raise ValueError("the pose is not finite, or not possible")
        if self._settings.up_axis == "y":
            # A quarter turn about x, of the world's axes and of the body's alike.
            py, pz, y, z = -pz, py, -z, y
        self.problem = ""
        quat = (w / norm, x / norm, y / norm, z / norm)
        return Pose((px, py, pz), quat, self._settings.latency_s)


def _join(settings: MocapSettings) -> Port:
    group, interface = settings.multicast_address, settings.local_address
    port = Port(group, settings.data_port, "motion capture", shared=True)
    try:
        membership = socket.inet_aton(group) + socket.inet_aton(interface)
        port.socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    except OSError as error:
        port.close()
        raise BadInputError(
            f"cannot join the multicast group {group} on {interface}: {error.strerror}. "
            "Set mocap.local_address to this PC's address on Motive's network."
        ) from error
    return port


def frame_number(data: bytes) -> int:
    length, number = _START.unpack_from(data)
    if length > len(data) - HEADER.size:
        raise ValueError("the frame is cut short")
    return number


class Layout:
    """The frames of one version of NatNet. A malformed one raises struct.error or ValueError.

    The library takes most of a tick's time to read one body. From NatNet 3 on a body is a fixed
    record, which is unpacked here in one call.
    """

    def __init__(self, version: Version) -> None:
        self._version = version
        self._fixed_bodies = version >= Version(3, 0)
        # From 4.1, each block's count is followed by its size.
        self._count_bytes = 8 if version >= Version(4, 1) else 4

    def bodies(self, data: bytes) -> Iterator[tuple]:
        """(id, x, y, z, qx, qy, qz, qw, flags) of each body. Bit 0 of `flags` says it is seen."""
        read_count, count_bytes = _COUNT.unpack_from, self._count_bytes
        at = _START.size + count_bytes
        for _ in range(read_count(data, _START.size)[0]):  # marker sets: a name, then markers
            at = data.index(0, at) + 1
            at += _COUNT.size + read_count(data, at)[0] * _MARKER_BYTES
        at += count_bytes + read_count(data, at)[0] * _MARKER_BYTES  # unlabelled markers
        count, at = read_count(data, at)[0], at + count_bytes
        if not self._fixed_bodies:
            return self._bodies_with_markers(data, at, count)
        return _BODY.iter_unpack(data[at : at + count * _BODY.size])

    def _bodies_with_markers(self, data: bytes, at: int, count: int) -> Iterator[tuple]:
        buffer = PacketBuffer(data)
        buffer.pointer = at
        for _ in range(count):
            body = RigidBody.read_from_buffer(buffer, self._version)
            # tracking_valid is None before NatNet 2.6.
            yield (body.id_num, *body.pos, *body.rot, body.tracking_valid is not False)
