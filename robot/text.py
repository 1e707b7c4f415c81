"""Reading the text files that people write, however their editor saved them."""

from __future__ import annotations

import codecs
import io
import os
import re
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Iterator

from robot import limits
from robot.errors import BadInputError
from robot.limits import Limit

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = 2**20
# No decoder gives this character, so it marks the line at which one failed.
_UNDECODABLE = "\udc80"
codecs.register_error("zdp.undecodable", lambda error: (_UNDECODABLE, error.end))
_LONG_KEY = re.compile(r"""(?:\.[ \t]*(?:[\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*){200}""")


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero byte beside its first ASCII character.
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


@contextmanager
def opened(path: str | Path, limit: Limit) -> Iterator[IO[bytes]]:
    """The file, unless it is known to be over the limit. Any OSError becomes a BadInputError."""
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > limit.size:
                raise BadInputError(limit.exceeded_by(path))
            yield file
    except OSError as error:
        raise BadInputError(f"cannot read {path}: {error.strerror or error}") from error


def read_bytes(path: str | Path, size: int = -1, limit: Limit = limits.POLICY) -> bytes:
    """The file, or its first `size` bytes. Raises BadInputError if it cannot be read."""
    with opened(path, limit) as file:
        if size >= 0:
            return file.read(size)
        # A pipe or a device has no size, and may have no end.
        data = file.read(os.fstat(file.fileno()).st_size)
        rest = bytearray()
        while block := file.read(_BLOCK):
            rest += block
            if len(data) + len(rest) > limit.size:
                raise BadInputError(limit.exceeded_by(path))
        return data + rest if rest else data


def read_text(path: str | Path, limit: Limit = limits.TEXT) -> str:
    """The file's text with "\\n" line ends, from UTF-8, UTF-16 or UTF-32."""
    data = read_bytes(Path(path), limit=limit)
    try:
        text = data.decode(_encoding_of(data))
    except UnicodeDecodeError as error:
        raise _not_text(path, data.count(b"\n", 0, error.start) + 1) from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_lines(path: str | Path, limit: Limit = limits.TEXT) -> Iterator[tuple[int, str]]:
    """`read_text`, as numbered lines without their ends, and without holding the file in memory."""
    with opened(path, limit) as file:
        encoding = _encoding_of(file.peek(4)[:4])  # type: ignore[attr-defined]
        text, size = io.TextIOWrapper(file, encoding, "zdp.undecodable"), 0
        for number, line in enumerate(iter(lambda: text.readline(limits.LINE_LENGTH), ""), 1):
            size += len(line)
            if _UNDECODABLE in line:
                raise _not_text(path, number)
            if size > limit.size:
                raise BadInputError(limit.exceeded_by(path))
            if len(line) == limits.LINE_LENGTH:
                raise BadInputError(
                    f"{path}, line {number}: it has {len(line):,} characters or more"
                )
            yield number, line.rstrip("\n")


def _not_text(path: str | Path, line: int) -> BadInputError:
    return BadInputError(
        f"{path}, line {line}: the file is neither UTF-8 nor UTF-16. Save it as UTF-8."
    )


def read_toml(path: str | Path) -> dict[str, Any]:
    """The tables of a TOML file."""
    text = read_text(path)
    try:
        return parse_toml(text, path)
    except ValueError as error:
        # The quoted line shows what an editor hides, such as a no-break space.
        place = re.search(r"at line (\d+)", str(error))
        line = ": " + repr(text.split("\n")[int(place[1]) - 1][:200]) if place else ""
        raise BadInputError(f"{path} is not valid TOML: {error}{line}") from error


def parse_toml(text: str, name: object) -> dict[str, Any]:
    """Raises ValueError for text that is no TOML, and BadInputError if it is nested too deeply."""
    too_deep = BadInputError(f"{name} is nested more than {limits.TOML_DEPTH} levels deep")
    if _LONG_KEY.search(text):  # the parser's memory grows as the square of a key's length
        raise too_deep
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    level: list[Any] = [tables]
    for _ in range(limits.TOML_DEPTH + 1):
        inside = (each.values() if isinstance(each, dict) else each for each in level)
        level = [part for parts in inside for part in parts if isinstance(part, (dict, list))]
    if level:
        raise too_deep
    return tables
