"""Finding what is whole in an MCAP file that is damaged, or that is several files joined."""

from __future__ import annotations

import io
import re
from contextlib import suppress
from typing import Iterator

from mcap.data_stream import ReadDataStream
from mcap.records import Chunk, McapRecord
from mcap.stream_reader import breakup_chunk

# The magic bytes also end a file. Only at its start does the header's opcode follow them.
_FILE_START = re.compile(re.escape(b"\x89MCAP0\r\n\x01"))
# A chunk names its compression, after two times, a size and a checksum.
_COMPRESSION, _BYTES_BEFORE_IT = re.compile(b"\x04\x00\x00\x00zstd"), 28


def files_in(data: bytes) -> list[bytes]:
    starts = sorted({0, *(match.start() for match in _FILE_START.finditer(data))})
    return [data[start:end] for start, end in zip(starts, [*starts[1:], len(data)])]


def records_of_whole_chunks(data: bytes) -> Iterator[McapRecord]:
    """From each zstd chunk that matches its checksum, whatever lies between the chunks."""
    stream = io.BytesIO(data)
    for match in _COMPRESSION.finditer(data):
        records = []
        with suppress(Exception):  # damage fails in mcap, struct or zstandard, which share no base
            stream.seek(match.start() - _BYTES_BEFORE_IT)
            records = breakup_chunk(Chunk.read(ReadDataStream(stream)), validate_crc=True)
        yield from records
