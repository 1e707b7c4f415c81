"""Writing the flight log from a process of its own.

A thread would take the GIL from the loop for every message that it encodes. The loop only writes to
a pipe, and never waits for it. If the loop's process is killed, the writer still finishes the file.
"""

from __future__ import annotations

import contextlib
import fcntl
import itertools
import json
import os
import signal
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import IO, Any, Protocol

from robot.errors import BadInputError, ZdpError
from robot.flight_log import LogWriter

_HEADER = struct.Struct("<?I")  # is it a tick, and its length
_SEND_BYTES = 2048
_BACKLOG_BYTES = 4 << 20  # half a minute of ticks
_PIPE_BYTES = 1 << 20
_F_SETPIPE_SZ = 1031  # Linux; fcntl names it from Python 3.10 on
_WRITE_EVERY_S = 0.25
_CLOSE_TIMEOUT_S = 30.0
_WRITER = (
    "import sys; sys.path[0] = sys.argv[1]; from robot.runtime.recorder import write_from_stdin; "
    "write_from_stdin(int(sys.argv[2]), sys.argv[3])"
)


class Report(Protocol):
    """Tells the operator and the log of an event."""

    def __call__(self, event: str, message: str, **details: Any) -> None: ...


class Recorder:
    """Call `send` at every tick. `problem` is set when the log loses messages."""

    def __init__(self, folder: str | Path) -> None:
        self.path, stream = create_log(Path(folder))
        self.problem = ""
        self._backlog, self._urgent = bytearray(), False
        command = [sys.executable, "-c", _WRITER, str(Path(__file__).parents[2])]
        with stream:
            self._writer = subprocess.Popen(
                [*command, str(stream.fileno()), str(self.path.parent)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[stream.fileno()],
                start_new_session=True,  # out of reach of the terminal's Ctrl-C
            )
        assert self._writer.stdin and self._writer.stdout
        self.pid = self._writer.pid
        self._pipe, self._replies = self._writer.stdin.fileno(), self._writer.stdout
        if (reply := self._replies.readline()) != b"\n":
            self._writer.communicate()
            raise ZdpError(f"cannot write the log {self.path}: {reply.decode().strip()}")
        with contextlib.suppress(OSError):
            fcntl.fcntl(self._pipe, _F_SETPIPE_SZ, _PIPE_BYTES)
        os.set_blocking(self._pipe, False)

    def add_tick(self, tick: bytes) -> None:
        if len(self._backlog) < _BACKLOG_BYTES:
            self._backlog += _HEADER.pack(True, len(tick)) + tick
        elif not self.problem:
            self.problem = "the disk is too slow, and ticks are being dropped"

    def add_event(self, event: dict[str, Any]) -> None:
        data = json.dumps(event).encode()
        self._backlog += _HEADER.pack(False, len(data)) + data
        self._urgent = True

    def send(self) -> None:
        if self._urgent or len(self._backlog) >= _SEND_BYTES:
            self._write()

    def close(self) -> None:
        """Wait for the file to be finished."""
        try:
            reply, _ = self._writer.communicate(bytes(self._backlog), _CLOSE_TIMEOUT_S)
            self.problem = self.problem or reply.decode().strip()
        except subprocess.TimeoutExpired:
            self._writer.kill()
            self.problem = "the disk is too slow, and the end of the log is lost"

    def _write(self) -> None:
        try:
            del self._backlog[: os.write(self._pipe, self._backlog)]
            self._urgent = bool(self._backlog)
        except BlockingIOError:
            pass
        except BrokenPipeError:
            self._backlog.clear()
            self._urgent = False
            if not self.problem:
                os.set_blocking(self._replies.fileno(), False)
                self.problem = (self._replies.read() or b"its writer has died").decode().strip()


def create_log(folder: Path) -> tuple[Path, IO[bytes]]:
    """A new file in the folder, named by the time and open for writing."""
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    names = itertools.chain([stamp], (f"{stamp}_{count}" for count in itertools.count(2)))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        while True:
            path = folder / f"flight-{next(names)}.mcap"
            with contextlib.suppress(FileExistsError):
                return path, open(path, "xb")
    except OSError as error:
        raise BadInputError(
            f"cannot make a log in {folder} (flight.logs): {error.strerror}"
        ) from error


def write_from_stdin(descriptor: int, folder: str) -> None:
    """The writer's process. It prints an empty line when ready, and the cause if it must stop."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the end of the pipe ends it, after the stop
    _give_way_to_the_loop()
    try:
        with open(descriptor, "wb") as stream, tempfile.TemporaryFile(dir=folder) as spool:
            log, pending = LogWriter(stream, time.time_ns(), spool), bytearray()
            log.flush()
            print(flush=True)
            while data := os.read(0, _PIPE_BYTES):
                pending += data
                del pending[: _add_messages(log, bytes(pending))]
                log.flush()
                os.fsync(descriptor)
                if len(data) < _PIPE_BYTES // 16:  # more is a full pipe of the usual size
                    time.sleep(_WRITE_EVERY_S)
            log.finish()
    except OSError as error:
        print(error.strerror, flush=True)


def _give_way_to_the_loop() -> None:
    """Inherit neither a real-time priority nor the one core that the loop was pinned to."""
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    os.nice(5)
    if len(cores := os.sched_getaffinity(0)) == 1:
        with contextlib.suppress(OSError):  # there is no other core to be had
            os.sched_setaffinity(0, set(range(os.cpu_count() or 1)) - cores)


def _add_messages(log: LogWriter, data: bytes) -> int:
    """Log the whole messages, and return how many bytes they took."""
    start = 0
    while start + _HEADER.size <= len(data):
        is_tick, length = _HEADER.unpack_from(data, start)
        end = start + _HEADER.size + length
        if end > len(data):
            break
        message, start = data[end - length : end], end
        if is_tick:
            log.add_tick(message)
        else:
            log.add_event(json.loads(message))
    return start
