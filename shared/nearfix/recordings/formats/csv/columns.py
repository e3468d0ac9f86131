"""The columns that a table of samples may have, and reading them."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

import numpy as np

from nearfix.errors import InputError
from nearfix.recordings.formats.csv.cells import Numbers, clean
from nearfix.recordings.formats.csv.positions import COORDINATES, EPOCH
from nearfix.recordings.formats.csv.table import Table
from nearfix.recordings.truth import TIMES
from nearfix.recordings.variables import complex_from
from nearfix.support.text import quoted
from nearfix.types import ComplexArray, FloatArray

_NUMBER = "(id|index|idx|number|no|nr)?"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
KEYS = {
    "epoch": EPOCH,
    "time": "(t|times?|timestamps?|datetime)(s|sec|seconds|ms|us|µs|ns)?",
    "station": f"(station|basestation|bs)({_NUMBER}|name)",
    "antenna": f"(antenna|ant|element|output){_NUMBER}",
    "subcarrier": f"(subcarrier|sc|tone){_NUMBER}",
    **COORDINATES,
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
    "The columns must be epoch,station,antenna,re,im, with subcarrier if there is a band. In place of re and im may "
    "stand value, with cells such as 1+2i, or magnitude with phase_deg or phase_rad."
)
TIMES_IGNORED = "Ignoring the time column. Each cell must be seconds, or a date such as 2025-03-01T10:00:02.5."

Cells = Mapping[str, Sequence[str]]


def names_samples(names: set[str]) -> bool:
    parts = {"re", "im"} <= names or {"magnitude", "phase"} <= names
    return parts or {"antenna", "value"} <= names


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
    size, turn = (table.first[table.columns[name]].lower() for name in ("magnitude", "phase"))
    if not re.search("deg|°|rad", turn):
        raise InputError(
            f"the header is {quoted(table.delimiter.join(table.first))}, with no unit of phase. {EXPECTED}"
        )
    magnitude, phase = (numbers.reals(cells[name], lines, name) for name in ("magnitude", "phase"))
    with np.errstate(all="ignore"):
        magnitude = 10 ** (magnitude / 20) if "db" in size else magnitude
        return np.asarray(magnitude * np.exp(1j * (phase if "rad" in turn else np.radians(phase))))[:, None]


def time_name(table: Table) -> str:
    """The time column's heading as a variable would be named, with its unit: time_ms."""
    name = re.sub(r"[\W_]", "", table.first[table.columns["time"]].lower())
    return name if TIMES.fullmatch(name) else "time"


def time_values(numbers: Numbers, lines: Sequence[int], cells: Sequence[str]) -> FloatArray:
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
