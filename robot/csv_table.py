"""Tables of numbers in text files, as programs, editors and spreadsheets save them.

Cells are separated by semicolons, tabs, bars, commas or spaces, and may be quoted. Numbers have
decimal points or decimal commas, but not both. Blank rows and `#` comments are skipped.
"""

from __future__ import annotations

import csv
import re
from itertools import chain, islice
from pathlib import Path
from typing import Callable, Iterator, Sequence

from robot import limits
from robot.errors import BadInputError
from robot.text import read_lines

# A typographic minus, no-break spaces, and what a crash or DOS leaves at the end of a file.
_PLAIN = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0x200B: None, 0xFEFF: None, 0: None, 0x1A: None}
_MOST_TITLES = 10_000
_SPACE_BETWEEN_NUMBERS = re.compile(r'\d"? +"?[\d+-]')
# A spreadsheet's #N/A or #DIV/0! is a cell, and no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?,;\t]).*")


def _separator_of(line: str) -> str | None:
    """None stands for runs of white space."""
    if ";" in line or "|" in line:
        return ";" if ";" in line else "|"
    if re.search(r"[^,\s] *\t", line):
        return "\t"
    return "," if "," in line and not _SPACE_BETWEEN_NUMBERS.search(line) else None


def _cells(line: str, separator: str | None) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    else:
        cells = line.split(separator)
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


class Table:
    """`rows` gives (line number, text) once, from the first row that is mostly numbers.

    `header` is the line above that row, in cells; it is empty if there is none. A line that
    `is_header` knows sets the separator, and all below it are rows, however much text they hold.
    """

    def __init__(
        self,
        path: str | Path,
        is_header: Callable[[list[str]], bool] = lambda _: False,
        limit: limits.Limit = limits.TEXT,
    ) -> None:
        self.path = path
        self.header: list[str] = []
        self.first_row: tuple[int, str] | None = None
        self._separator: str | None = None
        self._decimal_marks: set[str] = set()
        lines = self._lines(limit)
        for number, line in islice(lines, _MOST_TITLES):
            if not is_header(self.header):
                self._separator = _separator_of(line)
                cells = self._split(number, line)
                if 2 * sum(map(_is_number, cells)) <= max(len(cells), 2):
                    self.header = [cell.strip() for cell in cells]
                    continue
            self.first_row = number, line
            break
        self.rows = chain([self.first_row], lines) if self.first_row else iter(())

    def numbers(self, row: tuple[int, str], columns: Sequence[int] = ()) -> list[float]:
        """A row's numbers, which may be NaN or infinite if the file says so.

        Given some of the header's `columns`, the others may hold anything.
        """
        number, line = row
        cells = self._split(number, line)
        if columns:
            if len(cells) > len(self.header):
                raise self.error(
                    number,
                    f"the row has {len(cells)} cells, and the header {len(self.header)} columns. "
                    "Put text in quotes. With decimal commas, separate cells by semicolons.",
                )
            cells = [cells[column] if column < len(cells) else "" for column in columns]
        if self._separator != "," or '"' in line:
            text = "".join(cells)
            self._decimal_marks.update(mark for mark in ".," if mark in text)
            if len(self._decimal_marks) > 1:
                raise self.error(
                    number,
                    "numbers so far have both points and commas in them. Use one decimal mark, "
                    "and no mark for thousands.",
                )
            cells = [cell.replace(",", ".") for cell in cells]
        try:
            return list(map(float, cells))
        except ValueError:
            at = next(i for i, cell in enumerate(cells) if not _is_number(cell))
            column, found = columns[at] if columns else at, cells[at].strip()[:40]
            raise self.error(number, f"column {column + 1} is {found!r}, not a number") from None

    def error(self, line_number: int, problem: str) -> BadInputError:
        return BadInputError(f"{self.path}, line {line_number}: {problem}")

    def _split(self, number: int, line: str) -> list[str]:
        try:
            return _cells(line, self._separator)
        except csv.Error as error:
            raise self.error(number, str(error)) from error

    def _lines(self, limit: limits.Limit) -> Iterator[tuple[int, str]]:
        for number, line in read_lines(self.path, limit):
            line = line.translate(_PLAIN)
            line = (_COMMENT.sub("", line) if "#" in line else line).rstrip()
            # A spreadsheet that took the whole line for one cell saves it in quotes.
            if line.startswith('"') and line.endswith('"') and line.count('"') == 2:
                line = line[1:-1]
            if line.strip(' \t,;|"'):
                yield number, line
