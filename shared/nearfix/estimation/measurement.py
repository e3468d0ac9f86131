"""The measurement: the one record that stations and fusion exchange and store, for paths, places and priors.

A measurement says which of four coordinates were observed, their mean and covariance, and their aliases. For a path
they are those of `model.coordinates`. For a place they are (x, y, z) in the site's frame, and the fourth is the delay
that is left once the distance to each antenna is taken off. Entries that were not observed are zero.
"""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.results import Path, Place, Prior
from nearfix.model.coordinates import COORDINATES, DELAY, UP_COSINE
from nearfix.types import FloatArray

PATH, PLACE = 0, 1
MEASUREMENT = np.dtype(
    [
        ("kind", "<i2"),  # PATH or PLACE
        ("behind", "<i2"),  # 1 if a path comes from behind an array that has depth
        ("observed", "<i4"),  # bit i is set if coordinate i was observed
        ("mean", "<f8", (COORDINATES,)),
        ("covariance", "<f8", (COORDINATES, COORDINATES)),
        ("period", "<f8", (COORDINATES,)),  # the step between aliases; inf if there are none
        ("gain", "<c16"),  # in the units of the samples
        ("weight", "<f8"),  # of a place, the probability that the user is there; of a path, its `Path.misfit`
    ]
)
"""Little-endian and unpadded. Its bytes are stored and sent, so a change needs new versions of those formats."""
_SCALARS = struct.Struct("<hhi4d160x3d")
"""A record's kind, side, mask, mean, gain and weight: several times quicker than NumPy's own unpacking."""

Measurements = NDArray[np.void]
"""A vector of MEASUREMENT records."""

NO_ALIASES = np.full(COORDINATES, math.inf)


@dataclass(frozen=True, slots=True, eq=False)
class Report:
    """What one station tells fusion about one snapshot."""

    measurements: Measurements
    """Paths or places, the strongest first."""
    noise_variance: float
    warning: str | None = None
    """Why the station distrusts its own measurements, if it does."""

    @property
    def paths(self) -> tuple[Path, ...]:
        return to_paths(self.measurements)

    @property
    def places(self) -> tuple[Place, ...]:
        return to_places(self.measurements)


@cache
def observed_coordinates(mask: int) -> tuple[int, ...]:
    """The coordinates whose bits are set."""
    return tuple(i for i in range(COORDINATES) if mask >> i & 1)


def observed_mask(coordinates: Sequence[int]) -> int:
    return sum(1 << i for i in coordinates)


@cache
def _block(mask: int) -> Any:
    """The index of the observed coordinates' block in a 4×4 covariance."""
    chosen = observed_coordinates(mask)
    return (slice(len(chosen)),) * 2 if chosen == tuple(range(len(chosen))) else np.ix_(chosen, chosen)


def to_records(items: Sequence[Path | Place | Prior], periods: FloatArray = NO_ALIASES) -> Measurements:
    """Paths, places or priors as records. `periods` are those of the radio, and apply to paths alone."""
    records = np.zeros(len(items), MEASUREMENT)
    for i, item in enumerate(items):
        covariance = np.zeros((COORDINATES, COORDINATES))
        if isinstance(item, Place):
            free, mask = len(item.covariance), (1 << len(item.covariance)) - 1
            covariance[:free, :free] = item.covariance
            records[i] = PLACE, 0, mask, (*item.position, item.delay), covariance, NO_ALIASES, item.gain, item.weight
        else:
            mask = observed_mask(item.observed)
            covariance[_block(mask)] = item.wavefront_covariance
            gain, behind, misfit = (item.gain, item.behind, item.misfit) if isinstance(item, Path) else (0, False, 0)
            records[i] = PATH, behind, mask, item.coordinates, covariance, periods, gain, misfit
    return records


def to_paths(records: Measurements) -> tuple[Path, ...]:
    """The paths among the records."""
    paths, covariances = [], records["covariance"].copy()
    for i, (kind, behind, mask, u, q, v, delay, re, im, misfit) in enumerate(_SCALARS.iter_unpack(records.tobytes())):
        if kind == PATH:
            up_cosine, delay = v if mask >> UP_COSINE & 1 else None, delay if mask >> DELAY & 1 else None
            covariance = covariances[i, *_block(mask)]
            paths.append(Path(u, q, complex(re, im), covariance, up_cosine, delay, behind != 0, misfit))
    return tuple(paths)


def to_places(records: Measurements) -> tuple[Place, ...]:
    """The places among the records."""
    return tuple(
        Place(mean[:3], covariance[_block(mask)], weight, gain, float(mean[DELAY]))
        for kind, _, mask, mean, covariance, _, gain, weight in records.tolist()
        if kind == PLACE
    )


def to_prior(record: Measurements) -> Prior | Place:
    """The prior in a vector of one record."""
    if places := to_places(record):
        return places[0]
    (path,) = to_paths(record)
    size = 2 + (path.up_cosine is not None)
    return Prior(path.cosine, path.inverse_range, path.wavefront_covariance[:size, :size], path.up_cosine)
