"""CSV recordings: a row for each sample, in any order, or a matrix of complex numbers.

The text is parsed once into a scratch file, so that memory does not grow with it and a bad line stops the run
before it starts.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from nearfix.array_files.variables import scratch_file
from nearfix.errors import InputError
from nearfix.recordings.contents import Contents, Hints
from nearfix.recordings.formats.csv.cells import Numbers
from nearfix.recordings.formats.csv.columns import COLUMNS, EXPECTED, names_samples
from nearfix.recordings.formats.csv.matrix import find_matrix, read_matrix
from nearfix.recordings.formats.csv.placing import place_rows
from nearfix.recordings.formats.csv.rows import Rows
from nearfix.recordings.formats.csv.table import Table, Text, UnknownHeaderError, headed_table, plain_table
from nearfix.recordings.layout import grid
from nearfix.site.model import Station
from nearfix.support.text import quoted


def read_csv(path: Path, stations: Sequence[Station], hints: Hints, resources: ExitStack) -> Contents:
    text = Text(path, hints.renaming)
    try:
        table = (
            headed_table(text, COLUMNS, names_samples)
            or find_matrix(text, stations)
            or _headless(plain_table(text, COLUMNS), stations, hints)
        )
    except UnknownHeaderError as header:
        raise InputError(f"the header is {quoted(str(header))}. {EXPECTED}") from None
    if "antenna" in table.columns and all(grid(station)[1] == 1 for station in stations):
        # Without a band, a column called tone or sc matters only if an antenna has several samples in one epoch.
        table = replace(table, columns={role: place for role, place in table.columns.items() if role != "subcarrier"})
    if all(station.looks == 1 for station in stations):
        table = replace(table, columns={role: place for role, place in table.columns.items() if role != "look"})
    numbers = Numbers(table.delimiter, hints.decimal, text.repairs)
    if not table.columns.keys() & {"station", "antenna", "subcarrier", "look"}:
        contents = read_matrix(table, numbers, stations, hints, scratch_file(resources))
    elif "station" not in table.columns and len(stations) > 1:
        raise InputError(f"it has no station column, but the site has {len(stations)} stations. {EXPECTED}")
    else:
        with ExitStack() as parsing:
            rows = Rows(table, numbers, stations, scratch_file(parsing))
            contents = place_rows(rows, stations, hints, scratch_file(resources))
    contents.notes += text.repairs.notes()
    return contents


def _headless(table: Table | None, stations: Sequence[Station], hints: Hints) -> Table:
    """Real numbers with no header: the usual columns, two parts, or what --axes says."""
    if table is None or (table.columns and not names_samples(set(table.columns))):
        raise InputError(f"found no table of samples. {EXPECTED}")
    if table.columns:
        return table
    width, band = len(table.first), max(grid(station)[1] for station in stations) > 1
    if hints.axes and "parts" in hints.axes:
        return replace(table, values=list(range(width)))
    looks = ["look"] * any(station.looks > 1 for station in stations)
    names = ["epoch", "station", "antenna", *["subcarrier"] * band, *looks, "re", "im"] if width > 2 else ["re", "im"]
    if width == len(names) - 1 and all(grid(station)[0] == 1 for station in stations):
        names = [name for name in names if name != "antenna"]
    if width != len(names):
        raise InputError(
            f"it has {width} columns of real numbers and no header. {EXPECTED} For a matrix with the real and "
            "imaginary parts apart, give their place, as in --axes epochs,stations,antennas,parts."
        )
    return table.named(names, COLUMNS)
