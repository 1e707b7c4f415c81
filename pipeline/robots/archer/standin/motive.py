"""A NatNet server of one rigid body, by unicast, as Motive would stream it."""

import struct
from collections.abc import Sequence

from natnet import NatNetClient

from robot.runtime.mocap import HEADER
from robot.runtime.settings import MocapSettings
from robot.runtime.udp import Port
from robot.state import Pose

_CLIENT_TIMEOUT_S = 5.0
_CLOCK_HZ = 10_000_000
_MARKERS_M = ((0.1, 0.0, 0.0), (0.0, 0.1, 0.0), (0.0, 0.0, 0.1))


def _message(kind: int, body: bytes) -> bytes:
    return HEADER.pack(kind, len(body)) + body


def server_info(version: tuple[int, int]) -> bytes:
    """The answer to a connection. `version` is NatNet's, 3.0 or later."""
    body = struct.pack("<256s4B4B", b"zdp rehearse", 3, 1, 0, 0, *version, 0, 0)
    return _message(NatNetClient.NAT_SERVERINFO, body + struct.pack("<QH?4x", _CLOCK_HZ, 0, False))


def rigid_body(body_id: int, pose: Pose | None, up_axis: str) -> bytes:
    """With no pose, a body that the cameras have lost."""
    (px, py, pz), (w, x, y, z) = pose[:2] if pose else ((0, 0, 0), (1, 0, 0, 0))
    if up_axis == "y":
        py, pz, y, z = pz, -py, z, -y
    return struct.pack("<I8fH", body_id, px, py, pz, x, y, z, w, 0.0, pose is not None)


def frame(number: int, time_s: float, bodies: Sequence[bytes], version: tuple[int, int]) -> bytes:
    """A frame of data. A marker set and stray markers come first, as they do from Motive."""
    sized = version >= (4, 1)

    def block(items: Sequence[bytes] = ()) -> bytes:
        data = b"".join(items)
        return struct.pack("<II", len(items), len(data))[: 8 if sized else 4] + data

    markers = [struct.pack("<3f", *marker) for marker in _MARKERS_M]
    marker_set = b"torso\0" + struct.pack("<I", len(markers)) + b"".join(markers)
    # No skeletons, assets (from 4.1), labelled markers, force plates or devices.
    blocks = block([marker_set]) + block(markers[:1]) + block(bodies) + block() * (4 + sized)
    stamps = struct.pack("<IId3Q", 0, 0, time_s, *[round(time_s * _CLOCK_HZ)] * 3)
    # The precision timestamp (from 4.1), the frame's flags, and the end-of-data tag.
    end = bytes(8 * sized + 2 + 4)
    return _message(NatNetClient.NAT_FRAMEOFDATA, struct.pack("<I", number) + blocks + stamps + end)


class Motive:
    """Streams to each client that has connected and keeps its connection alive."""

    def __init__(self, settings: MocapSettings, version: tuple[int, int] = (4, 1)) -> None:
        self.port = Port(settings.address, settings.command_port, "NatNet clients")
        self._settings, self._version = settings, version
        self._clients: dict[tuple[str, int], float] = {}
        self._frames = 0

    def answer(self, time_s: float) -> None:
        for data, client in self.port.receive():
            kind = int.from_bytes(data[:2], "little")
            if kind == NatNetClient.NAT_CONNECT:
                self.port.send(server_info(self._version), client)
            if kind == NatNetClient.NAT_CONNECT or client in self._clients:
                self._clients[client] = time_s

    def stream(self, time_s: float, pose: Pose | None) -> None:
        self._frames += 1
        body = rigid_body(self._settings.rigid_body_id, pose, self._settings.up_axis)
        packet = frame(self._frames, time_s, [body], self._version)
        for client, heard_s in list(self._clients.items()):
            if time_s - heard_s > _CLIENT_TIMEOUT_S:
                del self._clients[client]
            else:
                self.port.send(packet, client)
