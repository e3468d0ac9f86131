"""An open recording."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import numpy as np

from nearfix.array_files.damage import blaming
from nearfix.recordings.carriers import resolve_carriers
from nearfix.recordings.contents import Contents
from nearfix.recordings.layout import cube
from nearfix.recordings.look_carriers import epoch_carriers, usable_look_carriers
from nearfix.site.conventions import usable
from nearfix.site.model import Site, Station
from nearfix.site.retuning import retuned
from nearfix.support.text import counted, quoted
from nearfix.types import ComplexArray, FloatArray, IntArray, TextArray

UNNAMED_USER = "ue"
_BLOCK_SAMPLES = 1 << 16


class Recording:
    """Samples that stay in their file until asked for. Get one from `open_recording`, in a `with` block."""

    def __init__(
        self, path: Path, site: Site, contents: Contents, resources: ExitStack, follow_hops: bool = False
    ) -> None:
        self._path, self._site, self._read, self._resources = path, site, contents.read, resources
        self.epochs: IntArray = np.arange(contents.count) if contents.epochs is None else contents.epochs
        """Each epoch's number: the file's own, or else counted from 0."""
        self.times: FloatArray | None = contents.times
        """Each epoch's time in seconds, if the file gives it. Dates count from 1970."""
        self.positions: FloatArray | None = contents.positions
        """True positions in metres, shape (epochs, 2 or 3), NaN where unknown; None if there are none."""
        users = contents.users
        self.users: TextArray | None = None if users is None else np.where(users == "", UNNAMED_USER, users)
        """Each epoch's user, if the file names them. Different users may have epochs of one number."""
        self.look_carriers: FloatArray | None = usable_look_carriers(contents.look_carriers, site, contents.notes)
        """In hertz, shape (epochs, stations, looks), if the file states a carrier for each look. See `carriers_at`."""
        stated = contents.carriers if contents.look_carriers is None else None
        carriers, self._left_out = resolve_carriers(stated, site, follow_hops, contents.notes)
        self.carriers: FloatArray | None = carriers
        """In hertz, shape (epochs, stations), if the file states others than the site's. See `site_at`."""
        self.notes: tuple[str, ...] = tuple(dict.fromkeys(contents.notes))
        """What was assumed or seemed odd, for the user to see."""
        self.files: tuple[Path, ...] = (path, *contents.files)
        """Every file that is read."""
        self.shape: tuple[int, ...] = block_shape(site, contents.count)
        """That of `read()`."""
        self.block_epochs: int = max(1, _BLOCK_SAMPLES // math.prod(self.shape[1:]))
        """The most epochs in one of `blocks`."""

    def __repr__(self) -> str:
        truth = "" if self.positions is None else ", with true positions"
        return f"<Recording {quoted(self._path.name)} of {counted(len(self), 'epoch')}, shape {self.shape}{truth}>"

    def __len__(self) -> int:
        return len(self.epochs)

    def __iter__(self) -> Iterator[list[ComplexArray | None]]:
        """Each epoch as `Locator.locate` takes it: every station's snapshot, or None where it is missing."""
        for start in range(0, len(self), self.block_epochs):
            for epoch in zip(*self.read_stations(start, start + self.block_epochs), strict=True):
                yield list(map(_present, epoch))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def site_at(self, row: int) -> Site:
        """The site on the carrier of the epoch at this place in the file."""
        return self._site if self.carriers is None else retuned(self._site, tuple(self.carriers[row].tolist()))

    def carriers_at(self, row: int) -> list[FloatArray | None]:
        """The looks' carriers in the epoch at this place in the file, as `Locator.locate` takes them."""
        return epoch_carriers(self._site, self.look_carriers, row)

    def read_stations(self, start: int = 0, stop: int | None = None) -> list[ComplexArray]:
        """For each station, a run of epochs by place in the file, shape (epochs, *station.snapshot_shape).

        A sample that is absent or not finite is NaN, or zero if the site ignores it. A snapshot with too few
        samples to use is all NaN, and so is such a look.
        """
        start, stop, _ = slice(start, stop).indices(len(self))
        with blaming(self._path):
            parts = self._read(start, max(start, stop))
        for index, (station, samples) in enumerate(zip(self._site.stations, parts, strict=True)):
            if self._left_out is not None:
                samples[self._left_out[start:stop, index]] = np.nan
            gaps = ~np.isfinite(samples)
            if gaps.any():
                counts, fewest = usable(station)
                samples[gaps] = np.nan
                samples[gaps & ~counts] = 0
                heard = (counts & ~gaps).reshape(len(samples), *cube(station)).any(axis=2).sum(axis=1)
                by_look = np.moveaxis(samples, -1, 1) if station.looks > 1 else samples[:, None]
                by_look[heard < fewest] = np.nan
        return parts

    def read(self, start: int = 0, stop: int | None = None) -> ComplexArray:
        """The same as one array (epochs, stations, antennas[, subcarriers][, looks]), padded with NaN."""
        return padded(self._site, self.read_stations(start, stop))

    def blocks(self) -> Iterator[ComplexArray]:
        """All the samples, as `read` gives them, about a megabyte or one epoch at a time."""
        for start in range(0, len(self), self.block_epochs):
            yield self.read(start, start + self.block_epochs)


def block_shape(site: Site, epochs: int) -> tuple[int, ...]:
    """(epochs, stations, antennas[, subcarriers][, looks]), with room for the largest station."""
    antennas, *others = map(max, zip(*map(cube, site.stations), strict=True))
    return epochs, len(site.stations), antennas, *(size for size in others if size > 1)


def padded(site: Site, parts: Sequence[ComplexArray | None], epochs: int | None = None) -> ComplexArray:
    """A block from each station's (epochs, *snapshot_shape), or None. The rest is NaN."""
    if epochs is None:
        epochs = max(len(part) for part in parts if part is not None)
    block = np.full(block_shape(site, epochs), np.nan, np.complex128)
    for index, (station, part) in enumerate(zip(site.stations, parts, strict=True)):
        if part is not None:
            block[(slice(None), index, *corner(site, station))] = part
    return block


def snapshots(site: Site, epoch: ComplexArray) -> list[ComplexArray | None]:
    """One epoch of a block as each station's snapshot without padding, or None where it is missing."""
    return [_present(samples[corner(site, station)]) for station, samples in zip(site.stations, epoch, strict=True)]


def corner(site: Site, station: Station, rows: int | None = None) -> tuple[slice | int, ...]:
    """The index of a station's snapshot within its padded slot of a block. A channel may have other `rows`."""
    own_rows, subcarriers, looks = cube(station)
    index: list[slice | int] = [slice(rows or own_rows)]
    if any(other.subcarriers is not None for other in site.stations):
        index.append(slice(subcarriers) if subcarriers > 1 else 0)
    if any(other.looks > 1 for other in site.stations):
        index.append(slice(looks) if looks > 1 else 0)
    return tuple(index)


def _present(samples: ComplexArray) -> ComplexArray | None:
    return None if np.isnan(samples.flat[0]) and np.isnan(samples).all() else samples
