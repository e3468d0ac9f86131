"""Putting each sample of a table in its place, in a scratch file that has a record for each snapshot."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from nearfix.array_files.variables import Variable, read_slice
from nearfix.errors import InputError
from nearfix.recordings.contents import Contents, Hints
from nearfix.recordings.formats.csv.numbering import antenna_base, look_base, station_indices, subcarrier_places
from nearfix.recordings.formats.csv.repairs import clean
from nearfix.recordings.formats.csv.rows import Rows
from nearfix.recordings.formats.csv.table import leave_out
from nearfix.recordings.layout import SET_BAND, SET_LOOKS, cube, grid
from nearfix.recordings.look_carriers import find_look_carriers
from nearfix.recordings.merging import side_by_side
from nearfix.site.conventions import usable
from nearfix.site.model import Station
from nearfix.support.text import counted
from nearfix.types import ComplexArray, FloatArray, IntArray


def place_rows(rows: Rows, stations: Sequence[Station], hints: Hints, scratch: IO[bytes]) -> Contents:
    labels = [hints.renaming.label(clean(label)) for label in rows.labels]
    owners = station_indices(labels, rows.first_lines, stations, rows.numbers, hints.index_base)
    codes = defaultdict(list)
    for code in rows.antennas:
        codes[int(owners[code])].append(code)
    seen = {index: set().union(*(rows.antennas[code] for code in own)) for index, own in codes.items()}
    base = antenna_base(seen, stations, hints.index_base if "antenna" in rows.table.columns else 0)
    stores = {index: _Store(rows, own, stations[index], hints, scratch) for index, own in codes.items()}
    for batch in rows:
        batch = batch[np.argsort(batch["snapshot"], kind="stable")]
        for group in np.split(batch, np.flatnonzero(np.diff(batch["snapshot"])) + 1):
            stores[int(owners[rows.snapshots["station"][group["snapshot"][0]]])].enter(group, base)
    parts = [stores[index].contents(rows) if index in stores else None for index in range(len(stations))]
    return side_by_side(parts, stations, "keys", hints)


class _Store:
    """One station's snapshots, at the end of the scratch file."""

    def __init__(self, rows: Rows, codes: list[int], station: Station, hints: Hints, scratch: IO[bytes]) -> None:
        self._station, self._scratch = station, scratch
        self._own = np.flatnonzero(np.isin(rows.snapshots["station"], codes))
        keys = rows.snapshots[self._own][[*rows.key, "user"]]
        _, firsts, self._slots = np.unique(keys, return_index=True, return_inverse=True)
        self._side = rows.snapshots[self._own[firsts]]
        self._labels = np.array(sorted(set().union(*(rows.subcarriers[code] for code in codes))))
        if "subcarrier" in rows.table.columns:
            self._places = subcarrier_places(self._labels, station, hints.index_base)
        else:
            self._places = self._labels
            if (found := len(self._labels)) > (band := grid(station)[1]) or found == 1 < band:
                raise InputError(
                    f"it has {counted(found, 'sample')} for each antenna of station {station.id} and no subcarrier "
                    f"column, but the site file has {counted(band, 'subcarrier')}. Correct the site file, or name "
                    "the column with --rename NAME=subcarrier."
                )
        self._look_base = look_base(set().union(*(rows.looks[code] for code in codes)), station, hints.index_base)
        self._carriers = np.full((len(self._side), station.looks), np.nan)
        self._has_look_carriers = "look" in rows.table.columns and "carrier" in rows.varying
        size = math.prod(station.snapshot_shape)
        self._record = np.dtype([("value", "c16", (size,)), ("given", "?", (size,))])
        self._offset = scratch.seek(0, 2)
        scratch.truncate(self._offset + len(self._side) * self._record.itemsize)
        self._needed, self._whole = usable(station)[0].ravel(), np.zeros(len(self._side), bool)

    def enter(self, rows: NDArray[Any], base: int) -> None:
        """One snapshot's rows. A row may be repeated, but not contradicted."""
        place = int(self._slots[np.searchsorted(self._own, rows["snapshot"][0])])
        (snapshot,) = stored = self._records(place, place + 1)
        subcarriers = self._places[np.searchsorted(self._labels, rows["subcarrier"])]
        looks = rows["look"] - self._look_base
        slots: IntArray = np.ravel_multi_index((rows["antenna"] - base, subcarriers, looks), cube(self._station))
        if self._has_look_carriers:
            self._enter_carriers(self._carriers[place], looks, rows["carrier"])
        fresh = np.flatnonzero(~snapshot["given"][slots])[::-1]  # backwards, so that the first of several is kept
        snapshot["value"][slots[fresh]], snapshot["given"][slots] = rows["value"][fresh], True
        kept = snapshot["value"][slots]
        for row in rows[(kept != rows["value"]) & ~(np.isnan(kept) & np.isnan(rows["value"]))][:1]:
            raise InputError(
                f"line {row['line']} gives a second, different sample for antenna {row['antenna']} of station "
                f"{self._station.id} in one epoch. If a column tells them apart, say what it holds: "
                f"--rename NAME=epoch, NAME=subcarrier, NAME=look or NAME=user. {SET_BAND} {SET_LOOKS} "
                f"{leave_out(row['line'])}"
            )
        self._whole[place] = snapshot["given"][self._needed].all()
        self._scratch.seek(self._offset + place * self._record.itemsize)
        self._scratch.write(stored.tobytes())

    def contents(self, rows: Rows) -> Contents:
        contents = rows.side.describe(Contents(len(self._side), self._read), self._side, rows.varying)
        if self._has_look_carriers:
            variables = [Variable.of(heading := rows.table.heading("carrier"), self._carriers)]
            shape = (contents.count, 1, self._station.looks)
            contents.look_carriers = find_look_carriers(variables, shape, contents.notes, set())
            contents.used.update([heading] if contents.look_carriers is not None else [])
        if (lacking := np.flatnonzero(~self._whole)).size and not rows.table.values:
            first = f" (first in epoch {self._side['epoch'][lacking[0]]})" if rows.side.numbered else ""
            contents.notes.append(
                f"Station {self._station.id} lacks rows for some antennas in {counted(len(lacking), 'epoch')}{first}, "
                "and does without them there."
            )
        return contents

    def _enter_carriers(self, known: FloatArray, looks: IntArray, stated: FloatArray) -> None:
        """A column that varies within a look holds something else, such as each subcarrier's frequency."""
        is_given = ~np.isnan(stated)
        looks, stated = looks[is_given], stated[is_given]
        known[looks] = np.where(np.isnan(known[looks]), stated, known[looks])
        self._has_look_carriers = bool((known[looks] == stated).all())

    def _records(self, start: int, stop: int) -> NDArray[Any]:
        return read_slice((self._scratch, self._offset), self._record, self._side.shape, 0, start, stop)

    def _read(self, start: int, stop: int) -> list[ComplexArray]:
        records = self._records(start, stop)
        return [np.where(records["given"], records["value"], np.nan).reshape(-1, *self._station.snapshot_shape)]
