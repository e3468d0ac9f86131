"""What a station of one to three antennas tells fusion: its first arrival alone, with allowances for its bias.

So few antennas cannot test the array's model, nor resolve echoes by direction. An echo within the same cell of delay
moves the first path, and the residual shows neither cause. So that path's covariance C becomes

    C + diag(σ_u², σ_q², σ_v², σ_τ²),

where σ_τ is a share of the delay's cell. The others follow from an error φ in each antenna's phase. For a coordinate
p, in which antenna m has the phase slope s_m, it gives σ_p = φ / √Σ (s_m − s̄)².

Later paths are left out. With hardly a direction to tell them by, some of them would fit any position.
"""

import math

import numpy as np

from nearfix.estimation.measurement import Measurements
from nearfix.fusion.allowances import TYPICAL_RANGE
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.model.radio import UNKNOWN_COSINE_VARIANCE, Radio
from nearfix.site.model import Station
from nearfix.types import FloatArray

# These are round numbers, chosen on the simulator's rooms with ideal and with imperfect arrays. They are scales of
# Student's t, so about half of the errors are larger.
FIRST_ARRIVAL_DB = 8.0
"""The first arrival is the earliest path within so much of the strongest. Weaker ones often only patch the fit."""
DELAY_CELLS = 0.04
"""σ_τ in cells of 1 / bandwidth."""
WIDEBAND_PHASE_ERROR = 0.05
"""φ in radians where a band sets the later echoes apart. It stands for the antennas' patterns and coupling."""
NARROWBAND_PHASE_ERROR = 0.3
"""φ on one subcarrier, where every echo adds to the one path."""


class SmallStation:
    """Makes the reports of a station with fewer than four working antennas, in a site whose diagonal is `extent` m."""

    def __init__(self, station: Station, extent: float) -> None:
        self._radio = station.radio
        self._allowances = np.diag(_allowances(station, extent))

    def offer(self, paths: Measurements) -> Measurements:
        """A vector of one new record: the path that is taken for the direct one, with its allowances."""
        first = paths[[first_arrival(paths, self._radio)]]
        first["covariance"] += self._allowances
        return first


def first_arrival(paths: Measurements, radio: Radio) -> int:
    """The index of the earliest strong path, or on one subcarrier of the strongest. The paths come strongest first."""
    amplitudes = np.abs(paths["gain"])
    delays = paths["mean"][:, DELAY] - paths["mean"][0, DELAY]
    if (period := radio.periods[DELAY]) < math.inf:
        delays -= period * np.rint(delays / period)
    is_strong = amplitudes >= amplitudes[0] * 10 ** (-FIRST_ARRIVAL_DB / 20)
    return int(np.where(is_strong, delays, math.inf).argmin())


def _allowances(station: Station, extent: float) -> FloatArray:
    """(σ_u², σ_q², σ_v², σ_τ²), with zero for what the station does not measure."""
    radio = station.radio
    variances = np.zeros(COORDINATES)
    phase_error = NARROWBAND_PHASE_ERROR
    if DELAY in radio.measures:
        phase_error = WIDEBAND_PHASE_ERROR
        variances[DELAY] = (DELAY_CELLS * radio.resolution[DELAY]) ** 2
    slopes = radio.array.wavenumber * radio.array.path_differences(0.0, 0.0)[1][:, radio.live]
    information = slopes.var(axis=1) * slopes.shape[1] / phase_error**2
    # Without a range the fit takes the wavefront as flat, although each antenna sees the user in its own direction.
    parallax = radio.array.aperture / 2 / (TYPICAL_RANGE * extent)
    for coordinate in {COSINE, UP_COSINE}.intersection(radio.measures):
        from_phases = 1 / (information[coordinate] + 1 / UNKNOWN_COSINE_VARIANCE)
        variances[coordinate] = max(from_phases, (station.direction_sigma or 0.0) ** 2) + parallax**2
    if INVERSE_RANGE in radio.measures:  # the curvature is a small difference of phases, which any echo outweighs
        variances[INVERSE_RANGE] = 1 / radio.array.aperture**2
    return variances
