"""The stand-in, seen by a plain socket and by the natnet library's own client."""

import json
import socket
import struct
import subprocess
import threading
import time
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest
from natnet import NatNetClient

from pipeline.standin import StandIn
from pipeline.standin.motive import Motive
from pipeline.twin import Trial, TwinConfig
from robot.errors import BadInputError
from robot.runtime.settings import load_settings
from tests.robot.runtime.processes import REPO, ZDP
from tests.robot.runtime.rig import PATIENCE_S, write_settings

SPIN_DOWN = bytes([1, 2, 3, 4, 5, 6, 7, 8]) + bytes(32)


def command(torque_nm):
    return struct.pack("<10f", 1, 0, 0, 0, 0, 0, 0, torque_nm, 0, 0)


@pytest.fixture
def settings(tmp_path):
    return load_settings(write_settings(tmp_path))


@pytest.fixture
def twin(settings):
    with closing(StandIn(settings, TwinConfig(), Trial(position_m=(1, 2), height_m=3))) as standin:
        yield standin


@pytest.fixture
def pc(settings):
    with socket.socket(type=socket.SOCK_DGRAM) as own:
        own.connect((settings.board.address, settings.board.port))
        own.settimeout(PATIENCE_S)
        yield own


def wheel_speed_after(twin, pc, packet, ticks):
    for _ in range(ticks):
        pc.send(packet)
        assert twin.port.wait(PATIENCE_S)
        twin.answer(lockstep=True)
        state = struct.unpack("<13f", pc.recv(100))
    return state[0]


@contextmanager
def in_real_time(twin, spin=False):
    stop = threading.Event()
    thread = threading.Thread(target=twin.serve, args=(False, stop.is_set, spin))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_torque_turns_a_wheel_and_the_spin_down_bytes_stop_it(twin, pc):
    assert abs(wheel_speed_after(twin, pc, command(0), 50)) < 3 and twin.held
    assert wheel_speed_after(twin, pc, command(0.5), 102) == pytest.approx(0.05 / 0.00111, rel=0.1)
    assert abs(wheel_speed_after(twin, pc, SPIN_DOWN, 100)) < 3


@pytest.mark.parametrize(("silent_ticks", "cut_off"), [(97, False), (101, True)])
def test_the_cut_off_starts_with_the_first_command_and_is_for_good(twin, pc, silent_ticks, cut_off):
    for _ in range(300):
        twin.step()
    wheel_speed_after(twin, pc, command(0.01), 1)
    for _ in range(silent_ticks):
        twin.step()
    assert (wheel_speed_after(twin, pc, command(0.5), 150) < 5) == cut_off
    assert twin.summary()["cut_off"] == cut_off


@pytest.mark.parametrize("spin", [False, True])
def test_in_real_time_the_cut_off_follows_the_wall_clock(twin, pc, spin):
    with in_real_time(twin, spin):
        started_s = time.monotonic()
        pc.send(command(0))
        assert len(pc.recv(100)) == 52
        wait_for(lambda: twin.board.cut_off)
    assert twin.time_s >= 0.1 and twin.time_s <= time.monotonic() - started_s + 0.2


@pytest.mark.parametrize(
    ("version", "up_axis", "position_m"), [((3, 1), "z", (1, 2, 3)), ((4, 1), "y", (1, 3, -2))]
)
def test_the_librarys_client_reads_the_stream(twin, settings, capsys, version, up_axis, position_m):
    twin.motive.port.close()
    twin.motive = Motive(replace(settings.mocap, up_axis=up_axis), version)
    client = NatNetClient(command_port=settings.mocap.command_port, use_multicast=False)
    frames = []
    client.on_data_frame_received_event.handlers.append(frames.append)
    with in_real_time(twin):
        client.connect(PATIENCE_S)
        wait_for(lambda: client.update_sync() or len(frames) > 5)
    assert client.protocol_version.components[:2] == version
    client.shutdown()
    (body,) = frames[-1].rigid_bodies
    assert (body.id_num, body.tracking_valid) == (7, True)
    np.testing.assert_allclose([*body.pos, *body.rot], [*position_m, 0, 0, 0, 1], atol=0.01)
    assert 0 < frames[-1].suffix.timestamp <= twin.time_s
    assert "Warning" not in capsys.readouterr().out


def test_it_refuses_to_multicast(settings):
    with pytest.raises(BadInputError, match="loopback only"):
        StandIn(replace(settings, mocap=replace(settings.mocap, multicast=True)), TwinConfig())


def test_the_command_writes_its_settings_and_ends_on_time(tmp_path):
    path = tmp_path / "my rehearsal.toml"
    words = [*ZDP, "rehearse", path, "--seconds", "0.1", "--json"]
    result = subprocess.run(words, cwd=REPO, capture_output=True, text=True, check=True)
    assert load_settings(path).on_loopback and f"run '{path}'" in result.stderr
    assert json.loads(result.stdout)["time_s"] >= 0.1
