"""`zdp rehearse` and `python -m robot run` in lockstep, each in a process of its own."""

import json
import os
import pty
import queue
import signal
import subprocess
import sys
import termios
import threading
from contextlib import contextmanager
from pathlib import Path

import robot
from tests.robot.runtime.rig import PATIENCE_S

REPO = Path(robot.__file__).parents[1]
ZDP = [sys.executable, "-m", "pipeline"]
# In place of a preexec_fn, which may deadlock in a process that has JAX's threads.
_TAKE_THE_TERMINAL = """
import fcntl, os, sys, termios
fcntl.ioctl(0, termios.TIOCSCTTY)
os.execv(sys.argv[1], sys.argv[1:])
"""
_WITH_A_PAD = """
import fcntl, runpy
from tests.robot.runtime.pads import answer_requests
fcntl.ioctl = answer_requests
runpy.run_module("robot", run_name="__main__")
"""


@contextmanager
def started(command, cwd=REPO, **options):
    words = [str(word) for word in command]
    with subprocess.Popen(words, cwd=cwd, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def rehearsal(settings, *flags):
    """Yields a function that ends the rehearsal and returns its summary."""
    command = [*ZDP, "rehearse", settings, "--lockstep", "--json", *flags]
    with started(command, stderr=subprocess.PIPE) as twin:
        assert "ready" in twin.stderr.readline()

        def end():
            twin.send_signal(signal.SIGINT)
            return json.loads(twin.communicate(timeout=PATIENCE_S)[0])

        yield end


class Operator:
    def __init__(self, process):
        self.process, self.events, self._lines = process, [], queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        for line in self.process.stdout:
            self._lines.put(line)
        self._lines.put(None)

    def until(self, event):
        while line := self._lines.get(timeout=PATIENCE_S):
            self.events.append(json.loads(line))
            if self.events[-1]["event"] == event:
                return self.events[-1]
            assert self.events[-1]["event"] not in ("fall", "cut_off", "refused"), self.events
        raise AssertionError(f"the runtime ended before {event}: {self.events}")

    def order(self, text, answer):
        print(text, file=self.process.stdin, flush=True)
        return self.until(answer)

    def fly_until(self, time_s):
        while (status := self.order("status", "status"))["time_s"] < time_s:
            threading.Event().wait(0.05)
        return status


@contextmanager
def runtime(
    settings, *flags, python=sys.executable, wrapper=(), cwd=REPO, stdin=subprocess.PIPE, **options
):
    start = ["-c", _WITH_A_PAD] if "--gamepad" in flags else ["-m", "robot"]
    command = [python, "-E", *start, "run", settings, "--lockstep", "--json", *flags]
    with started([*wrapper, *command], cwd, stdin=stdin, **options) as process:
        yield Operator(process)


@contextmanager
def at_a_terminal(settings, *flags, **options):
    """An operator who can also `press` keys. The terminal must be left as it was found."""
    keyboard, terminal = pty.openpty()
    before = termios.tcgetattr(terminal)
    own = {"start_new_session": True, "wrapper": [sys.executable, "-c", _TAKE_THE_TERMINAL]}
    with runtime(settings, *flags, stdin=terminal, **own, **options) as operator:

        def press(keys, answer):
            os.write(keyboard, keys)
            return operator.until(answer)

        operator.press = press
        yield operator
        assert operator.process.wait(PATIENCE_S) == 0
    assert termios.tcgetattr(terminal) == before
    os.close(keyboard)
    os.close(terminal)
