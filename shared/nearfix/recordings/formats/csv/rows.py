"""A table's samples as binary records, with what must be known of all of them before any can be placed."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from nearfix.errors import InputError
from nearfix.recordings.formats.csv.cells import Numbers
from nearfix.recordings.formats.csv.columns import Cells, sample_values, time_values
from nearfix.recordings.formats.csv.positions import Truth, coordinates, note_positions
from nearfix.recordings.formats.csv.table import Table
from nearfix.recordings.layout import describe_stations, grid
from nearfix.site.model import Station
from nearfix.support.text import quoted

_ROW = np.dtype([(name, "i8") for name in ("line", "epoch", "station", "antenna", "subcarrier")] + [("value", "c16")])
_ROWS_AT_ONCE = 1 << 15


class Rows:
    """One record for each sample. Its station is a code for the spelling in the file."""

    def __init__(self, table: Table, numbers: Numbers, stations: Sequence[Station], scratch: IO[bytes]) -> None:
        self.table, self.numbers, self._stations, self._scratch = table, numbers, stations, scratch
        self.labels: dict[str, int] = {}
        """Each spelling in the station column, and its code."""
        self.first_lines: list[int] = []
        self.antennas: dict[int, set[int]] = defaultdict(set)
        self.subcarriers: dict[int, set[int]] = defaultdict(set)
        self.times: dict[int, dict[int, float]] = defaultdict(dict)
        """For each code its epochs, with their times or NaN. With no epoch column, an epoch is its time's bits."""
        self.truth: dict[int, Truth] = defaultdict(dict)
        for lines, columns in table.batches():
            values = sample_values(table, numbers, lines, columns)
            rows = self._spread(
                self._keys(lines, {name: columns[place] for name, place in table.columns.items()}), values
            )
            scratch.write(rows.tobytes())
            for code in np.unique(rows["station"]).tolist():
                own = rows[rows["station"] == code]
                self.antennas[code].update(np.unique(own["antenna"]).tolist())
                self.subcarriers[code].update(np.unique(own["subcarrier"]).tolist())
        if not self.times:
            raise InputError("it has a header but no rows.")

    def __iter__(self) -> Iterator[NDArray[Any]]:
        self._scratch.seek(0)
        while data := self._scratch.read(_ROWS_AT_ONCE * _ROW.itemsize):
            yield np.frombuffer(data, _ROW)

    def _keys(self, lines: tuple[int, ...], cells: Cells) -> NDArray[Any]:
        rows, numbers = np.zeros(len(lines), _ROW), self.numbers
        rows["line"] = lines
        for name in ("epoch", "antenna", "subcarrier"):
            if name in cells:
                rows[name] = numbers.wholes(cells[name], lines, name)
        times = time_values(numbers, lines, cells["time"]) if "time" in cells else np.full(len(lines), np.nan)
        if "time" in cells and "epoch" not in cells:
            for row in np.flatnonzero(~np.isfinite(times))[:1]:
                raise InputError(
                    f"on line {lines[row]}, time is {quoted(cells['time'][row])}, but it must be a number or a date "
                    "such as 2025-03-01T10:00:02.5. Or add an epoch column."
                )
            rows["epoch"] = (times + 0.0).view(np.int64)
        if "station" in cells:
            for label in dict.fromkeys(cells["station"]):
                if label not in self.labels:
                    self.labels[label] = len(self.labels)
                    self.first_lines.append(lines[cells["station"].index(label)])
            rows["station"] = list(map(self.labels.__getitem__, cells["station"]))
        places = coordinates(numbers, lines, cells) if "x" in cells and "y" in cells else None
        for code in np.unique(rows["station"]).tolist():
            own = np.flatnonzero(rows["station"] == code)
            epochs, firsts = np.unique(rows["epoch"][own], return_index=True)
            for epoch, time in zip(epochs.tolist(), times[own[firsts]].tolist(), strict=True):
                self.times[code].setdefault(epoch, time)
            if places is not None:
                note_positions(self.truth[code], places[own], rows["epoch"][own], rows["line"][own])
        return rows

    def _spread(self, keys: NDArray[Any], values: NDArray[np.complex128]) -> NDArray[Any]:
        """A record for each sample of a row, which runs along the axes that have no column."""
        width, columns = values.shape[1], self.table.columns
        rows, along = np.repeat(keys, width), np.tile(np.arange(width), len(keys))
        rows["value"] = values.ravel()
        if "antenna" in columns:
            rows["subcarrier"] += along
        elif "subcarrier" in columns:
            rows["antenna"] = along
        else:
            bands = {grid(station)[1] for station in self._stations}
            if len(bands) > 1 or width % max(bands):
                raise InputError(
                    f"a row has {width} samples, but the site has {describe_stations(self._stations)}. "
                    "Give each antenna its own row, with an antenna column."
                )
            rows["antenna"], rows["subcarrier"] = np.divmod(along, max(bands))
        if width > 1 and {"antenna", "subcarrier"} <= columns.keys():
            raise InputError(f"it has {width} columns of samples for one antenna and subcarrier. Keep one.")
        filled = np.logical_or.accumulate(~np.isnan(values[:, ::-1]), axis=1)[:, ::-1]
        filled[:, 0] = True
        return rows[filled.ravel()]  # a smaller station's row ends early
