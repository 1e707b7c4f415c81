"""The operator's terminal or pipe. Threads read and print, so neither can hold up the loop."""

from __future__ import annotations

import json
import os
import queue
import re
import select
import signal
import termios
import threading
import time
import tty
from contextlib import contextmanager, suppress
from typing import Any, Callable, Iterator

from robot.runtime.orders import HANG_UP

_STDIN, _STDOUT, _STDERR = 0, 1, 2
_STEP_M = 0.1
_ARROWS = {"A": (_STEP_M, 0), "B": (-_STEP_M, 0), "C": (0, -_STEP_M), "D": (0, _STEP_M)}
_KEY = re.compile(r"\x1b[\[O][0-9;]*[A-Za-z~]|.", re.DOTALL)
_ESCAPE = "\x1b"
# An arrow key begins with Esc, and over a network its rest may come a moment later.
_UNFINISHED_KEY, _REST_OF_KEY_S = re.compile(rb"\x1b[\[O]?$"), 0.02
# Only here is a space part of an order. Anywhere else it stops the robot.
_WANTS_A_SPACE = re.compile(r"(goal|move|trim|nudge)( [-+.,e\d]+)?|learn", re.IGNORECASE)
_HANG_UP_SIGNALS = (signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
# Each of these would freeze the process, and with it the wheels' control.
_SUSPEND_SIGNALS = (signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU)
_LAST_WORDS_S = 2.0
_POLL_S = 0.1
_INPUT_FLAGS = 0  # their place in a terminal's settings
_IN_TMUX = (
    "in tmux or screen, Esc can act half a second late, and in copy mode no key acts at all. "
    "Stop the robot with the space bar, and put `set -s escape-time 0` and `set -g mouse off` "
    "in ~/.tmux.conf"
)


class Console:
    """Events go to stderr as sentences, or to stdout as lines of JSON."""

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._saved: list[Any] | None = None  # the terminal's settings as they were found
        self._output: queue.SimpleQueue[dict[str, Any] | str | None] = queue.SimpleQueue()
        self.tell: Callable[[dict[str, Any]], None] = self._output.put
        self._closed, self._cannot_print = threading.Event(), threading.Event()
        self._printer = threading.Thread(target=self._print, name="printer", daemon=True)
        self._printer.start()

    def warnings(self) -> list[str]:
        """What the operator must know of the stop keys, before relying on them."""
        if not os.isatty(_STDIN):
            return [
                "the stop keys are off, since the input is no terminal. Stop the robot with a "
                f"line that says kill, with the gamepad, or with SIGINT to process {os.getpid()}"
            ]
        warnings = []
        if self._is_in_the_background():
            warnings.append("the stop keys are off until this job is in the foreground")
        # TERM also tells of one at the other end of an SSH connection.
        if os.getenv("TMUX") or os.getenv("TERM", "").startswith(("tmux", "screen")):
            warnings.append(_IN_TMUX)
        return warnings

    @contextmanager
    def taking_orders(self, give: Callable[[str], None]) -> Iterator[None]:
        """Pass on typed lines and keys. Ctrl-C, its kin and a broken output end the run."""
        ending = False

        def interrupt(*_: object) -> None:
            nonlocal ending
            if ending:
                give("kill")
            give("quit")
            ending = True

        def hang_up(*_: object) -> None:
            """It may come from the shell, the kernel and the output. Only Ctrl-C hurries a stop."""
            nonlocal ending
            give(HANG_UP)
            ending = True

        signal.signal(signal.SIGINT, interrupt)
        for number in _HANG_UP_SIGNALS:
            signal.signal(number, hang_up)
        for number in _SUSPEND_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        if not self._is_in_the_background():
            self._take_terminal()
        threading.Thread(target=self._watch, args=(hang_up,), name="outputs", daemon=True).start()
        arguments = (give, os.isatty(_STDIN))
        threading.Thread(target=self._read, args=arguments, name="reader", daemon=True).start()
        try:
            yield
        finally:
            if self._saved is not None:
                with suppress(termios.error):
                    termios.tcsetattr(_STDIN, termios.TCSANOW, self._saved)

    def close(self) -> None:
        self._closed.set()
        self._output.put(None)
        self._printer.join(_LAST_WORDS_S)

    def _watch(self, hang_up: Callable[[], None]) -> None:
        """Wait for an output to break. A pipe or a terminal shows that with nothing written."""
        outputs = select.poll()
        for stream in (_STDOUT, _STDERR):
            outputs.register(stream, 0)  # errors and hang-ups are told without being asked for
        while not self._closed.is_set():
            if outputs.poll(1000 * _POLL_S) or self._cannot_print.is_set():
                return hang_up()

    def _is_in_the_background(self) -> bool:
        try:
            return os.tcgetpgrp(_STDIN) != os.getpgrp()
        except OSError:  # not our terminal
            return False

    def _take_terminal(self) -> None:
        """Have keys passed on one by one. This also discards what was typed ahead."""
        with suppress(OSError, termios.error):
            self._saved = termios.tcgetattr(_STDIN)
            tty.setcbreak(_STDIN)
            # Ctrl-S would hold back every warning.
            settings = termios.tcgetattr(_STDIN)
            settings[_INPUT_FLAGS] &= ~termios.IXON
            termios.tcsetattr(_STDIN, termios.TCSANOW, settings)

    def _typed(self) -> bytes:
        """The next whole keys. It waits, even if another program left the input non-blocking."""
        while True:
            select.select([_STDIN], [], [])
            with suppress(BlockingIOError):
                data = os.read(_STDIN, 1024)
                unfinished = _UNFINISHED_KEY.search(data)
                if unfinished and select.select([_STDIN], [], [], _REST_OF_KEY_S)[0]:
                    data += os.read(_STDIN, 1024)
                return data

    def _read(self, give: Callable[[str], None], terminal: bool) -> None:
        """The end of the input ends nothing: a service has no input at all."""
        if self._is_in_the_background():
            while self._is_in_the_background():
                time.sleep(_POLL_S)
            self._take_terminal()
        line = ""
        with suppress(OSError):
            while data := self._typed():
                for key in _KEY.findall(data.decode(errors="replace")):
                    echo = ""
                    if key == "\n":
                        give(line)
                        line, echo = "", key
                    elif not terminal:
                        line += key
                    elif key == _ESCAPE or (key == " " and not _WANTS_A_SPACE.fullmatch(line)):
                        give("kill")
                        line, echo = "", "\n" if line else ""
                    elif len(key) > 1 and key[-1] in _ARROWS:
                        give("move {} {}".format(*_ARROWS[key[-1]]))
                    elif key in "\x7f\b" and line:
                        line, echo = line[:-1], "\b \b"
                    elif key.isprintable():
                        line, echo = line + key, key
                    if terminal and echo:
                        self._output.put(echo)
        # A last line with no end may be a cut one, and "goal 1 2" may have been "goal 1 25".
        if line.strip().lower() in ("kill", "quit"):
            give(line)

    def _print(self) -> None:
        while (item := self._output.get()) is not None:
            if isinstance(item, str):
                stream, text = _STDERR, item
            elif self._as_json:
                stream, text = _STDOUT, json.dumps(item) + "\n"
            else:
                stream, text = _STDERR, f"{item['time_s']:8.3f} s  {item['message']}\n"
            try:
                _write(stream, text.encode(errors="replace"))
            except OSError:
                self._cannot_print.set()


def _write(stream: int, data: bytes) -> None:
    """It waits, even if another program left the output non-blocking."""
    while data:
        select.select([], [stream], [])
        with suppress(BlockingIOError):
            data = data[os.write(stream, data) :]
