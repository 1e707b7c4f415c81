"""`python -m robot run` as an operator meets it."""

import os
import shutil
import signal
import sys
import time

import numpy as np
import pytest

from robot.flight_log import read_log
from robot.runtime.command import main
from tests.robot.runtime.processes import REPO, at_a_terminal, rehearsal, runtime
from tests.robot.runtime.rig import PATIENCE_S, gated_bundle, install, write_settings


@pytest.fixture
def settings(tmp_path):
    install(tmp_path / "policies", 1, gated_bundle(tmp_path / "bundle"))
    path = write_settings(tmp_path, flight={"stop_s": 0.5})
    with rehearsal(path):
        yield path


@pytest.mark.long
def test_a_lone_copy_follows_waypoints_and_stops_on_sigterm(settings, tmp_path):
    """On the robot's Python where ZDP_ROBOT_PYTHON names it."""
    python = os.path.abspath(os.environ.get("ZDP_ROBOT_PYTHON") or sys.executable)
    shutil.copytree(REPO / "robot", tmp_path / "pc/robot")
    (tmp_path / "pc/route.csv").write_text("t;x;y\n0;0;0\n1;0,5;0,5\n", encoding="utf-16")
    flags = "--arm", "--waypoints", "route.csv", "--glide"
    with runtime(settings, *flags, python=python, cwd=tmp_path / "pc") as operator:
        log_path = operator.until("started")["log"]
        status = operator.fly_until(operator.until("armed")["time_s"] + 7)
        np.testing.assert_allclose(status["position_m"][:2], 0.5, atol=0.1)
        operator.process.terminate()
        stop_s = operator.until("stopping")["time_s"]
        operator.process.send_signal(signal.SIGHUP)
        assert operator.until("disarmed")["time_s"] == pytest.approx(stop_s + 0.5, abs=0.002)
        assert operator.process.wait(PATIENCE_S) == 0
    log = read_log(log_path)
    assert log.complete and log.events[-1]["event"] == "stopped"


def test_keys_at_a_terminal_and_ctrl_c(settings):
    with at_a_terminal(settings, "--goal", 0, -0.1) as operator:
        press = operator.press
        operator.until("ready")
        press(b"arn\x7fm\r", "armed")
        assert press(b"\x1b[A", "goal")["goal_m"] == [0.1, -0.1]
        assert press(b"\x1bOD", "goal")["goal_m"] == [0.1, 0.0]
        assert press(b"\x1agoal 0.2 0\r", "goal")["goal_m"] == [0.2, 0.0]  # after Ctrl-Z
        assert "catch the robot" in press(b"\x03", "stopping")["message"]
        operator.until("disarmed")


def test_the_log_is_finished_even_if_the_runtime_is_killed(settings):
    with runtime(settings, "--arm") as operator:
        log_path = operator.until("started")["log"]
        last_s = operator.fly_until(operator.until("armed")["time_s"] + 1.02)["time_s"]
        operator.process.send_signal(signal.SIGKILL)
    deadline = time.monotonic() + PATIENCE_S
    while not (log := read_log(log_path)).complete:
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert len(log.ticks) >= 1000 and log.ticks["time_s"][-1] > last_s - 0.02


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "no bundle is installed"),
        (["--goal", "30", "0"], "not within 3 m"),
        (["--glide"], "give --waypoints FILE too"),
        (["--waypoints", "missing.csv"], "cannot read missing.csv"),
    ],
)
def test_bad_input_ends_with_2_and_its_cause(tmp_path, capsys, flags, message):
    assert main(["run", str(write_settings(tmp_path)), *flags]) == 2
    assert message in capsys.readouterr().err


def test_lockstep_is_refused_off_loopback(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("ipaddress.IPv4Address.is_loopback", False)
    settings = write_settings(tmp_path)
    assert main(["run", str(settings), "--lockstep"]) == 2
    assert "a real robot does not wait" in capsys.readouterr().err
