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

from pipeline.robots.archer.standin import StandIn
from pipeline.robots.archer.standin.board import Switch
from pipeline.robots.archer.standin.motive import Motive
from pipeline.robots.archer.twin import Trial, TwinConfig
from robot.errors import BadInputError
from robot.runtime.settings import load_settings
from tests.robot.runtime.processes import REPO, ZDP
from tests.robot.runtime.rig import PATIENCE_S, wait_for, write_settings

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
        own.bind((settings.board.local_address, settings.board.local_port))
        own.connect((settings.board.address, settings.board.port))
        own.settimeout(PATIENCE_S)
        yield own


def states_after(twin, pc, packet, ticks):
    states = []
    for _ in range(ticks):
        pc.send(packet)
        assert twin.port.wait(PATIENCE_S)
        twin.answer(lockstep=True)
        states.append(struct.unpack("<13f", pc.recv(100)))
    return np.array(states)


def wheel_speed_after(twin, pc, packet, ticks):
    return states_after(twin, pc, packet, ticks)[-1, 0]


@contextmanager
def in_real_time(twin, spin=False, lockstep=False):
    stop = threading.Event()
    thread = threading.Thread(target=twin.serve, args=(lockstep, stop.is_set, spin))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def test_torque_turns_a_wheel(twin, pc):
    assert abs(wheel_speed_after(twin, pc, command(0), 50)) < 3 and twin.held
    assert wheel_speed_after(twin, pc, command(0.5), 102) == pytest.approx(0.05 / 0.00111, rel=0.1)


def test_one_spin_down_packet_latches_and_brakes_beyond_the_torque_limit(twin, pc):
    speed = wheel_speed_after(twin, pc, command(1.0), 300)
    states_after(twin, pc, SPIN_DOWN, 1)
    later = wheel_speed_after(twin, pc, command(1.0), 50)
    assert 0.0083 * later > 1.0
    assert later == pytest.approx(speed * np.exp(-0.05 * 0.0083 / 0.00111), rel=0.03)


def test_the_latch_ends_when_the_wheels_have_stopped(twin, pc):
    states_after(twin, pc, command(0.1), 30)
    states_after(twin, pc, SPIN_DOWN, 1)
    speeds = states_after(twin, pc, command(0.5), 300)[:, 0]
    assert speeds[:100].max() < 6 and speeds[-1] > 30


def test_it_answers_to_the_pcs_address_and_not_to_the_sender(twin, pc, settings):
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.sendto(command(0), (settings.board.address, settings.board.port))
        assert twin.port.wait(PATIENCE_S)
        twin.answer(lockstep=True)
        assert len(pc.recv(100)) == 52
        with pytest.raises(BlockingIOError):
            other.recv(100, socket.MSG_DONTWAIT)


def test_a_bad_quaternion_halts_it_and_then_every_answer_is_the_same(twin, pc):
    assert len(np.unique(states_after(twin, pc, command(0.1), 20), axis=0)) == 20
    twin.board.sense(twin.reading._replace(imu_quat_wxyz=(0.94, 0, 0, 0)))
    assert len(np.unique(states_after(twin, pc, command(0.1), 20), axis=0)) == 1


@pytest.mark.parametrize("halted", [False, True])
def test_a_halted_board_stops_the_leg(settings, halted):
    with closing(StandIn(settings, TwinConfig())) as twin:
        preloads_m, landed, twin.held = [], False, False
        for tick in range(500):
            if tick == 0 or not halted:
                twin.board.take(twin.time_s, command(0))
            twin.step()
            # The leg can only keep what a landing gave it, so the first drop shows nothing.
            landed = landed or twin.plant.state.contact
            if landed and not twin.plant.state.contact and not twin.falls_s:
                preloads_m.append(twin.plant.state.leg_m)
    assert (np.median(preloads_m) > 0.02) != halted


def test_the_three_switches(settings, pc):
    def twin_without(switch):
        return closing(StandIn(settings, TwinConfig(), switched_off=[switch]))

    with twin_without(Switch.SEND_TORQUE) as twin:
        states = states_after(twin, pc, command(0.5), 250)
        assert np.abs(states[:, 0]).max() < 3 and states[:, 10].any()
    with twin_without(Switch.FOOT_ON) as twin:
        states = states_after(twin, pc, command(0.1), 250)
        assert states[-1, 0] > 10 and not states[:, 10:].any()
    with twin_without(Switch.COMMS_ON) as twin:
        states = states_after(twin, pc, command(0.1), 250)
        assert states[-1, 0] > 10 and states[:, 10].any()


def test_while_it_waits_for_its_card_it_repeats_its_state_and_holds_its_torque(twin, pc):
    before = wheel_speed_after(twin, pc, command(0.5), 20)
    twin.board.wait_for_card(0.05)
    states = states_after(twin, pc, command(0), 60)
    assert len(np.unique(states[:49], axis=0)) == 1 and len(np.unique(states, axis=0)) > 10
    assert states[-1, 0] - before == pytest.approx(0.05 * 0.5 / 0.00111, rel=0.15)


@pytest.mark.parametrize(("last_torque_nm", "falls"), [(0.0, 0), (0.1, 1)])
def test_the_drop_after_a_stop_is_no_fall_but_that_after_a_crash_is(
    settings, last_torque_nm, falls
):
    with closing(StandIn(settings, TwinConfig())) as twin:
        twin.held = False
        twin.board.take(0.0, command(last_torque_nm))
        while not twin.held:  # until it has come down, and is picked up
            twin.step()
    assert len(twin.summary()["falls_s"]) == falls and twin.summary()["cut_off"]


@pytest.mark.parametrize(("silent_ticks", "cut_off"), [(97, False), (101, True)])
def test_the_cut_off_starts_with_the_first_command_and_is_for_good(twin, pc, silent_ticks, cut_off):
    for _ in range(300):
        twin.step()
    wheel_speed_after(twin, pc, command(0.01), 1)
    for _ in range(silent_ticks):
        twin.step()
    assert (wheel_speed_after(twin, pc, command(0.5), 150) < 5) == cut_off
    assert twin.summary()["cut_off"] == cut_off


@pytest.mark.parametrize(("spin", "lockstep"), [(False, False), (True, False), (False, True)])
def test_silence_by_the_wall_clock_halts_it(twin, pc, spin, lockstep):
    with in_real_time(twin, spin, lockstep):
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
