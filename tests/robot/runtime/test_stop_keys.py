"""Each way to stop the robot from outside, through the real process, as the board sees it."""

import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import closing

import pytest

from pipeline.robots.archer.standin import StandIn
from pipeline.robots.archer.standin.board import Board
from pipeline.robots.archer.twin import TwinConfig
from robot.flight_log import read_log
from robot.runtime.packets import COMMAND, SPIN_DOWN_BYTES
from robot.runtime.settings import load_settings
from tests.robot.runtime import pads
from tests.robot.runtime.processes import at_a_terminal, runtime, started
from tests.robot.runtime.rig import PATIENCE_S, gated_bundle, install, wait_for, write_settings

pytestmark = pytest.mark.long

PLAIN = {key: value for key, value in os.environ.items() if key not in ("TMUX", "STY", "TERM")}


@pytest.fixture
def stop_s():
    return 60


@pytest.fixture
def settings(tmp_path, stop_s):
    install(tmp_path / "policies", 1, gated_bundle(tmp_path / "bundle"))
    return write_settings(tmp_path, flight={"stop_s": stop_s})


@pytest.fixture
def twin(settings):
    """Its `commands` are all that has reached the board since `restart`."""

    def restart():
        board, taken = Board(), []
        take = board.take
        board.take = lambda time_s, data: taken.append(data) or take(time_s, data)
        twin.board, twin.commands = board, taken

    done = threading.Event()
    with closing(StandIn(load_settings(settings), TwinConfig())) as twin:
        twin.restart = restart
        restart()
        thread = threading.Thread(target=twin.serve, args=(True, done.is_set))
        thread.start()
        yield twin
        done.set()
        thread.join()


def has_torque(command):
    return any(COMMAND.unpack(command)[-3:])


def status_after(operator, time_s):
    while (status := operator.press(b"\r", "status"))["time_s"] < time_s:
        pass
    return status


@pytest.mark.parametrize("way", ["space", "escape", "ctrl-c", "gamepad"])
def test_the_robot_is_stopped_in_the_same_tick(settings, twin, tmp_path, way):
    pad = pads.Pad(tmp_path / "js0")
    flags = ["--gamepad", pad.path] if way == "gamepad" else []
    with at_a_terminal(settings, *flags, env=PLAIN) as operator:
        log_path, first_s = operator.until("started")["log"], 0.0
        if way == "gamepad":
            pad.plug_in()
            operator.until("not_ready")
            pad.press("TL")
            status_after(operator, operator.until("killed")["time_s"] + 0.3)
            twin.restart()
            first_s = operator.press(b"reset\r", "reset")["time_s"]
        operator.until("ready")
        operator.press(b"arm\r", "armed")
        operator.press(b"\r", "status")
        if way == "gamepad":
            pad.press("TL")
        elif way == "ctrl-c":
            operator.press(b"\x03", "stopping")
        keys = {"space": b"x ", "escape": b"goal 1\x1b", "ctrl-c": b"\x03", "gamepad": b""}[way]
        killed_s = operator.press(keys, "killed")["time_s"]
        if way != "ctrl-c":
            assert status_after(operator, killed_s + 0.2)["leg"] == "unknown"
            operator.press(b"\x03", "stopped")
    assert not [event for event in operator.events if event["event"] == "stop_keys"]
    # In lockstep there is one command a tick. Then the kill sends one, and so does the quit.
    count = round(1000 * (killed_s - first_s)) + 2
    wait_for(lambda: len(twin.commands) >= count)
    assert len(twin.commands) == count
    assert read_log(log_path).ticks["time_s"][-1] > killed_s - 0.01
    assert [*map(has_torque, twin.commands[-3:])] == [True, False, False]
    assert not any(command.startswith(SPIN_DOWN_BYTES) for command in twin.commands)


def test_esc_and_ctrl_c_stop_a_board_that_was_restarted(settings, twin):
    with at_a_terminal(settings, "--arm") as operator:
        operator.until("armed")
        stopped_s = operator.press(b"\x1b", "killed")["time_s"]
        for key, answer in ((b"\x1b", "killed"), (b"\x03", "stopped")):
            status_after(operator, stopped_s + 0.3)
            twin.restart()
            stopped_s = operator.press(key, answer)["time_s"]
            wait_for(lambda: twin.commands)
            assert [*map(has_torque, twin.commands)] == [False]


@pytest.mark.parametrize("inside", [{"TMUX": "a session"}, {"TERM": "screen-256color"}])
def test_it_warns_of_what_tmux_does_to_the_stop_keys(settings, twin, inside):
    with at_a_terminal(settings, env={**PLAIN, **inside}) as operator:
        warning = operator.until("stop_keys")["message"]
        assert "escape-time 0" in warning and "copy mode" in warning
        operator.press(b"\x03", "stopped")


@pytest.mark.parametrize("stop_s", [0.5])
@pytest.mark.parametrize(
    ("closed", "first"),
    [("stdin stdout stderr", ""), ("stdout", ""), ("stderr", ""), ("stdin stdout stderr", "quit")],
)
def test_a_broken_output_is_a_quit_though_nothing_is_printed(settings, twin, closed, first):
    command = [sys.executable, "-m", "robot", "run", settings, "--lockstep", "--json", "--arm"]
    with started(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        events = map(json.loads, process.stdout)
        log_path = next(events)["log"]
        next(event for event in events if event["event"] == "armed")
        if first:
            print(first, file=process.stdin, flush=True)
            next(event for event in events if event["event"] == "stopping")
        for name in closed.split():
            getattr(process, name).close()
        assert process.wait(PATIENCE_S) == 0
    log = read_log(log_path)
    times_s = {event["event"]: event["time_s"] for event in log.events}
    assert log.complete and times_s["disarmed"] == pytest.approx(
        times_s["stopping"] + 0.5, abs=2e-3
    )
    wait_for(lambda: not has_torque(twin.commands[-1]))


@pytest.mark.parametrize("stop_s", [0.0])
def test_with_its_input_closed_it_says_so_and_takes_no_packet_for_an_order(settings, twin):
    without_input = ["sh", "-c", 'exec "$@" <&-', "sh"]
    with runtime(settings, "--arm", wrapper=without_input) as operator:
        assert "stop keys are off" in operator.until("stop_keys")["message"]
        operator.until("armed")
        assert os.readlink(f"/proc/{operator.process.pid}/fd/0") == os.devnull
        operator.process.send_signal(signal.SIGTERM)
        operator.until("stopped")


def test_a_last_kill_needs_no_line_end(settings, twin):
    with runtime(settings, "--arm") as operator:
        assert "stop keys are off" in operator.until("stop_keys")["message"]
        operator.until("armed")
        operator.process.stdin.write("kill")
        operator.process.stdin.close()
        operator.until("killed")
