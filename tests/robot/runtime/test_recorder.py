"""Whatever happens to the log's writer, the robot flies on."""

import resource
import signal

import pytest

from robot.errors import BadInputError
from robot.runtime import recorder


def test_a_full_disk_is_reported_and_what_was_written_is_readable(rig):
    writer = rig.runtime.recorder._writer
    resource.prlimit(writer.pid, resource.RLIMIT_FSIZE, (30_000, 30_000))
    rig.arm()
    assert "File too large" in rig.until("log_failed")["message"]
    rig.run(0.3)
    assert rig.hopping()
    log = rig.log()
    assert not log.complete and rig.runtime.recorder.problem == "File too large"


def test_a_dead_writer_is_reported(rig):
    rig.arm().runtime.recorder._writer.kill()
    assert "has died" in rig.until("log_failed")["message"] and rig.hopping()


def test_a_stuck_writer_costs_ticks_of_the_log_and_bounded_memory(make_rig, monkeypatch):
    monkeypatch.setattr(recorder, "_BACKLOG_BYTES", 10_000)
    monkeypatch.setattr(recorder, "_PIPE_BYTES", 4096)
    rig = make_rig().arm()
    writer = rig.runtime.recorder._writer
    writer.send_signal(signal.SIGSTOP)
    try:
        assert "dropped" in rig.until("log_failed")["message"]
        rig.run(0.5)
        assert rig.hopping() and len(rig.runtime.recorder._backlog) < 11_000
    finally:
        writer.send_signal(signal.SIGCONT)
    log = rig.log()
    assert log.complete and 50 < len(log.ticks) < 400 and log.events[-1]["event"] == "log_failed"


def test_logs_of_one_second_do_not_overwrite_each_other(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder.time, "strftime", lambda *_: "now")
    for _ in range(2):
        recorder.Recorder(tmp_path).close()
    assert {path.name for path in tmp_path.iterdir()} == {"flight-now.mcap", "flight-now_2.mcap"}


def test_it_does_not_start_without_a_place_for_the_log(make_rig):
    with pytest.raises(BadInputError, match=r"flight\.logs"):
        make_rig(flight={"logs": "robot.toml"})
