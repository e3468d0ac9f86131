"""Whether antennas that the recording holds side by side are neighbours in the array.

With r[n, m] the samples divided by the direct path's response and scaled to unit magnitude, a pair's coherence is

    |Σ_n w_n·r[n, m]·conj(r[n, m'])| / Σ_n w_n.

It is equally high for all true neighbours, whatever their gains, and low for a pair that a wrong order has joined.
The fit alone can miss such an order: each run of true neighbours sees a clean wavefront, the estimator takes the jumps
between runs for echoes, and the bearings come out biased.
"""

import numpy as np

from nearfix.calibration.alignment import direct_response
from nearfix.calibration.delays import to_narrowband
from nearfix.calibration.walk import Observations
from nearfix.site.model import Station

_STEPS = (
    (0, 1),
    (1, 0),
    (0, 2),
    (0, 3),
)  # in rows and columns: the nearest neighbours, then past one or two bad antennas
_COHERENT = 0.9  # of the median coherence; an antenna with such a neighbour works
_INCOHERENT = 0.6  # of the median; a false pair is below this, and also _SIGMAS standard deviations below the median
_SIGMAS = 6.0
_SIGMA_PER_MAD = 1.5  # a Gaussian's standard deviation over its median absolute deviation, rounded


def false_neighbours(station: Station, observed: Observations) -> list[tuple[int, int]]:
    """Pairs of recorded antennas that each follow some neighbour of theirs, but not each other."""
    array = station.array
    radio = station.radio
    if array.lattice is None or radio.combiner is not None:
        return []
    equalised = observed.samples * direct_response(radio, station, observed.positions).conj()
    equalised = to_narrowband(radio.offsets, equalised, observed.epoch_weights)[0]
    phasors = equalised / np.maximum(np.abs(equalised), 1e-100)
    lattice = np.arange(array.antennas).reshape(array.grid_shape)
    works = np.zeros(array.antennas, dtype=bool)
    found: list[tuple[int, int]] = []
    for rows, columns in _STEPS:
        first = lattice[: len(lattice) - rows, : -columns or None].ravel()
        second = lattice[rows:, columns:].ravel()
        products = phasors[:, first] * phasors[:, second].conj()
        counts = observed.epoch_weights @ np.abs(products)
        live = counts > 0
        if not live.any():
            continue
        first = first[live]
        second = second[live]
        coherence = np.abs(observed.epoch_weights @ products)[live] / counts[live]
        typical = np.median(coherence)
        if rows + columns == 1:
            coherent = coherence > _COHERENT * typical
            works[first[coherent]] = True
            works[second[coherent]] = True
        # The error of a mean of so many phasors; and the pairs' own spread, since echoes are not independent.
        by_chance = np.sqrt(max(1 - typical**2, 0) / (2 * observed.epoch_weights.sum()))
        sigma = max(by_chance, _SIGMA_PER_MAD * np.median(np.abs(coherence - typical)))
        incoherent = coherence < min(_INCOHERENT * typical, typical - _SIGMAS * sigma)
        found += zip(first[incoherent].tolist(), second[incoherent].tolist(), strict=True)
    recorded = station.recorded_antennas.tolist()
    return [(recorded[one], recorded[other]) for one, other in found if works[one] and works[other]]
