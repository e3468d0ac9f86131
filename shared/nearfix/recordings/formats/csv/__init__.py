"""CSV recordings: a row for each sample, in any order, or a matrix of complex numbers.

The text is parsed once into a scratch file, so that memory does not grow with it and a bad line stops the run
before it starts.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from nearfix.errors import InputError
from nearfix.recordings.formats.csv.cells import Numbers
from nearfix.recordings.formats.csv.columns import COLUMNS, EXPECTED, names_samples
from nearfix.recordings.formats.csv.matrix import find_matrix, read_matrix
from nearfix.recordings.formats.csv.placing import place_rows
from nearfix.recordings.formats.csv.rows import Rows
from nearfix.recordings.formats.csv.table import Table, UnknownHeaderError, headed_table, plain_table, preamble
from nearfix.recordings.layout import grid
from nearfix.recordings.recording import Contents, Hints
from nearfix.recordings.variables import scratch_file
from nearfix.site.model import Station
from nearfix.support.text import quoted


def read_csv(path: Path, stations: Sequence[Station], hints: Hints, resources: ExitStack) -> Contents:
    lines = preamble(path)
    try:
        table = (
            headed_table(path, lines, COLUMNS, names_samples)
            or find_matrix(path, lines, stations)
            or _headless(plain_table(path, lines), stations, hints)
        )
    except UnknownHeaderError as header:
        raise InputError(f"the header is {quoted(str(header))}. {EXPECTED}") from None
    numbers = Numbers(table.delimiter, hints.decimal)
    if not table.columns.keys() & {"station", "antenna", "subcarrier"}:
        return read_matrix(table, numbers, stations, hints, scratch_file(resources))
    if "station" not in table.columns and len(stations) > 1:
        raise InputError(f"it has no station column, but the site has {len(stations)} stations. {EXPECTED}")
    with ExitStack() as parsing:
        return place_rows(
            Rows(table, numbers, stations, scratch_file(parsing)), stations, hints, scratch_file(resources)
        )


def _headless(table: Table | None, stations: Sequence[Station], hints: Hints) -> Table:
    """Real numbers with no header: the usual columns, two parts, or what --axes says."""
    if table is None:
        raise InputError(f"found no table of samples. {EXPECTED}")
    width, band = len(table.first), max(grid(station)[1] for station in stations) > 1
    if hints.axes and "parts" in hints.axes:
        return replace(table, values=list(range(width)))
    names = ["epoch", "station", "antenna", *["subcarrier"] * band, "re", "im"] if width > 2 else ["re", "im"]
    if width != len(names):
        raise InputError(
            f"it has {width} columns of real numbers and no header. {EXPECTED} For a matrix with the real and "
            "imaginary parts apart, give their place, as in --axes epochs,stations,antennas,parts."
        )
    return replace(table, first=names, columns={name: place for place, name in enumerate(names)})
