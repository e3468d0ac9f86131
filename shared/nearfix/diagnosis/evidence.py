"""The few epochs that a diagnosis works on, and the corrections that change them or their site."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nearfix.diagnosis.findings import Cause
from nearfix.diagnosis.samples import level, scene_weights
from nearfix.estimation.places.area import measures_position
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Evidence:
    site: Site
    samples: tuple[ComplexArray, ...]
    """For each station as recorded, shape (epochs, *snapshot_shape). A missing snapshot is all NaN."""
    rows: IntArray
    """Where these epochs stand in the recording."""
    positions: FloatArray | None = None
    """The truth of the whole recording, shape (its epochs, 2 or 3), NaN where unknown."""
    unknown_gains: bool = False
    """Whether the antennas' phases are still to be learnt, as in a walk for a calibration."""
    suspicious: bool = True
    """Whether the fit was poor. If it was not, only each station's own samples are looked at."""

    @property
    def is_calibrated_walk(self) -> bool:
        """Whether a calibration has fitted these samples well, so that only their ranges can still be wrong."""
        return self.unknown_gains and not self.suspicious

    @property
    def truth(self) -> FloatArray | None:
        """Of these epochs."""
        return None if self.positions is None else self.positions[self.rows]

    @property
    def true_users(self) -> FloatArray | None:
        """The truth as (x, y, z), at the site's height unless both the fixes and the truth have one."""
        truth = self.truth
        if truth is None or truth.shape[1] == self.site.dimensions == 3:
            return truth
        return np.column_stack([truth[:, :2], np.full(len(truth), self.site.user_height)])

    @property
    def ids(self) -> tuple[str, ...]:
        return tuple(station.id for station in self.site.stations)

    @property
    def has_places(self) -> bool:
        """Whether some station measures places, and so no bearings."""
        return any(measures_position(self.site, station) for station in self.site.stations)

    def levelled(self, column: int) -> ComplexArray:
        return level(self.site.stations[column], self.samples[column])

    @cached_property
    def scenes(self) -> FloatArray:
        """Each station's `scene_weights`, shape (epochs, stations)."""
        return np.column_stack([scene_weights(self.levelled(column)) for column in range(len(self.samples))])

    @cached_property
    def weights(self) -> FloatArray:
        """Each epoch's weight: 1, or 1/n for each of n epochs at which most stations see the same scene."""
        return np.array([np.median(epoch[epoch > 0]) if epoch.any() else 0.0 for epoch in self.scenes])

    def with_samples(self, convert: Callable[[ComplexArray], ComplexArray], ids: Collection[str]) -> Self:
        pairs = zip(self.ids, self.samples, strict=True)
        return replace(self, samples=tuple(convert(own) if name in ids else own for name, own in pairs))

    def without(self, ids: Collection[str]) -> Self:
        """With the snapshots of these stations missing."""
        return self.with_samples(lambda samples: np.full_like(samples, np.nan), ids)

    def only(self, epochs: IntArray) -> Self:
        return replace(self, samples=tuple(own[epochs] for own in self.samples), rows=self.rows[epochs])


@dataclass(frozen=True, eq=False)
class Correction:
    """The undoing of one mistake."""

    cause: Cause
    words: str
    """The mistake, as a clause. Corrections with the same words make one hint."""
    change: Callable[[Evidence, Collection[str]], Evidence]
    """Undoes it at the stations with these ids."""
    stations: tuple[str, ...] = ()
    """Where the mistake is. Empty if it is the whole site's, or the truth's."""
    advice: str = ""
    """What to do besides changing the settings that `change` changes, as a sentence."""
    numbers: int = 0
    """How many numbers were fitted to the samples to make it."""
    least_gain: float = 0.0
    """The share of the power that it may gain on right data too, by giving the model more freedom."""
    is_evident: bool = False
    """Whether the samples show the mistake by themselves, so that any sure gain confirms it."""
    is_of_radio: bool = False
    """Whether it was found by one station's focus, and so is judged by that alone."""
    is_provisional: bool = False
    """Whether it serves only while the radios are searched, since the search of the site can tell more."""
    advises_calibration: bool = False

    def at(self, ids: Iterable[str]) -> Self:
        return replace(self, stations=tuple(ids))


Account = tuple[Correction, ...]
"""Corrections that together may explain a poor fit, in the order in which they apply."""


def applied(evidence: Evidence, account: Iterable[Correction]) -> Evidence:
    for correction in account:
        evidence = correction.change(evidence, correction.stations)
    return evidence


def of_stations(cause: Cause, words: str, change: Callable[[Station], Station], **more: Any) -> Correction:
    """A correction of a station's settings. `more` are other fields of a Correction."""
    return Correction(
        cause, words, lambda given, ids: replace(given, site=with_stations(given.site, change, ids)), **more
    )


def of_samples(cause: Cause, words: str, convert: Callable[[ComplexArray], ComplexArray], **more: Any) -> Correction:
    """A correction that no setting can make, so that the user must convert a station's samples."""
    return Correction(cause, words, lambda given, ids: given.with_samples(convert, ids), **more)


def of_site(cause: Cause, words: str, change: Callable[[Site], Site], **more: Any) -> Correction:
    return Correction(cause, words, lambda given, _: replace(given, site=change(given.site)), **more)


def with_stations(site: Site, change: Callable[[Station], Station], ids: Collection[str] | None = None) -> Site:
    """The site with these stations changed, or all."""
    return replace(site, stations=tuple(change(s) if ids is None or s.id in ids else s for s in site.stations))


def spread(count: int, most: int) -> IntArray:
    """At most so many of the indices below `count`, evenly apart."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def roundest(value: float, tolerance: float) -> float:
    """The number with the fewest digits within the tolerance of the value."""
    rounded = (round(float(value), digits) + 0.0 for digits in range(-12, 16))
    return next((number for number in rounded if abs(number - value) <= tolerance), float(value))
