"""Whatever happens to the log's writer, the robot flies on."""

import os
import resource
import signal
import tempfile
import tracemalloc

import pytest
from mcap.reader import make_reader

from robot.errors import BadInputError
from robot.flight_log import LogWriter
from robot.runtime import recorder


@pytest.fixture
def rig(make_rig):
    return make_rig(recorder=recorder.Recorder)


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
    rig = make_rig(recorder=recorder.Recorder).arm()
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
        make_rig(recorder=recorder.Recorder, flight={"logs": "robot.toml"})


def test_a_long_logs_index_is_whole_and_does_not_wait_in_memory(tmp_path):
    path = tmp_path / "long.mcap"
    with path.open("wb") as stream, tempfile.TemporaryFile() as spool:
        log = LogWriter(stream, 0, spool)
        tracemalloc.start()
        for second in range(2000):
            log.add_event({"time_s": second, "event": "test", "message": ""})
            log.flush()
        held, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        log.finish()
    assert held < 200_000  # the index itself takes over 1 MB
    with path.open("rb") as stream:
        reader = make_reader(stream)
        assert len(reader.get_summary().chunk_indexes) >= 2000
        times_s = [message.log_time // 10**9 for *_, message in reader.iter_messages()]
    assert times_s == list(range(2000))


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs a second core")
def test_the_writer_leaves_the_core_that_the_loop_is_pinned_to(tmp_path):
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        log = recorder.Recorder(tmp_path)
    finally:
        os.sched_setaffinity(0, cores)
    writers_cores = os.sched_getaffinity(log.pid)
    log.close()
    assert max(cores) not in writers_cores and list(tmp_path.iterdir()) == [log.path]
