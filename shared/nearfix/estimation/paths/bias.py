"""The bias that an array's misfit m gives a path. See `misfit`.

The part of m that looks like a turn or a shift of the path leaves no residual. In simulated rooms it is as large as

    bias = BIAS_CELLS · √ρ / M^¼ resolution cells,    ρ = the residual's power at the path's delay / the path's power,

on lines and panels of M = 4 to 64 antennas, with or without a band. An error that is white over the antennas would fall
as 1/√M, and an unresolved echo's would not fall at all. That bias is added to each path's covariance.
"""

import numpy as np

from nearfix.estimation.measurement import Measurements
from nearfix.model.coordinates import COORDINATES, COSINE, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.types import FloatArray

BIAS_CELLS = np.array([0.6, 0.2, 0.6, 0.6])
"""For (cosine, inverse range, up cosine, delay). Round numbers, from simulated rooms and arrays of −19 to −7 dB."""
STATED_BIAS_SHARE = 0.5
"""Where a station states its direction error, a path's bias is still at least this share of what its ρ predicts."""


def unit_bias(radio: Radio) -> FloatArray:
    """The bias of each of a path's four coordinates at ρ = 1; zero for one that the radio cannot resolve."""
    return np.where(np.isfinite(radio.resolution), BIAS_CELLS * radio.resolution / radio.array.antennas**0.25, 0.0)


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
    variances = (misfits if lasting is None else lasting)[:, None] * unit_bias(radio) ** 2
    if direction_sigma:
        cosines = [COSINE, UP_COSINE]
        variances[:, cosines] = np.maximum(STATED_BIAS_SHARE**2 * variances[:, cosines], direction_sigma**2)
    is_observed = records["observed"][:, None] >> np.arange(COORDINATES) & 1
    records["covariance"] += (variances * is_observed)[:, :, None] * np.eye(COORDINATES)
    records["weight"] = np.clip(misfits, np.finfo(float).tiny, 1.0)
