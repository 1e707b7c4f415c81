"""The flight log: an MCAP file with one `/tick` message a tick, and `/event` messages in JSON.

A tick is a flat little-endian record, which is also how ROS 1 serialises the schema stored with it,
so MCAP viewers plot it with no code of ours. `robot.runtime.recorder` writes from another process.
"""

from __future__ import annotations

import io
import json
import pickle
import re
import struct
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path
from typing import IO, Any, Callable, Iterable, Iterator, List, Protocol

import numpy as np
from mcap.data_stream import ReadDataStream
from mcap.records import (
    Channel,
    Chunk,
    ChunkIndex,
    McapRecord,
    Message,
    Metadata,
    Schema,
    Statistics,
)
from mcap.stream_reader import StreamReader, breakup_chunk
from mcap.writer import Writer

from robot import limits
from robot.bundle import check_format
from robot.controller import Command
from robot.elementwise import Pair
from robot.errors import BadInputError, RefusedError
from robot.state import RobotState
from robot.text import opened

FORMAT_VERSION = 1
MAGIC = b"\x89MCAP"
_NAME = "zdp_flight_log"
_BETWEEN_LOGS_S = 1.0
_FIELDS = (
    ("time_s", "float64", 1),
    ("contact", "bool", 1),
    ("tracked", "bool", 1),  # False while poses are stale, when the position is dead reckoning
    ("version", "uint32", 1),  # of the bundle whose policy gave the lean; 0 for the fallback law
    ("position_m", "float32", 3),
    ("velocity_m_s", "float32", 3),
    ("quat_wxyz", "float32", 4),
    ("rate_rad_s", "float32", 3),
    ("wheel_speeds_rad_s", "float32", 3),
    ("leg_m", "float32", 1),
    ("leg_rate_m_s", "float32", 1),
    ("goal_m", "float32", 2),
    ("lean_rad", "float32", 2),
    ("desired_quat_wxyz", "float32", 4),
    ("torques_nm", "float32", 3),
)
_CODES = {"float64": "d", "float32": "f", "uint32": "I", "bool": "?"}
_TICK = struct.Struct("<" + "".join(_CODES[kind] * count for _, kind, count in _FIELDS))
_TICK_DTYPE = np.dtype(
    [(name, "<" + _CODES[kind], (count,) if count > 1 else ()) for name, kind, count in _FIELDS]
)
_TICK_SCHEMA = "".join(
    f"{kind}[{count}] {name}\n" if count > 1 else f"{kind} {name}\n"
    for name, kind, count in _FIELDS
)
_EVENT_SCHEMA = {
    "type": "object",
    "properties": {
        "time_s": {"type": "number"},
        "event": {"type": "string"},
        "message": {"type": "string"},
    },
}

# The magic bytes also end a file. Only at its start does the header's opcode follow them.
_FILE_START = b"\x89MCAP0\r\n\x01"
# A chunk names its compression, after two times, a size and a checksum.
_COMPRESSION, _BYTES_BEFORE_IT = b"\x04\x00\x00\x00zstd", 28
_BLOCK, _LARGEST_RECORD, _MOST_JOINED, _MOST_BLANKS = 2**20, 2**26, 10_000, 1000


def pack_tick(
    state: RobotState, command: Command, goal_m: Pair, version: int, tracked: bool
) -> bytes:
    """One `/tick` message."""
    time_s, contact, position, velocity, quat, rate, wheel_speeds, leg_m, leg_rate = state
    torques, desired, lean = command
    return _TICK.pack(
        time_s, contact, tracked, version, *position, *velocity, *quat, *rate, *wheel_speeds,
        leg_m, leg_rate, *goal_m, *lean, *desired, *torques,
    )  # fmt: skip


class _SpooledIndex:
    """The part of a list that mcap's writer uses for its index of chunks, kept in a file."""

    def __init__(self, spool: IO[bytes]) -> None:
        self._spool, self._count = spool, 0

    def append(self, entry: ChunkIndex) -> None:
        pickle.dump(entry, self._spool)
        self._count += 1

    def __iter__(self) -> Iterator[ChunkIndex]:
        self._spool.seek(0)
        return (pickle.load(self._spool) for _ in range(self._count))


class LogWriter:
    """Writes to a binary stream, on the calling thread. `start_ns` is the Unix time of time 0.

    The index, which comes last, grows with each `flush`. Given an empty temporary file as `spool`,
    it waits there and not in memory.
    """

    def __init__(
        self, stream: IO[bytes], start_ns: int = 0, spool: IO[bytes] | None = None
    ) -> None:
        self._start_ns = start_ns
        self._mcap = mcap = Writer(stream)
        if spool is not None:
            # A private name. Should mcap drop it, the index is in memory again, and no less whole.
            vars(mcap)["_Writer__chunk_indices"] = _SpooledIndex(spool)
        mcap.start()
        mcap.add_metadata(_NAME, {"format_version": str(FORMAT_VERSION)})
        tick = mcap.register_schema("zdp/Tick", "ros1msg", _TICK_SCHEMA.encode())
        event = mcap.register_schema("zdp/Event", "jsonschema", json.dumps(_EVENT_SCHEMA).encode())
        self._ticks = mcap.register_channel("/tick", "ros1", tick)
        self._events = mcap.register_channel("/event", "json", event)

    def add_tick(self, tick: bytes) -> None:
        self._add(self._ticks, struct.unpack_from("<d", tick)[0], tick)

    def add_event(self, event: dict[str, Any]) -> None:
        """An event has `time_s`, `event` (its kind) and `message`, and may have more."""
        self._add(self._events, event["time_s"], json.dumps(event).encode())

    def flush(self) -> None:
        """End the chunk, so that all so far can be read even if `finish` never comes."""
        self._mcap.flush()

    def finish(self) -> None:
        self._mcap.finish()

    def _add(self, channel: int, time_s: float, data: bytes) -> None:
        time_ns = self._start_ns + round(time_s * 1e9)
        self._mcap.add_message(channel, time_ns, data, time_ns)


@dataclass(frozen=True, eq=False)
class Log:
    """`ticks` is a structured array. `complete` is False if the file is cut short or damaged.

    `joined` is the number of logs that the file holds. Each one's times follow the one's before.
    """

    ticks: np.ndarray
    events: list[dict[str, Any]]
    complete: bool
    joined: int = 1


class Collector(Protocol):
    """Is given a log's ticks block by block, and may keep only some."""

    def add(self, block: np.ndarray) -> None: ...

    def joined(self) -> np.ndarray: ...


class _Every(List[np.ndarray]):
    def add(self, block: np.ndarray) -> None:
        self.append(block)

    def joined(self) -> np.ndarray:
        return np.concatenate(self)


def read_log(path: str | Path, collector: Callable[[], Collector] = _Every) -> Log:
    """Every chunk that is whole. No index is needed, and the file is never held in memory."""
    with opened(path, limits.LOG) as file:
        size = file.seek(0, io.SEEK_END)
        starts = sorted({0, *islice(_places_of(_FILE_START, _Part(file, 0, size)), _MOST_JOINED)})
        room, logs = limits.LOG_SAMPLES, []
        for start, end in zip(starts, [*starts[1:], size]):
            log, ticks_in_it = _read_one(_Part(file, start, end), str(path), collector, room)
            room -= ticks_in_it
            logs.append(log)
    start_s = 0.0
    for log in logs:
        log.ticks["time_s"] += start_s
        for event in log.events:
            event["time_s"] += start_s
        times_s = [start_s, *log.ticks["time_s"][-1:], *(each["time_s"] for each in log.events)]
        start_s = float(max(times_s)) + _BETWEEN_LOGS_S
    ticks = np.concatenate([log.ticks for log in logs]) if logs[1:] else logs[0].ticks
    events = [event for log in logs for event in log.events]
    return Log(ticks, events, all(log.complete for log in logs), len(logs))


class _Part:
    """A stretch of a file, which is read like a file of its own."""

    def __init__(self, file: IO[bytes], start: int, end: int) -> None:
        self._file, self._start, self._end = file, start, end
        self._blanks = 0
        self.seek(0)

    def seek(self, place: int) -> None:
        self._file.seek(self._start + max(place, 0))

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _LARGEST_RECORD:
            raise ValueError("a record of that size is damage")
        data = self._file.read(max(min(size, self._end - self._file.tell()), 0))
        # A power cut can leave a long run of zeros, which mcap would take for as many records.
        self._blanks = self._blanks + 1 if size <= 8 and not any(data) else 0
        if self._blanks > _MOST_BLANKS:
            raise ValueError("so many zeros are damage")
        return data


class _Contents:
    """What has been read of one log."""

    def __init__(self, name: str, kept: Collector, room: int) -> None:
        self._name, self._kept, self._room = name, kept, room
        self._block, self.count, self.unread, self.misshapen = bytearray(), 0, 0, False
        self.events: list[dict[str, Any]] = []
        self.version: int | None = None
        # As `LogWriter` numbers them, in case the chunk that says so is lost.
        self._topics = {1: "/tick", 2: "/event"}

    def add(self, records: Iterable[McapRecord]) -> None:
        for record in records:
            if isinstance(record, Message):
                topic, self.unread = self._topics.get(record.channel_id), self.unread - 1
                if topic == "/tick":
                    self._add_tick(record.data)
                elif topic == "/event":
                    self.events.append(json.loads(record.data))
            elif isinstance(record, Chunk):
                self.add(_records_of(record))
            elif isinstance(record, Channel):
                self._topics[record.id] = record.topic
            elif isinstance(record, Statistics):
                self.unread += record.message_count
            elif isinstance(record, Metadata) and record.name == _NAME:
                self.version = int(record.metadata["format_version"])
            elif isinstance(record, Schema) and record.data == _TICK_SCHEMA.encode():
                self.version = self.version or 1  # the metadata has no checksum, and may be lost

    def ticks(self) -> np.ndarray:
        self._hand_over()
        return self._kept.joined()

    def _add_tick(self, tick: bytes) -> None:
        self.count += 1
        if self.count > self._room:
            raise BadInputError(f"{self._name} has over {limits.LOG_SAMPLES:,} samples, the limit")
        if len(tick) != _TICK.size:
            self.misshapen = True
            return
        self._block += tick
        if len(self._block) >= _BLOCK:
            self._hand_over()

    def _hand_over(self) -> None:
        self._kept.add(np.frombuffer(self._block, _TICK_DTYPE))
        self._block = bytearray()


def _read_one(
    part: Any, name: str, collector: Callable[[], Collector], room: int
) -> tuple[Log, int]:
    """The log, and how many ticks it has before any are left out."""
    found = _Contents(name, collector(), room)
    try:
        found.add(StreamReader(part, emit_chunks=True, validate_crcs=True).records)
        # A chunk whose kind is damaged is skipped with no error. Only the count shows that.
        complete = found.unread <= 0
    except BadInputError:
        raise
    except Exception:  # damage fails in mcap, struct or zstandard, which share no base
        complete = False
    if not complete:
        recovered = _Contents(name, collector(), room)
        recovered.version = found.version
        recovered.add(_records_of_whole_chunks(part))
        found = max(recovered, found, key=lambda each: each.count)
    if found.version is None:
        raise BadInputError(f"{name} is not a flight log written by `python -m robot run`")
    try:
        check_format(found.version, FORMAT_VERSION, name)
    except RefusedError as error:
        raise BadInputError(str(error)) from error
    if found.misshapen:
        raise BadInputError(f"{name} is damaged: its ticks have the wrong length")
    return Log(found.ticks(), found.events, complete), found.count


def _places_of(text: bytes, part: _Part) -> Iterator[int]:
    """Where the file has these bytes. The caller may move within the file meanwhile."""
    for start in count(0, _BLOCK):
        part.seek(start)
        if not (block := part.read(_BLOCK + len(text) - 1)):
            return
        yield from (start + match.start() for match in re.finditer(re.escape(text), block))


def _records_of(chunk: Chunk) -> list[McapRecord]:
    if chunk.uncompressed_size > _LARGEST_RECORD:
        raise ValueError("a chunk of that size is damage")
    return breakup_chunk(chunk, validate_crc=True)


def _records_of_whole_chunks(part: Any) -> Iterator[McapRecord]:
    """From each zstd chunk that matches its checksum, whatever lies between the chunks."""
    for place in _places_of(_COMPRESSION, part):
        records = []
        with suppress(Exception):  # damage fails in mcap, struct or zstandard, which share no base
            part.seek(place - _BYTES_BEFORE_IT)
            records = _records_of(Chunk.read(ReadDataStream(part)))
        yield from records
