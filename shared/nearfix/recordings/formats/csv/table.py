"""Delimited text: finding the header and the delimiter, and reading the rows in batches."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import TextIO

from nearfix.errors import InputError
from nearfix.recordings.formats.csv.repairs import COMMENT, Repairs, clean, is_units, trimmed
from nearfix.recordings.meanings import PER_SECOND, bare, stated_unit
from nearfix.recordings.renaming import Renaming
from nearfix.support.text import open_text, quoted

DELIMITERS = ("\t", ";", ",", "|", " ")
_PREAMBLE = 200
"""Lines searched for the header."""
_BATCH_CELLS = 40_000
_NUMERIC = re.compile(r"\(?[+-]?(\d|[.,]\d|nan|inf)[\d.,eEijnaf+\- )]*", re.IGNORECASE)
_INDISPENSABLE = ("station", "antenna", "subcarrier", "re", "im", "value", "epoch", "frame")
"""Roles for which a choice between two columns would be a guess about the samples."""

Batch = tuple[tuple[int, ...], list[tuple[str, ...]]]
"""The rows' line numbers, and their cells column by column."""


class Text:
    """A text file, with the lines that are searched for the start of its table."""

    def __init__(self, path: Path, renaming: Renaming, prefix: str = "") -> None:
        self.path, self.renaming, self._prefix = path, renaming, prefix
        self.repairs = Repairs()
        self.lines: list[str] = []
        size = 0
        with open_text(path) as file:
            while len(self.lines) < _PREAMBLE and (size < 1 << 20 or len(self.lines) < 4):
                if not (line := file.readline(1 << 26)):
                    break
                self.lines.append(line.lstrip("\ufeff"))
                size += len(line)

    def heading(self, cell: str) -> str:
        """A header's cell as the user renames it, or nothing if it is to be ignored."""
        return self.renaming.column(clean(cell).lstrip("#% "), self._prefix) or ""


@dataclass(frozen=True)
class Table:
    text: Text
    delimiter: str
    start: int
    """The number of lines before the first row."""
    first: list[str]
    """The header's cells; or, if there is none, the columns' names or the first row's cells."""
    columns: dict[str, int]
    """Where the column of each role is. Empty if there is no header."""
    values: list[int] = field(default_factory=list)
    """In a matrix, the columns of samples in their order."""
    paired: bool = False
    """Whether those are a real and an imaginary part in turn."""
    headed: bool = False

    def heading(self, role: str) -> str:
        """With the unit from the row of units, if the table has one: "x (mm)"."""
        place = self.columns[role]
        below = split("".join(self.text.lines[self.start : self.start + 1]).lstrip("#%"), self.delimiter)
        unit = clean(below[place]).strip("()[]") if self.headed and place < len(below) and is_units(below) else ""
        name = self.text.heading(self.first[place])
        return f"{name} ({unit})" if unit.replace("°", "deg").isalpha() else name

    def unread(self) -> list[str]:
        """The headings of the columns that have no role."""
        taken = {*self.columns.values(), *self.values}
        names = [self.text.heading(cell) for place, cell in enumerate(self.first) if place not in taken and self.headed]
        return [name for name in names if name]

    def named(self, names: list[str], patterns: Mapping[str, str]) -> "Table":
        """A table without a header, under these names."""
        return replace(self, first=names, columns=known_columns(self.text, names, patterns))

    def batches(self) -> Iterator[Batch]:
        """The rows, without empty ones, comments, a row of units and repeats of the header."""
        width = len(self.first)
        self.text.repairs.pass_over_title(self.text.lines[: self.start - self.headed])
        with open_text(self.text.path) as file:
            rows = self._rows(file, width)
            while batch := list(islice(rows, _BATCH_CELLS // width + 1)):
                lines, cells = zip(*batch, strict=True)
                yield lines, list(zip(*cells, strict=True))

    def _rows(self, file: TextIO, width: int) -> Iterator[tuple[int, list[str]]]:
        lines: Iterator[str] = islice(file, self.start, None)
        if ignored := self.text.renaming.ignored_lines():
            lines = ("" if number in ignored else line for number, line in enumerate(lines, self.start + 1))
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
                f"line {self.start + reader.line_num} is not CSV ({error}). Look for an open quote above it, and "
                "leave that line out with --ignore line:NUMBER."
            ) from None

    def _tidied(self, row: list[str], line: int) -> list[str] | None:
        cells, width, repairs = trimmed(row), len(self.first), self.text.repairs
        if not cells or (self.headed and repairs.is_header_again(cells, self.first, line)):
            return None
        if COMMENT.match(row[0]) or (line == self.start + 1 and self.headed and is_units(row)):
            return None
        needed = max([*self.columns.values(), *self.values], default=width - 1) + 1
        if len(cells) > width or (len(row) < needed and len(cells) < 3):
            commas = " Numbers with decimal commas need quotes, or semicolons between them."
            raise InputError(
                f"line {line}, {quoted(self.delimiter.join(row))}, has {len(cells)} of the table's {width} columns."
                f"{commas if len(cells) > width and self.delimiter == ',' else ''} {leave_out(line)}"
            )
        return repairs.filled(row, width, line)


def leave_out(line: int) -> str:
    return f"To leave the line out, give --ignore line:{line}."


def known_columns(text: Text, cells: list[str], patterns: Mapping[str, str]) -> dict[str, int]:
    """The place of each role's column. Of several for one role, the plainest heading is taken, or else the last."""
    headings, columns = list(map(text.heading, cells)), {}
    for role, places in _matches(headings, patterns).items():
        words = {place: bare(headings[place]) for place in places}
        plainest = [place for place in places if words[place] == role] or places
        if len(plainest) > 1 and role in _INDISPENSABLE:
            both = " and ".join(quoted(cells[place]) for place in plainest[:2])
            raise InputError(f"the columns {both} could both be {role}. Leave one out with --ignore NAME.")
        columns[role] = plainest[-1]
        if role == "time":  # seconds and their fractions take two columns
            places = [place for place in places if words[place] != "t"] or places
            finer = [p for p in places if PER_SECOND.get(stated_unit(headings[p], role), 1) > 1 or "frac" in words[p]]
            coarser = [place for place in places if place not in finer]
            columns |= {"time": coarser[-1], "fraction": finer[-1]} if finer and coarser else {"time": places[-1]}
    return columns


def _matches(headings: list[str], patterns: Mapping[str, str]) -> dict[str, list[int]]:
    words = [(place, word) for place, word in enumerate(map(bare, headings)) if word.isalpha()]
    found = {
        role: [place for place, word in words if re.fullmatch(pattern, word)] for role, pattern in patterns.items()
    }
    return {role: places for role, places in found.items() if places}


def headed_table(text: Text, patterns: Mapping[str, str], enough: Callable[[set[str]], bool]) -> Table | None:
    """The table under the line that names most known columns, if they are `enough`. A title may name a few."""
    tables = []
    for number, line in enumerate(text.lines):
        for delimiter in DELIMITERS if len(line) < 10_000 and sum(map(str.isalpha, line)) > 1 else ():
            cells = split(line.lstrip("#% ") if delimiter == " " else line, delimiter)
            roles = set(_matches(list(map(text.heading, cells)), patterns))
            if enough(roles):
                tables.append((len(roles), delimiter != " ", -number, delimiter, cells))
                break
    if not tables:
        return None
    _, _, number, delimiter, cells = max(tables)
    return Table(text, delimiter, 1 - number, cells, known_columns(text, cells, patterns), headed=True)


def plain_table(text: Text, patterns: Mapping[str, str]) -> Table | None:
    """The table that starts at the first line of numbers. The user may name its columns by their numbers."""
    for number, line in enumerate(text.lines):
        for delimiter in DELIMITERS:
            cells = split(line, delimiter)
            if len(cells) > 1 and sum(not _NUMERIC.fullmatch(clean(cell)) for cell in cells) <= (len(cells) > 3):
                table = Table(text, delimiter, number, cells, {})
                if (numbered := table.named([str(place + 1) for place in range(len(cells))], patterns)).columns:
                    return numbered
                above = [other for other in text.lines[:number] if other.strip() and not other.startswith(("#", "%"))]
                if above and len(heading := split(above[-1], delimiter)) == len(cells) and delimiter != " ":
                    raise UnknownHeaderError(delimiter.join(heading))
                return table
    return None


class UnknownHeaderError(Exception):
    """The numbers stand under headings that are not the expected ones, so their order cannot be assumed."""


def split(line: str, delimiter: str) -> list[str]:
    try:
        text = line.strip() if delimiter == " " else line
        return trimmed(next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), []))
    except csv.Error:
        return []
