"""Each antenna's own delay, and the reduction of a band to one sample an antenna.

With r[n, m, k] the samples divided by the direct path's response, antenna m's delay τ_m maximises

    Σ_n w_n·|Σ_k r[n, m, k]·conj(s[n, k])·exp(j·2π·f_k·τ_m)|².

The reference s removes each epoch's own unknown delay. At first it is one strong antenna. Once the antennas are roughly
aligned, it is the delay that all of them show together, which has less noise.
"""

import numpy as np

from nearfix.estimation.places.band import Band
from nearfix.types import ComplexArray, FloatArray

_EPOCHS = 64  # enough for the delays


def antenna_delays(band: Band, equalised: ComplexArray, epoch_weights: FloatArray) -> FloatArray:
    """Seconds by which each antenna lags the typical one, whatever its gain. Shape (antennas,).

    `equalised` are samples divided by the direct path's response, shape (epochs, antennas, subcarriers).
    """
    stride = len(equalised) // _EPOCHS + 1
    equalised = equalised[::stride]
    epoch_weights = epoch_weights[::stride]
    powers = np.mean(np.abs(equalised) ** 2, axis=(0, 2))
    # The upper quartile in power, because the very strongest antenna may be a faulty one that gives only noise.
    reference = np.argsort(powers)[len(powers) - 1 - np.count_nonzero(powers) // 4]

    def peaks(references: list[ComplexArray]) -> FloatArray:
        weighted = np.conj(references) * np.sqrt(epoch_weights)[:, None]
        return band.peak(band.summed_power(equalised * weighted[:, None]))

    correction = band.turns(peaks(list(equalised[:, reference]))).conj()
    delays = peaks([band.turns(band.strongest(epoch * correction)[1]) for epoch in equalised])
    delays = band.wrapped(delays - delays[reference])
    return np.asarray((delays - np.median(delays[powers > 0])) * (powers > 0))


def to_narrowband(
    offsets: FloatArray, equalised: ComplexArray, epoch_weights: FloatArray, *, own_delays: bool = True
) -> tuple[ComplexArray, FloatArray | None]:
    """Each epoch at its strongest delay, shape (epochs, antennas); and the antennas' own delays, if any."""
    if len(offsets) == 1:
        return equalised[..., 0], None
    band = Band(offsets)
    delays = antenna_delays(band, equalised, epoch_weights) if own_delays else None
    correction = band.turns(0.0 if delays is None else delays).conj()
    return np.array([band.strongest(epoch * correction)[0] for epoch in equalised]), delays
