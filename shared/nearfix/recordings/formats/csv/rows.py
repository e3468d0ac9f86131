"""A table's samples as binary records, with what must be known of all of them before any can be placed."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from nearfix.errors import InputError
from nearfix.recordings.formats.csv.cells import Numbers
from nearfix.recordings.formats.csv.columns import SIDE, SideColumns, sample_values
from nearfix.recordings.formats.csv.table import Table, leave_out
from nearfix.recordings.layout import describe_stations, grid
from nearfix.recordings.merging import are_transmitters
from nearfix.site.model import Station
from nearfix.support.text import quoted

_ROW = np.dtype(
    [(name, "i8") for name in ("line", "snapshot", "antenna", "subcarrier", "look")]
    + [("carrier", "f8"), ("value", "c16")]
)
_ROWS_AT_ONCE = 1 << 15
_CONSTANT = ("carrier", "x", "y")
"""Columns that describe a snapshot only if all its rows agree. Otherwise they are a subcarrier's or an antenna's."""


class Rows:
    """One record for each sample. Its snapshot is a place in `snapshots`."""

    def __init__(self, table: Table, numbers: Numbers, stations: Sequence[Station], scratch: IO[bytes]) -> None:
        self.table, self.numbers, self._stations, self._scratch = table, numbers, stations, scratch
        self.side = SideColumns(table, numbers)
        self.key = ["epoch"] if self.side.numbered else ["time", "fraction"]
        """The fields that tell one user's epochs apart."""
        self.labels: dict[str, int] = {}
        """Each spelling in the station column, and the code that stands for it."""
        self.first_lines: list[int] = []
        self.antennas: dict[int, set[int]] = defaultdict(set)
        self.subcarriers: dict[int, set[int]] = defaultdict(set)
        self.looks: dict[int, set[int]] = defaultdict(set)
        self.snapshots: NDArray[Any] = np.zeros(0, SIDE)
        """What the other columns say about each snapshot."""
        self.varying: set[str] = set()
        """The roles of the columns that do not describe whole snapshots."""
        self._places: dict[bytes, int] = {}
        self._heard: set[tuple[int, int, int]] = set()
        for lines, columns in table.batches():
            self._add(lines, columns)
        if not self._places:
            raise InputError("it has a header but no rows.")
        self.snapshots = self.snapshots[: len(self._places)]
        by_station, by_antenna = defaultdict(list), defaultdict(list)
        for station, antenna, user in self._heard:
            by_station[station].append(user)
            by_antenna[station, antenna].append(user)
        if self._heard and not (are_transmitters(by_station.values()) and are_transmitters(by_antenna.values())):
            self.varying.add("user")
            self.snapshots["user"] = 0

    def __iter__(self) -> Iterator[NDArray[Any]]:
        self._scratch.seek(0)
        while data := self._scratch.read(_ROWS_AT_ONCE * _ROW.itemsize):
            yield np.frombuffer(data, _ROW)

    def _add(self, lines: tuple[int, ...], columns: list[tuple[str, ...]]) -> None:
        cells = {role: columns[place] for role, place in self.table.columns.items()}
        values, side = sample_values(self.table, self.numbers, lines, columns), self.side.read(lines, columns)
        if "time" in cells and not self.side.numbered:
            for row in np.flatnonzero(~np.isfinite(side["time"]))[:1]:
                raise InputError(
                    f"on line {lines[row]}, time is {quoted(cells['time'][row])}, but it must be a number or a date "
                    f"such as 2025-03-01T10:00:02.5. {leave_out(lines[row])} If another column tells the epochs "
                    "apart, give --rename NAME=epoch."
                )
        if "station" in cells:
            for label in dict.fromkeys(cells["station"]):
                if label not in self.labels:
                    self.labels[label] = len(self.labels)
                    self.first_lines.append(lines[cells["station"].index(label)])
            side["station"] = list(map(self.labels.__getitem__, cells["station"]))
        rows = np.zeros(len(lines), _ROW)
        rows["line"], rows["snapshot"] = lines, self._enter(side)
        rows["carrier"] = side["carrier"]
        for role in ("antenna", "subcarrier", "look"):
            if role in cells:
                rows[role] = self.numbers.wholes(cells[role], lines, role)
        if "user" in cells:
            self._heard.update(
                zip(side["station"].tolist(), rows["antenna"].tolist(), side["user"].tolist(), strict=True)
            )
        rows = self._spread(rows, values)
        self._scratch.write(rows.tobytes())
        codes = self.snapshots["station"][rows["snapshot"]]
        for code in np.unique(codes).tolist():
            self.antennas[code].update(np.unique(rows["antenna"][codes == code]).tolist())
            self.subcarriers[code].update(np.unique(rows["subcarrier"][codes == code]).tolist())
            self.looks[code].update(np.unique(rows["look"][codes == code]).tolist())

    def _enter(self, side: NDArray[Any]) -> NDArray[np.int64]:
        """Each row's snapshot, which keeps the first value that each column gives it."""
        keys = np.stack([(side[name] + 0).view(np.int64) for name in ("station", "user", *self.key)], axis=1)
        starts = np.flatnonzero(np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)])
        known = len(self._places)
        runs = [self._places.setdefault(keys[start].tobytes(), len(self._places)) for start in starts]
        places = np.repeat(runs, np.diff(starts, append=len(keys)))
        if len(self._places) > len(self.snapshots):
            self.snapshots = np.resize(self.snapshots, 2 * len(self._places))
        fresh = np.flatnonzero(places >= known)[::-1]
        self.snapshots[places[fresh]] = side[fresh]
        for role in self.table.columns.keys() & {"time", "fraction", "z", *_CONSTANT}:
            kept, given = self.snapshots[role], np.flatnonzero(~np.isnan(side[role]))
            lacking = given[np.isnan(kept[places[given]])]
            kept[places[lacking]] = side[role][lacking]
            if role in _CONSTANT and (kept[places[given]] != side[role][given]).any():
                self.varying.add(role)
        return places

    def _spread(self, keys: NDArray[Any], values: NDArray[np.complex128]) -> NDArray[Any]:
        """A record for each sample of a row, which runs along the axes that have no column."""
        width, columns = values.shape[1], self.table.columns
        rows, along = np.repeat(keys, width), np.tile(np.arange(width), len(keys))
        rows["value"] = values.ravel()
        if "look" not in columns and (looks := max(station.looks for station in self._stations)) > 1:
            if width % looks or any(station.looks != looks for station in self._stations):
                raise InputError(
                    f"it has no look column, but the site has {describe_stations(self._stations)}. "
                    "Correct the site file, or name the column with --rename NAME=look."
                )
            along, rows["look"] = np.divmod(along, looks)
            width //= looks
        if "antenna" in columns:
            rows["subcarrier"] += along
        elif "subcarrier" in columns:
            rows["antenna"] = along
        else:
            bands = {grid(station)[1] for station in self._stations}
            if len(bands) > 1 or width % max(bands):
                raise InputError(
                    f"a row has {width} samples, but the site has {describe_stations(self._stations)}. "
                    "Correct the site file, or name the antenna column with --rename NAME=antenna."
                )
            rows["antenna"], rows["subcarrier"] = np.divmod(along, max(bands))
        if width > 1 and {"antenna", "subcarrier"} <= columns.keys():
            raise InputError(
                f"it has {width} columns of samples for one antenna and subcarrier. Keep one, and --ignore the rest."
            )
        filled = np.logical_or.accumulate(~np.isnan(values[:, ::-1]), axis=1)[:, ::-1]
        filled[:, 0] = True
        return rows[filled.ravel()]  # a smaller station's row ends early
