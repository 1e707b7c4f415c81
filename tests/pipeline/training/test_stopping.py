"""Signals, sent to a real trainer process."""

import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from pipeline.runs.folder import RunFolder
from pipeline.runs.stopping import interruptible
from pipeline.storage import Store
from robot.errors import BadInputError
from tests.cluster.nodes import REPO, wait_until
from tests.pipeline.training.toy_run import bits, lines_of, toy_config, train_toy


def start_trainer(folder, checkpoint_every, **options):
    program = [sys.executable, "-m", "tests.pipeline.training.toy_run"]
    arguments = [str(folder), "1000000", str(checkpoint_every)]
    trainer = subprocess.Popen([*program, *arguments], cwd=REPO, text=True, **options)

    def is_under_way():
        assert trainer.poll() is None
        metrics = folder / "metrics.jsonl"
        return metrics.exists() and metrics.read_bytes().count(b"\n") > 25

    wait_until(is_under_way, "it has taken some steps")
    return trainer


def check_resumes(folder, other_folder):
    steps = (folder / "metrics.jsonl").read_bytes().count(b"\n") + 5
    resumed = train_toy(folder, steps=steps, checkpoint_every=steps)
    undisturbed = train_toy(other_folder, steps=steps, checkpoint_every=steps)
    assert bits(resumed.weights) == bits(undisturbed.weights)
    rows = lines_of((folder / "metrics.jsonl").read_text())
    assert [row["step"] for row in rows] == list(range(1, steps + 1))
    return resumed


@pytest.mark.long
def test_a_trainer_keeps_others_out_until_it_is_killed_in_the_middle_of_a_save(tmp_path):
    # With a checkpoint at every step, nearly all of its time is spent in one.
    trainer = start_trainer(tmp_path / "run", checkpoint_every=1)
    try:
        with pytest.raises(BadInputError, match="another trainer"):
            RunFolder.for_training(tmp_path / "run", {"train": toy_config().model_dump()})
    finally:
        trainer.kill()
        trainer.wait()
    assert check_resumes(tmp_path / "run", tmp_path / "other").resumed_from > 20


@pytest.mark.long
def test_sigterm_ends_it_with_a_message_and_no_traceback(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_JOB_STOP_WAIT_TIME_S", "600")
    trainer = start_trainer(tmp_path / "run", 10**6, stderr=subprocess.PIPE)
    trainer.terminate()
    said = trainer.communicate(timeout=60)[1]
    assert trainer.returncode == 1
    assert "stopped by SIGTERM" in said
    assert "Traceback" not in said
    resumed = check_resumes(tmp_path / "run", tmp_path / "other")
    assert f"Step {resumed.resumed_from} is saved" in said


def test_an_interrupt_keeps_every_step_done(tmp_path):
    def interrupt(step, _):
        if step == 17:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train_toy(tmp_path, interrupt)
    assert train_toy(tmp_path).resumed_from == 16


@pytest.mark.long
def test_a_terminal_gets_a_bar_and_its_cursor_back_after_ctrl_c(tmp_path):
    screen, terminal = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "100"}
    trainer = start_trainer(tmp_path, 10**6, stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    while b"samples/s" not in shown:
        shown += os.read(screen, 4096)
    trainer.send_signal(signal.SIGINT)
    with suppress(OSError), open(screen, "rb", buffering=0) as rest:
        while more := rest.read(4096):
            shown += more
    assert trainer.wait() == 1
    assert "━".encode() in shown
    assert b"stopped by SIGINT" in shown
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")


@pytest.mark.long
def test_it_ends_even_from_native_code_that_runs_no_handler():
    # As while XLA compiles: native code that lets other threads run, for hours.
    program = """
import hashlib
from pipeline.runs.stopping import stop_on_signals
with stop_on_signals():
    print(flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"salt", 2**31 - 1, 6400)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], cwd=REPO, text=True, **pipes) as busy:
        try:
            busy.stdout.readline()
            with suppress(subprocess.TimeoutExpired):
                busy.wait(0.3)
            busy.terminate()
            assert "stopped by SIGTERM" in busy.communicate(timeout=60)[1]
            assert busy.returncode == 1
        finally:
            busy.kill()


STOPPED_DURING_A_SAVE = """
import os, signal, sys
from pipeline.runs.stopping import stop_on_signals
from pipeline.runs import lease
from robot.errors import ZdpError
from tests.pipeline.training.toy_run import train_toy

def stop(step, _):
    if step == 42:
        os.kill(os.getpid(), signal.SIGTERM)

lease.BEAT_S = 3600
try:
    with stop_on_signals():
        train_toy(sys.argv[1], stop, steps=100)
except ZdpError as error:
    sys.exit(str(error))
"""


def is_released(location):
    store = Store(location)
    return json.loads(store.read(store.list("lease")[-1]))["released"]


@pytest.mark.long
def test_a_stop_during_a_save_needs_few_round_trips_to_a_bucket(proxy, bucket, monkeypatch):
    train_toy(bucket, steps=30)
    monkeypatch.setenv("RAY_JOB_STOP_WAIT_TIME_S", "600")
    proxy.count_rounds(starting_at="PUT .*/0000040/")
    program = [sys.executable, "-c", STOPPED_DURING_A_SAVE, bucket]
    said = subprocess.run(program, cwd=REPO, text=True, stderr=subprocess.PIPE).stderr
    rounds = proxy.stop_counting()
    # Ray allows 3 s. Twelve round trips of 150 ms leave 1.2 s for all else.
    assert 0 < len(rounds) <= 12, rounds
    assert "stopped by SIGTERM. Step 41 is saved" in said
    assert is_released(bucket)
    assert train_toy(bucket, steps=41).resumed_from == 41
    assert len(lines_of(Store(bucket).read("metrics.jsonl").decode())) == 41


@pytest.mark.long
def test_a_trainer_that_cannot_unwind_names_its_last_save_and_frees_the_run(bucket, monkeypatch):
    train_toy(bucket, steps=2)
    monkeypatch.setenv("RAY_JOB_STOP_WAIT_TIME_S", "1")
    # The time for the release is made long, so that a busy machine cannot miss it.
    program = """
import os, signal, sys, time
from pipeline.runs.folder import RunFolder
from pipeline.runs.stopping import stop_on_signals
from pipeline.runs import stopping
stopping._RELEASE_S = 60
with RunFolder.read_only(sys.argv[1]) as run:
    config = run.config
with stop_on_signals(), RunFolder.for_training(sys.argv[1], config):
    try:
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(600)
    finally:
        time.sleep(600)
"""
    ended = subprocess.run(
        [sys.executable, "-c", program, bucket], cwd=REPO, text=True, stderr=subprocess.PIPE
    )
    assert "stopped by SIGTERM. Step 2 is saved" in ended.stderr
    assert ended.returncode == 1
    assert is_released(bucket)


def handlers():
    return [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]


def test_in_a_function_ctrl_c_saves_and_the_next_call_resumes(tmp_path):
    def press_ctrl_c(step, _):
        if step == 17:
            signal.raise_signal(signal.SIGINT)

    before = handlers()
    with pytest.raises(KeyboardInterrupt, match="Step 16 is saved"), interruptible():
        train_toy(tmp_path, press_ctrl_c)
    assert handlers() == before
    with interruptible():
        assert train_toy(tmp_path).resumed_from == 16


def test_in_a_function_a_second_ctrl_c_spares_the_save_and_a_lost_one_is_still_raised():
    saved = []
    with pytest.raises(KeyboardInterrupt), interruptible():
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        saved.append(True)
    assert saved


@pytest.mark.parametrize(("name", "code"), [("SIGINT", 0), ("SIGTERM", -signal.SIGTERM)])
def test_after_a_function_has_unwound_only_sigterm_ends_the_process(name, code, monkeypatch):
    monkeypatch.setenv("RAY_JOB_STOP_WAIT_TIME_S", "1")  # a command would be ended after 0.5 s
    program = f"""
import signal, time
from pipeline.runs.stopping import interruptible
try:
    with interruptible():
        try:
            signal.raise_signal(signal.{name})
        finally:
            print("saved", flush=True)
except KeyboardInterrupt:
    time.sleep(1)
"""
    ended = subprocess.run([sys.executable, "-c", program], cwd=REPO, capture_output=True)
    assert (ended.stdout, ended.returncode) == (b"saved\n", code)
