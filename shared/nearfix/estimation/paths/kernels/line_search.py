"""The search of a uniform line on one subcarrier: a codebook peak, then Newton steps on that path alone."""

import numpy as np

from nearfix.estimation.paths.kernels.chirps import RINGS, LineCodebook, correlate, is_white, strongest
from nearfix.estimation.paths.kernels.fit import Fit, Space, copy_path, new_fit
from nearfix.estimation.paths.kernels.line import LineRadio, LineSignal, matched_gain, new_signal, steer
from nearfix.estimation.paths.kernels.newton import ALONE_SLACK, TOLERANCE, descend
from nearfix.estimation.paths.kernels.signals import evaluate
from nearfix.model.coordinates import COSINE, INVERSE_RANGE
from nearfix.numerics.fft import aligned
from nearfix.numerics.jit import inner, intp

GRID_LOSS = 0.72
"""The share of a path's energy that its nearest codeword is trusted to catch."""
PLAIN_SHARE = 0.2
"""A peak that holds this share of the residual is a path, and not the smear of a nearer one."""
CLOSE_SHARE = 0.5
"""A source within an aperture must leave less than this share of what the best distant one leaves."""


@inner
def _grow(signal: LineSignal, space: Space, trial: Fit, antennas: int, slack: float) -> float:
    """Fit the one path of `trial` to the residual, from a central subarray outwards. Returns the energy left."""
    (offsets, weights, wavenumber), only, zero = signal.radio, np.zeros(1, np.int64), intp(0)
    while True:
        first = max(len(offsets) - antennas, 0) // 2
        last = len(offsets) - first
        samples = np.empty((2, last - first)) if first else signal.residual
        for part in range(2 if first else 0):
            source, target = signal.residual[part, first:last], samples[part]
            for m in range(len(target)):
                target[m] = source[m]
        alone = new_signal(LineRadio(offsets[first:last], weights[first:last], wavenumber), samples, intp(1))
        steer(alone, trial, zero)
        trial.gains[0] = matched_gain(alone, zero)
        energy = evaluate(alone, trial, only[:0], intp(1))
        energy = descend(alone, space, trial, only, intp(1), energy, TOLERANCE, slack)
        if first == 0:
            return energy
        antennas = 3 * antennas // 2


def detect(
    book: LineCodebook, signal: LineSignal, space: Space, fit: Fit, count: int, energy: float, needed: float
) -> tuple[float, bool]:
    offsets, weights, wavenumber = signal.radio
    total, period = len(offsets), space.periods[COSINE]
    matched, power = np.empty((2, total)), aligned(RINGS * book.levels[0]["frequencies"])
    for m in range(total):
        matched[0, m], matched[1, m] = signal.residual[0, m] * weights[m], signal.residual[1, m] * weights[m]
    lobes = 2 * int(1 / period + 0.499) + 1
    trial, explained, white = new_fit(intp(1)), 0.0, True
    for level in range(book.usual if count else len(book.levels)):
        correlate(book, level, matched, power)
        white = white if level else is_white(book, power, energy)
        peak, cycles, chirp = strongest(book, level, power)
        antennas = book.levels[level]["antennas"]
        if peak < GRID_LOSS * needed or peak * total / antennas < 1.15 * explained:
            continue
        # Grating lobes share a chirp, and only the exact model can tell them apart.
        close, span = level >= book.usual, space.spans[INVERSE_RANGE]
        for lobe in range(lobes):
            u = (cycles + (lobe + 1) // 2 * (1 if lobe % 2 else -1)) * period
            if lobe > 0 and abs(u) > 1:
                continue
            trial.coordinates[0, COSINE] = u = min(max(u, -1.0), 1.0)
            q = min(chirp / (1 - u * u + 1e-12), (space.nearest if close else span) / 1.5)
            trial.coordinates[0, INVERSE_RANGE] = max(q, close * 1.2 * span)
            left = _grow(signal, space, trial, antennas, ALONE_SLACK * peak * (lobes == 1))
            # A source on the array itself, or one that leaves much over, is only mimicking several distant ones.
            aside = (1 - trial.coordinates[0, COSINE] ** 2) * (2 * space.nearest) ** 2 > trial.coordinates[
                0, INVERSE_RANGE
            ] ** 2
            if energy - left > explained and (not close or (aside and left < CLOSE_SHARE * (energy - explained))):
                explained = energy - left
                copy_path(trial, intp(0), fit, count)
        # The chirp model leaves out this cubic phase, in radians at the end of the array.
        u, q = fit.coordinates[count, COSINE], fit.coordinates[count, INVERSE_RANGE]
        cubic = wavenumber * offsets[-1] ** 3 * abs(u) * (1 - u * u) * q * q / 2
        plain = explained > PLAIN_SHARE * energy and cubic < 2 and chirp < (RINGS - 2) * book.levels[0]["ring_step"]
        if (level == 0 and plain) or (level + 1 >= book.usual and explained > 0.75 * energy):
            break
    return explained, white
