"""Snapshots that wait on disk, and the epochs that they make."""

from collections.abc import Iterable
from typing import IO, NamedTuple

import numpy as np

from nearfix.front_ends.protocol import Packet, Skips
from nearfix.recordings.alignment import Timeline, align, first_given
from nearfix.recordings.contents import Contents, look_shape
from nearfix.site.model import Site
from nearfix.types import ComplexArray, IntArray

_SAMPLE = np.dtype(np.complex64)


class _Entry(NamedTuple):
    offset: int
    user: str
    number: int | None
    time: float | None
    carriers: tuple[float, ...] | None


class Spool:
    def __init__(self, site: Site, file: IO[bytes], skips: Skips) -> None:
        self._site, self._file, self._skips = site, file, skips
        self._entries: dict[str, list[_Entry]] = {station.id: [] for station in site.stations}

    def __len__(self) -> int:
        return sum(map(len, self._entries.values()))

    def add(self, packets: Iterable[Packet]) -> None:
        for packet in packets:
            entry = _Entry(self._file.tell(), packet.user, packet.number, packet.time, packet.carriers)
            self._entries[packet.station].append(entry)
            self._file.write(packet.samples.astype(_SAMPLE).tobytes())

    def contents(self, keys: list[tuple[int, str]] | None = None) -> Contents:
        """A row for each (number, user) of `keys`. By default, for all that there are, or else as the times match."""
        everything = [entry for entries in self._entries.values() for entry in entries]
        contents = Contents(0, lambda *_: [], look_shape=look_shape(self._site.stations))
        if any(entry.number is None for entry in everything):
            rows = self._by_time(contents)
        else:
            keys = keys or sorted({(entry.number or 0, entry.user) for entry in everything})
            contents.epochs, contents.users = map(np.array, zip(*keys, strict=True))
            rows = self._by_number({key: row for row, key in enumerate(keys)})
        contents.count = count = rows.shape[1]
        contents.read = lambda start, stop: self._read(rows[:, start:stop])
        times, carriers = np.full((count, len(rows)), np.nan), np.full((count, *contents.look_shape), np.nan)
        for index, (entries, own) in enumerate(zip(self._entries.values(), rows, strict=True)):
            for row in np.flatnonzero(own >= 0):
                entry = entries[own[row]]
                times[row, index] = np.nan if entry.time is None else entry.time
                carriers[row, index, : len(entry.carriers or ())] = entry.carriers or ()
        if not np.isnan(earliest := np.fmin.reduce(times, axis=1)).any():
            contents.times = earliest
        if not np.isnan(carriers).all():
            if contents.look_shape[1] > 1:
                contents.look_carriers = carriers
            else:
                contents.carriers = carriers[..., 0]
        return contents

    def _by_number(self, places: dict[tuple[int, str], int]) -> IntArray:
        """For each station and epoch, the place of its entry, or −1."""
        rows = np.full((len(self._entries), len(places)), -1)
        for own, (station, entries) in zip(rows, self._entries.items(), strict=True):
            for index, entry in enumerate(entries):
                if own[place := places[entry.number or 0, entry.user]] < 0:
                    own[place] = index
                else:
                    self._skips.add(station, "an earlier packet of its user has the same number.")
        return rows

    def _by_time(self, contents: Contents) -> IntArray:
        timelines, present = [], []
        for index, (station, entries) in enumerate(self._entries.items()):
            distinct = {(entry.user, round(1e6 * entry.time)): entry for entry in entries if entry.time is not None}
            if repeated := len(entries) - len(distinct):
                self._skips.add(station, "it has no time, or that of another packet of its user.", repeated)
            entries[:] = distinct.values()
            if entries:
                times, users = (np.array(own) for own in zip(*((e.time, e.user) for e in entries), strict=True))
                timelines.append(Timeline(f"station {station}", len(entries), None, times, users))
                present.append(index)
        aligned = align(timelines, "keys", "times", self._site.match_within)
        contents.users = first_given([line.users for line in timelines if line.users is not None], aligned.rows)
        contents.notes += aligned.notes
        rows = np.full((len(self._entries), aligned.rows.shape[1]), -1)
        rows[present] = aligned.rows
        return rows

    def _read(self, rows: IntArray) -> list[ComplexArray]:
        parts = []
        for station, own in zip(self._site.stations, rows, strict=True):
            part = np.full((len(own), *station.snapshot_shape), np.nan, np.complex128)
            for row in np.flatnonzero(own >= 0):
                self._file.seek(self._entries[station.id][own[row]].offset)
                part[row].flat = np.frombuffer(self._file.read(part[row].size * _SAMPLE.itemsize), _SAMPLE)
            parts.append(part)
        return parts
