"""Tables with many samples in a row, as MATLAB, NumPy, pandas and R write a matrix."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from nearfix.array_files.variables import Variable, read_slice
from nearfix.errors import InputError
from nearfix.recordings.contents import Contents, Hints
from nearfix.recordings.doubts import doubt_epochs
from nearfix.recordings.formats.csv.cells import Numbers, is_absent, is_complex
from nearfix.recordings.formats.csv.columns import KEYS, SideColumns, sample_values
from nearfix.recordings.formats.csv.repairs import COMMENT, clean
from nearfix.recordings.formats.csv.table import DELIMITERS, Table, Text, UnknownHeaderError, known_columns, split
from nearfix.recordings.layout import choose_layout, grid, layouts, serial_shape, usual_axes
from nearfix.recordings.naming import is_series, natural, numbers_in, owner, template
from nearfix.recordings.renaming import REMAINDER
from nearfix.site.model import Station

_INDEX = re.compile(r"|unnamed: 0|index|row(\.?names)?|\.\.\.1", re.IGNORECASE)
_PART = re.compile(r"(?<![a-z])(?:(re|real|i)|(im|imag|q))(?![a-z])", re.IGNORECASE)


def find_matrix(text: Text, stations: Sequence[Station]) -> Table | None:
    """The table that starts at the first line of complex numbers, or under headings such as re0, im0, re1."""
    for number, line in enumerate(text.lines):
        splits = [(delimiter, split(line, delimiter)) for delimiter in DELIMITERS] if re.search(r"[ijIJ]", line) else []
        for delimiter, cells in sorted(splits, key=lambda found: len(found[1]) == 1):
            if table := _paired(text, delimiter, number, split(line.lstrip("#% "), delimiter)):
                return table
            found = sum(map(is_complex, cells))
            if (
                found
                and found >= min(sum(not is_absent(cell) for cell in cells) / 2, 8, len(cells) - 4)
                and not COMMENT.match(line)
            ):
                return _table(text, number, delimiter, stations)
    return None


def _paired(text: Text, delimiter: str, number: int, heading: list[str]) -> Table | None:
    parts: tuple[dict[str, int], dict[str, int]] = ({}, {})
    for place, cell in enumerate(heading):
        if (match := _PART.search(cell)) and numbers_in(cell):
            parts[match[1] is None][_PART.sub("", clean(cell))] = place
    if len(parts[0]) < 2 or parts[0].keys() != parts[1].keys():
        return None
    names = list(parts[0])
    values = [part[names[index]] for index in _by_number(names) for part in parts]
    return Table(
        text, delimiter, number + 1, heading, known_columns(text, heading, KEYS), values, paired=True, headed=True
    )


def _table(text: Text, number: int, delimiter: str, stations: Sequence[Station]) -> Table:
    """The first row of samples is on line `number`."""
    lines = text.lines
    rows = [split(line, delimiter) for line in lines[number : number + 20] if not COMMENT.match(line)]
    width = max(map(len, rows))
    held = [any(place < len(row) and is_complex(row[place]) for row in rows) for place in range(width)]
    above = ((index + 1, split(lines[index].lstrip("#% "), delimiter)) for index in reversed(range(number)))
    headings = ((start, cells) for start, cells in above if len(cells) >= max(width - 1, 2) and not _is_units(cells))
    start, heading = next(headings, (number, None))
    if heading is None:
        return _unheaded(Table(text, delimiter, number, [""] * width, {}), rows, held.index(True), stations)
    heading = [""] * (width - len(heading)) + heading  # R leaves out the heading of its row names
    held += [False] * (len(heading) - width)
    columns = known_columns(text, heading, KEYS)
    columns = {name: place for name, place in columns.items() if not held[place]}
    if _INDEX.fullmatch(clean(heading[0])) and not held[0] and "station" not in columns:
        columns |= {"station": 0} if _names_station(rows[0][0], stations) else {}
    kinds = {template(clean(cell)) for cell, has in zip(heading, held, strict=True) if has}
    values = [place for place, cell in enumerate(heading) if held[place] or (place and template(clean(cell)) in kinds)]
    values += [0] * (not held[0] and is_absent(rows[0][0]) and template(clean(heading[0])) in kinds)
    values = [place for place in sorted(values) if text.heading(heading[place]) or not clean(heading[place])]
    strangers = {place for place, cell in enumerate(heading) if not _INDEX.fullmatch(text.heading(cell))}
    if len(values) == 1 and strangers - {*values, *columns.values()}:
        raise UnknownHeaderError(delimiter.join(heading))
    names = [clean(heading[place]) for place in values]
    owners = [owner(name, stations) for name in names]
    order = _by_number(names)
    if None not in owners and "station" not in columns:  # headings such as bs2_17
        order = sorted(range(len(names)), key=lambda index: (owners[index], natural(names[index])))
    return Table(text, delimiter, start, heading, columns, [values[index] for index in order], headed=True)


def _is_units(cells: list[str]) -> bool:
    """A row of units under the header says the same in most columns."""
    return len(cells) > 3 and Counter(cells).most_common(1)[0][1] > len(cells) / 2


def _unheaded(table: Table, rows: list[list[str]], leading: int, stations: Sequence[Station]) -> Table:
    """Columns of whole numbers before the samples are the usual keys, or a row index."""
    width = len(table.first)
    keyed = leading and width - leading in _row_lengths(stations) and not any(map(is_absent, rows[0][:leading]))
    names: list[str] = []
    if leading == 1 and _names_station(rows[0][0], stations):
        names = ["station"]
    elif keyed and (leading > 2 or width not in _row_lengths(stations)):
        names = ["epoch", "station", "antenna", "subcarrier"][:leading] if leading > 1 else ["index"]
    columns = {name: place for place, name in enumerate(names) if name != "index"}
    return Table(
        table.text,
        table.delimiter,
        table.start,
        names + table.first[len(names) :],
        columns,
        list(range(len(names), width)),
    )


def _names_station(cell: str, stations: Sequence[Station]) -> bool:
    return not clean(cell).isdigit() and clean(cell).casefold() in {station.id.casefold() for station in stations}


def _by_number(names: list[str]) -> list[int]:
    """Columns ch0, ch1, ch10, ch2 go by their numbers."""
    places = range(len(names))
    return sorted(places, key=lambda place: natural(names[place])) if is_series(names) else list(places)


def _row_lengths(stations: Sequence[Station]) -> set[int]:
    """Of rows that hold a sample, an antenna, a station or an epoch."""
    antennas, subcarriers = zip(*map(grid, stations), strict=True)
    sizes = [math.prod(station.snapshot_shape) for station in stations]
    each = max(subcarriers) * max(station.looks for station in stations)
    return {1, max(subcarriers), each, max(antennas) * each, sum(sizes)}


def read_matrix(
    table: Table, numbers: Numbers, stations: Sequence[Station], hints: Hints, scratch: IO[bytes]
) -> Contents:
    parts = bool(hints.axes and "parts" in hints.axes)
    count, width, side, records = 0, 1, SideColumns(table, numbers), []
    described = sorted(table.columns.keys() & KEYS.keys())
    for lines, columns in table.batches():
        values = sample_values(table, numbers, lines, columns)
        scratch.write((values.real if parts else values).tobytes())
        count, width = count + len(lines), values.shape[1]
        if described:
            records.append(side.read(lines, columns))
    if not count:
        raise InputError("it has a header but no rows.")

    def shaped(*shape: int) -> Variable:
        dtype = np.dtype(np.float64 if parts else np.complex128)
        return Variable("", shape, not parts, partial(read_slice, (scratch, 0), dtype, shape))

    variable, axes, notes = shaped(count, width), hints.axes, list[str]()
    if width == 1 and len(stations) == 1 and not axes and count != math.prod(stations[0].snapshot_shape):
        axes = usual_axes(stations)
    if not layouts(variable, stations, axes) and (axes or width in _row_lengths(stations)):
        axes = axes or usual_axes(stations)
        try:
            variable = shaped(
                *serial_shape(count * width, stations, axes, cut_short=hints.renaming.ignores_remainder())
            )
        except InputError as error:
            raise InputError(f"the table is {count} x {width}, and {error} {REMAINDER}") from None
        if not hints.axes:
            notes.append(
                f"Reading the {count} x {width} table row by row as {' x '.join(axes)}. If it is not, give --axes."
            )
    layout = choose_layout(variable, stations, axes, notes)
    contents = Contents.of(layout, notes)
    contents.doubt = None if axes else doubt_epochs(layout, [], notes)
    contents.names = table.unread()
    if described:
        _describe(contents, side, np.concatenate(records), described, layout.axes[0])
    contents.names = [name for name in contents.names if not _INDEX.fullmatch(name)]
    return contents


def _describe(contents: Contents, side: SideColumns, records: NDArray[Any], roles: list[str], first_axis: str) -> None:
    """The columns beside the samples, which must say one thing for all the rows of an epoch."""
    by_rows = (first_axis == "epochs" or contents.count == 1) and len(records) % contents.count == 0
    by_epoch = records.reshape(contents.count, -1) if by_rows else None
    if by_epoch is None or (by_epoch["epoch"] != by_epoch["epoch"][:, :1]).any():
        if {"epoch", "frame", "time"} & set(roles):
            raise InputError(
                f"its epochs or times do not go with {contents.count} whole epochs. Name the station column and, where "
                "a row is one antenna's, the antenna column with --rename, or leave the others out with --ignore."
            )
        contents.names += roles
        return
    firsts = by_epoch[:, :1]
    varying = [role for role in ("user", "carrier") if (np.abs(by_epoch[role] - firsts[role]) > 0).any()]
    side.describe(contents, firsts[:, 0], varying)
