"""The columns that a table of samples may have, and reading them."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nearfix.array_files.variables import Variable, complex_from
from nearfix.errors import InputError
from nearfix.recordings.contents import Contents
from nearfix.recordings.formats.csv.cells import Numbers
from nearfix.recordings.formats.csv.repairs import clean
from nearfix.recordings.formats.csv.table import Table
from nearfix.recordings.meanings import NUMBER, PATTERNS
from nearfix.recordings.side_data import describe
from nearfix.support.text import quoted
from nearfix.types import ComplexArray, FloatArray

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
SIDE_COLUMNS = {role: pattern for role, pattern in PATTERNS.items() if role != "positions"}
KEYS = {
    **SIDE_COLUMNS,
    "station": f"(station|basestation|bs)({NUMBER}|name)?",
    "antenna": f"(antenna|ant|element|output){NUMBER}?",
    "subcarrier": f"(subcarrier|sc|tone){NUMBER}?",
    "look": f"look{NUMBER}?",
}
COLUMNS = {
    **KEYS,
    "re": "(samples?|value)?(re|real|realpart)|i",
    "im": "(samples?|value)?(im|imag|imaginary|imagpart|imaginarypart)|q",
    "value": "value|samples?|iq|complex",
    "magnitude": "(mag|magnitude|amp|amplitude|abs)(db)?",
    "phase": "(phase|angle|arg)(deg|degrees|rad|radians)?",
}
EXPECTED = (
    "The columns must be epoch,station,antenna,re,im, with subcarrier if there is a band, and look if there are "
    "several. In place of re and im may stand value, with cells such as 1+2i, or magnitude with phase_deg or "
    "phase_rad. Say which is which by its heading or, without a header, by its number: "
    "--rename rx=station, --rename 1=epoch."
)
TIMES_IGNORED = "Ignoring the time column. Each cell must be seconds, or a date such as 2025-03-01T10:00:02.5."
SIDE = np.dtype(
    [(name, "i8") for name in ("station", "user", "epoch")]
    + [(name, "f8") for name in ("time", "fraction", "carrier", "x", "y", "z")]
)
"""What a row says beside its samples. The station and the user are codes, and the rest is in the table's units."""


class SideColumns:
    """Reads the columns that describe the snapshots, and hands them over as named arrays."""

    def __init__(self, table: Table, numbers: Numbers) -> None:
        self._table, self._numbers = table, numbers
        self.numbered = next((role for role in ("epoch", "frame") if role in table.columns), None)
        """The role of the column that numbers the epochs."""
        self.users: dict[str, int] = {}
        """Each name in the user column, and its code."""

    def read(self, lines: Sequence[int], columns: Sequence[Sequence[str]]) -> NDArray[Any]:
        cells = {role: columns[place] for role, place in self._table.columns.items()}
        self._numbers.learn(*(cells[role] for role in ("x", "y") if role in cells))
        side = np.zeros(len(lines), SIDE)
        if self.numbered:
            side["epoch"] = self._numbers.wholes(cells[self.numbered], lines, self.numbered)
        if "user" in cells:
            codes = {cell: self._user_code(cell) for cell in dict.fromkeys(cells["user"])}
            side["user"] = list(map(codes.__getitem__, cells["user"]))
        for role in ("time", "fraction", "carrier"):
            if role in cells:
                side[role] = _numbers_or_dates(self._numbers, lines, cells[role])
        for axis in "xyz" if "x" in cells and "y" in cells else "":
            if axis in cells:
                side[axis] = self._numbers.reals(cells[axis], lines, axis)
        return side

    def _user_code(self, cell: str) -> int:
        name = unicodedata.normalize("NFC", clean(cell))
        return self.users.setdefault(self._table.text.renaming.label(name), len(self.users))

    def variables(self, side: NDArray[Any], without: Collection[str] = ()) -> list[Variable]:
        """The columns of these records, under their headings."""
        values = {role: side[role] for role in ("time", "fraction", "carrier", *"xyz")}
        values |= {self.numbered: side["epoch"]} if self.numbered else {}
        values |= {"user": np.array(list(self.users))[side["user"]]} if any(self.users) else {}
        found = {
            self._table.heading(role): values[role] for role in values if role in self._table.columns.keys() - without
        }
        return [
            replace(Variable.of(name.replace(".", "_"), own), is_column=True, sources=(name,))
            for name, own in found.items()
        ]

    def describe(self, contents: Contents, side: NDArray[Any], without: Collection[str] = ()) -> Contents:
        """Enter a record for each epoch in `contents`."""
        describe(contents, self.variables(side, without))
        if contents.frames is not None:  # in a table they are what tells the epochs apart
            contents.epochs, contents.frames = contents.frames, None
        if "time" in self._table.columns and not np.isfinite(side["time"]).all():
            contents.notes.append(TIMES_IGNORED)
        spellings: dict[str, str] = {}
        for name in self.users if "user" not in without else ():
            if (other := spellings.setdefault(name.casefold().strip(".,;"), name)) != name:
                both = f"{quoted(other)} and {quoted(name)}"
                contents.notes.append(f"{both} are read as two users. If they are one, give --rename {name}={other}.")
        described = self._table.columns.keys() & {*SIDE_COLUMNS, "fraction"}
        contents.names = [*self._table.unread(), *sorted(map(self._table.heading, described))]
        return contents


def names_samples(names: set[str]) -> bool:
    parts = {"re", "im"} <= names or {"magnitude", "phase"} <= names
    return parts or {"antenna", "value"} <= names or {"station", "subcarrier", "value"} <= names


def sample_values(
    table: Table, numbers: Numbers, lines: Sequence[int], columns: Sequence[Sequence[str]]
) -> ComplexArray:
    """The samples in a batch, shape (rows, samples in a row)."""
    cells = {name: columns[place] for name, place in table.columns.items()}
    numbers.learn(*(cells[name] for name in ("re", "im", "value", "magnitude", "phase", "x", "y") if name in cells))
    if table.values:
        flat = [cell for place in table.values for cell in columns[place]]
        numbers.learn(flat)
        values = numbers.complexes(flat, tuple(lines) * len(table.values), "a sample").reshape(-1, len(lines)).T
        return complex_from(values[:, ::2].real, values[:, 1::2].real) if table.paired else values
    if "re" in cells and "im" in cells:
        return complex_from(*(numbers.reals(cells[name], lines, name) for name in ("re", "im")))[:, None]
    if "value" in cells:
        return numbers.complexes(cells["value"], lines, "value")[:, None]
    size, turn = (table.heading(name).lower() for name in ("magnitude", "phase"))
    if not re.search("deg|°|rad", turn):
        raise InputError(
            f"the header is {quoted(table.delimiter.join(table.first))}, with no unit of phase. "
            f"Give --rename {table.heading('phase')}=phase_deg, or =phase_rad."
        )
    magnitude, phase = (numbers.reals(cells[name], lines, name) for name in ("magnitude", "phase"))
    with np.errstate(all="ignore"):
        magnitude = 10 ** (magnitude / 20) if "db" in size else magnitude
        return np.asarray(magnitude * np.exp(1j * (phase if "rad" in turn else np.radians(phase))))[:, None]


def _numbers_or_dates(numbers: Numbers, lines: Sequence[int], cells: Sequence[str]) -> FloatArray:
    """Numbers as they stand, and dates as seconds since 1970. NaN for a cell that is neither."""
    known = {}
    for cell in set(cells):
        try:
            known[cell] = _date(clean(cell)) if ":" in cell else float(numbers.reals([cell], lines[:1], "time")[0])
        except ValueError:
            known[cell] = np.nan
    return np.array([known[cell] for cell in cells])


def _date(text: str) -> float:
    """ISO 8601, a time of day, or a date whose day and month cannot be confused."""
    if named := re.match(r"(\d\d?)[ -]([a-z]{3})[a-z]*[ -](\d{4})", text.lower()):
        text = f"{named[3]}-{_MONTHS.index(named[2]) + 1:02}-{named[1]:0>2}{text[named.end() :]}"
    text = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", text))
    moment = datetime.fromisoformat(f"1970-01-01T{text}" if text[2:3] == ":" else text.upper())
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
