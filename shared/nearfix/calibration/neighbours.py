"""Whether antennas that the recording holds side by side are neighbours in the array.

Gains can hide a wrong order: each run of true neighbours sees a clean wavefront, the estimator takes the jumps between
runs for echoes, and the bearings come out biased. But with the direct path divided out, the phase between two true
neighbours is the same at every point of a walk, and equally steady all over the array. Across a seam it is not.
"""

import numpy as np

from nearfix.calibration.alignment import direct_response
from nearfix.calibration.delays import narrowed
from nearfix.calibration.walk import Heard
from nearfix.site.model import Station

_STEPS = ((0, 1), (1, 0), (0, 2), (0, 3))  # in rows and columns: the nearest neighbours, then across lone strays
_SIGMAS = 6.0


def seams(station: Station, heard: Heard) -> list[tuple[int, int]]:
    """Pairs of recorded antennas that each follow some neighbour of theirs, but not each other."""
    array, radio = station.array, station.radio
    if array.lattice is None or radio.combiner is not None:
        return []
    residues = heard.samples * direct_response(radio, station, heard.positions).conj()
    residues = narrowed(radio.offsets, residues, heard.shares)[0]
    phasors = residues / np.maximum(np.abs(residues), 1e-100)
    lattice = np.arange(array.antennas).reshape(array.grid_shape)
    sound, found = np.zeros(array.antennas, dtype=bool), list[tuple[int, int]]()
    for rows, columns in _STEPS:
        first, second = lattice[: len(lattice) - rows, : -columns or None].ravel(), lattice[rows:, columns:].ravel()
        products = phasors[:, first] * phasors[:, second].conj()
        if not (live := (counts := heard.shares @ np.abs(products)) > 0).any():
            continue
        first, second, steadiness = first[live], second[live], np.abs(heard.shares @ products)[live] / counts[live]
        typical = np.median(steadiness)
        if rows + columns == 1:
            sound[first[steadiness > 0.9 * typical]] = sound[second[steadiness > 0.9 * typical]] = True
        # The error of a mean of so many phasors; and the pairs' own spread, since echoes are not independent.
        by_chance = np.sqrt(max(1 - typical**2, 0) / (2 * heard.shares.sum()))
        sigma = max(by_chance, 1.5 * np.median(np.abs(steadiness - typical)))
        broken = steadiness < min(0.6 * typical, typical - _SIGMAS * sigma)
        found += zip(first[broken].tolist(), second[broken].tolist(), strict=True)
    recorded = station.recorded_antennas.tolist()
    return [(recorded[one], recorded[other]) for one, other in found if sound[one] and sound[other]]
