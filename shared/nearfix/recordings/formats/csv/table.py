"""Delimited text: finding the header and the delimiter, and reading the rows in batches."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TextIO

from nearfix.errors import InputError
from nearfix.recordings.formats.csv.cells import clean
from nearfix.support.text import open_text, quoted

DELIMITERS = ("\t", ";", ",", "|", " ")
_PREAMBLE = 200
"""Lines searched for the header."""
_BATCH_CELLS = 40_000
_NUMERIC = re.compile(r"\(?[+-]?(\d|[.,]\d|nan|inf)[\d.,eEijnaf+\- )]*", re.IGNORECASE)
COMMENT = re.compile(r"%|```|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error value
_UNITS = re.compile(r"\D*")

Batch = tuple[tuple[int, ...], list[tuple[str, ...]]]
"""The rows' line numbers, and their cells column by column."""


@dataclass(frozen=True)
class Table:
    path: Path
    delimiter: str
    start: int
    """The number of lines before the first row."""
    first: list[str]
    """The header's cells; or, if there is none, the first row's."""
    columns: dict[str, int]
    """Where each known column is. Empty if there is no header."""
    values: list[int] = field(default_factory=list)
    """In a matrix, the columns of samples in their order."""
    paired: bool = False
    """Whether those are a real and an imaginary part in turn."""
    headed: bool = False

    def batches(self) -> Iterator[Batch]:
        """The rows, without empty ones, comments, a row of units and repeats of the header."""
        width = len(self.first)
        with open_text(self.path) as file:
            rows = self._rows(file, width)
            while batch := list(islice(rows, _BATCH_CELLS // width + 1)):
                lines, cells = zip(*batch, strict=True)
                yield lines, list(zip(*cells, strict=True))

    def _rows(self, file: TextIO, width: int) -> Iterator[tuple[int, list[str]]]:
        lines: Iterator[str] = islice(file, self.start, None)
        reader = csv.reader(
            map(str.strip, lines) if self.delimiter == " " else lines, delimiter=self.delimiter, skipinitialspace=True
        )
        header = self.first[-1]
        try:
            for row in reader:
                line = self.start + reader.line_num
                if len(row) == width and row[0][:1].isalnum() and row[-1] != header and reader.line_num > 1:
                    yield line, row
                elif tidied := self._tidied(row, line):
                    yield line, tidied
        except csv.Error as error:
            raise InputError(
                f"line {self.start + reader.line_num} is not CSV ({error}). Look for an open quote."
            ) from None

    def _tidied(self, row: list[str], line: int) -> list[str] | None:
        cells, width = _trimmed(row), len(self.first)
        if not cells or (self.headed and list(map(clean, cells)) == list(map(clean, self.first))):
            return None
        if COMMENT.match(row[0]) or (line == self.start + 1 and self.headed and _UNITS.fullmatch("".join(row))):
            return None
        needed = max([*self.columns.values(), *self.values], default=width - 1) + 1
        if len(cells) > width or (len(row) < needed and len(cells) < 3):
            advice = " Numbers with decimal commas need quotes, or semicolons between them."
            raise InputError(
                f"line {line}, {quoted(self.delimiter.join(row))}, has {len(cells)} of the table's {width} columns."
                + (advice if len(cells) > width and self.delimiter == "," else " Mend or delete it.")
            )
        return cells + [""] * (width - len(cells))


def preamble(path: Path) -> list[str]:
    """The lines that are searched for the start of the table."""
    lines, size = list[str](), 0
    with open_text(path) as file:
        while len(lines) < _PREAMBLE and (size < 1 << 20 or len(lines) < 4) and (line := file.readline(1 << 26)):
            lines.append(line.lstrip("\ufeff"))
            size += len(line)
    return lines


def known_columns(cells: list[str], names: Mapping[str, str]) -> dict[str, int]:
    """`names` has a pattern for each known column's heading, in lower case, without units and punctuation."""
    return _unique(cells, _matches(cells, names))


def _matches(cells: list[str], names: Mapping[str, str]) -> list[tuple[str, int]]:
    bare = [re.sub(r"[(\[].*?[)\]]|[\W_]", "", cell.lower()) for cell in cells]
    words = [(place, word) for place, word in enumerate(bare) if word.isalpha()]
    return [(name, place) for place, word in words for name, pattern in names.items() if re.fullmatch(pattern, word)]


def _unique(cells: list[str], found: list[tuple[str, int]]) -> dict[str, int]:
    columns = dict(found)
    for name, place in found:
        if columns[name] != place and name not in ("time", "magnitude", "phase"):  # of which any will do
            both = f"{quoted(cells[place])} and {quoted(cells[columns[name]])}"
            raise InputError(f"the columns {both} could both be {name}. Rename or delete one.")
    return columns


def headed_table(
    path: Path, lines: list[str], names: Mapping[str, str], enough: Callable[[set[str]], bool]
) -> Table | None:
    """The table under the line that names most known columns, if they are `enough`. A title may name a few."""
    tables = []
    for number, line in enumerate(lines):
        for delimiter in DELIMITERS if len(line) < 10_000 and sum(map(str.isalpha, line)) > 1 else ():
            cells = split(line.lstrip("#% ") if delimiter == " " else line, delimiter)
            found = _matches(cells, names)
            if enough(set(dict(found))):
                tables.append((len(dict(found)), delimiter != " ", -number, delimiter, cells, found))
                break
    if not tables:
        return None
    _, _, number, delimiter, cells, found = max(tables)
    return Table(path, delimiter, 1 - number, cells, _unique(cells, found), headed=True)


def plain_table(path: Path, lines: list[str]) -> Table | None:
    """The table that starts at the first line of numbers."""
    for number, line in enumerate(lines):
        for delimiter in DELIMITERS:
            cells = split(line, delimiter)
            if len(cells) > 1 and sum(not _NUMERIC.fullmatch(clean(cell)) for cell in cells) <= (len(cells) > 3):
                above = [text for text in lines[:number] if text.strip() and not text.startswith(("#", "%"))]
                if above and len(heading := split(above[-1], delimiter)) == len(cells) and delimiter != " ":
                    raise UnknownHeaderError(delimiter.join(heading))
                return Table(path, delimiter, number, cells, {})
    return None


class UnknownHeaderError(Exception):
    """The numbers stand under headings that are not the expected ones, so their order cannot be assumed."""


def split(line: str, delimiter: str) -> list[str]:
    try:
        text = line.strip() if delimiter == " " else line
        return _trimmed(next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), []))
    except csv.Error:
        return []


def _trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end and not clean(row[end - 1]):
        end -= 1
    return row[:end]
