"""What the adjustment is fitted to: at each epoch and station, the direction of the path that seems to be direct."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.measurement import PATH, Measurements, Report
from nearfix.model.coordinates import COSINES, DELAY
from nearfix.model.radio import Radio
from nearfix.site.model import Site
from nearfix.types import FloatArray, IntArray

STRONG = 0.5
"""Of the strongest path's amplitude. The earliest path that reaches this is taken for the direct one."""

_LEAST_TOLERANCE = 0.015  # in a cosine, about a degree; half a beam is added to it
_NO_ALIAS = 1e3  # a period of a cosine that no difference reaches


@dataclass(frozen=True, eq=False)
class Sightings:
    """Measured cosines (u, v) and their variances, each of shape (epochs, stations, 2).

    What was not measured has an infinite variance. Many sightings may be wrong, as where a path was blocked.
    """

    cosines: FloatArray
    variances: FloatArray

    @classmethod
    def none(cls, epochs: int, stations: int) -> "Sightings":
        """Blank ones, to be filled in."""
        return cls(np.zeros((epochs, stations, 2)), np.full((epochs, stations, 2), np.inf))

    @property
    def measured(self) -> NDArray[np.bool_]:
        return np.isfinite(self.variances)

    def only(self, epochs: NDArray[np.bool_] | IntArray) -> "Sightings":
        return Sightings(self.cosines[epochs], self.variances[epochs])


def sight(site: Site, reports: Sequence[Mapping[str, Report]]) -> Sightings:
    """The sightings in each epoch's reports, which are by station id."""
    sightings = Sightings.none(len(reports), len(site.stations))
    for s, station in enumerate(site.stations):
        is_measured = np.isin(COSINES, station.radio.measures)
        for n, epoch in enumerate(reports):
            records = epoch[station.id].measurements if station.id in epoch else None
            if records is not None and len(records) and records["kind"][0] == PATH:
                direct = records[_first_strong(records, station.radio)]
                sightings.cosines[n, s] = direct["mean"][COSINES]
                sightings.variances[n, s] = np.where(is_measured, direct["covariance"].diagonal()[COSINES], np.inf)
    return sightings


def tolerance(radio: Radio) -> FloatArray:
    """How far each of (u, v) may lie from the expected one for a path to be the direct one. It is at most 1."""
    return np.minimum(_LEAST_TOLERANCE + 0.5 * radio.resolution[COSINES], 1.0)


def cosine_periods(radio: Radio) -> FloatArray:
    """The steps of (u, v) between grating lobes. They are finite, so that `wrapped` needs no special case."""
    return np.minimum(radio.live_periods[COSINES], _NO_ALIAS)


def wrapped(differences: FloatArray, periods: FloatArray) -> FloatArray:
    """Differences of cosines, less the whole number of grating lobes that they span."""
    return np.asarray(differences - periods * np.round(differences / periods))


def _first_strong(paths: Measurements, radio: Radio) -> int:
    amplitudes = np.abs(paths["gain"])
    if DELAY not in radio.measures:
        return int(amplitudes.argmax())
    period = min(radio.periods[DELAY], 1.0)
    lags = (paths["mean"][:, DELAY] - paths["mean"][amplitudes.argmax(), DELAY] + period / 2) % period
    return int(np.where(amplitudes >= STRONG * amplitudes.max(), lags, np.inf).argmin())
