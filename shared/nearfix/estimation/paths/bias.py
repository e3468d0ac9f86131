"""The bias that an array's misfit m gives a path. See `misfit`.

The part of m that looks like a turn or a shift of the path leaves no residual. Its variance in a cosine is taken as

    bias² = cell² · ρ / (M · share) + MOUNT_BIAS² · cell.

ρ is the residual's power at the path's delay over the path's power, and the cell is the radio's resolution. The first
term falls as 1/M, as that of an error which is white over the M antennas does. `share` is the path's share of all
paths' power: a weak path has often been diffracted or scattered on its way, and so comes from beside its source. The
mount and the radome bend the wavefront smoothly, so their term does not show in ρ, and falls slowly with the aperture.

The inverse range and the delay have the first term alone. They suffer mostly from unresolved echoes, which are not
white, so √M takes the place of M. All of this is added to each path's covariance.
"""

import math

import numpy as np

from nearfix.estimation.measurement import Measurements
from nearfix.model.coordinates import COORDINATES, COSINES
from nearfix.model.radio import Radio
from nearfix.types import FloatArray

# These are round numbers, from simulated and ray-traced rooms with arrays of −19 to −7 dB.
BIAS_CELLS = np.array([1.0, 0.2, 1.0, 0.6])
"""The factor on the cell, for (cosine, inverse range, up cosine, delay)."""
ANTENNA_EXPONENTS = np.array([0.5, 0.25, 0.5, 0.25])
"""Each coordinate's bias falls as this power of the number of antennas."""
MOUNT_BIAS = 0.016
"""The mount's bias is this times √cell: about half a degree for eight antennas that are half a wavelength apart."""
LEAST_SHARE = 1 / 3
"""A smaller share counts as this. An echo off a wall is weak too, and its direction is no worse for that."""
STATED_BIAS_SHARE = 0.5
"""Where a station states its direction error, a path's bias is still at least this share of what its ρ predicts."""


def unit_bias(radio: Radio) -> FloatArray:
    """The bias of each of a path's four coordinates at ρ = 1; zero for one that the radio cannot resolve."""
    cells = BIAS_CELLS / radio.array.antennas**ANTENNA_EXPONENTS
    return np.where(np.isfinite(radio.resolution), cells * radio.resolution, 0.0)


def add_bias(
    records: Measurements,
    radio: Radio,
    misfits: FloatArray,
    direction_sigma: float | None = None,
    lasting: FloatArray | None = None,
) -> None:
    """Add the bias for each path's ρ in `misfits` to its covariance, and note ρ, up to 1, in the record.

    `direction_sigma` is the station's stated error of a strong path's cosines. Of a snapshot with several packets,
    only the `lasting` part of ρ, which the packets do not average out, makes a bias.
    """
    amplitudes = np.abs(records["gain"])
    shares = np.maximum((amplitudes / (math.hypot(*amplitudes) or 1.0)) ** 2, LEAST_SHARE)
    variances = ((misfits if lasting is None else lasting) / shares)[:, None] * unit_bias(radio) ** 2
    if direction_sigma:
        variances[:, COSINES] = np.maximum(STATED_BIAS_SHARE**2 * variances[:, COSINES], direction_sigma**2)
    else:
        variances[:, COSINES] += MOUNT_BIAS**2 * np.nan_to_num(radio.resolution[COSINES], posinf=0)
    add_variances(records, variances)
    records["weight"] = np.clip(misfits, np.finfo(float).tiny, 1.0)


def add_variances(records: Measurements, variances: FloatArray) -> None:
    """Add these, shape (paths, 4), to the variances of the coordinates that each path observes."""
    diagonal = np.arange(COORDINATES)
    is_observed = records["observed"][:, None] >> diagonal & 1
    records["covariance"][:, diagonal, diagonal] += np.where(is_observed, variances, 0)
