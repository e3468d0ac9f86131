"""The strongest path in the residual e of a uniform line on one subcarrier: the (u, q) that maximises

    G(u, q) = |a(u, q)ᴴe|² / ‖a(u, q)‖²,

which is the energy that the path explains (the paper's equations 20 and 21). As in steps 3 to 5 of Algorithm 2, the
best codeword gives a start, least squares its gain, and Newton steps refine that path alone.

Beyond the paper, the codebook has levels (`line_codebook`). A source that is too near for the chirp model on the whole
array is found on a central subarray, and the fit then widens to the whole array.
"""

import numpy as np

from nearfix.estimation.paths.kernels.chirps import RINGS, LineCodebook, correlate, is_white, strongest_codeword
from nearfix.estimation.paths.kernels.fit import ParameterSpace, PathFit, copy_path, new_fit
from nearfix.estimation.paths.kernels.line import LineRadio, LineSignal, least_squares_gain, new_signal
from nearfix.estimation.paths.kernels.newton import SINGLE_PATH_TOLERANCE, TOLERANCE, refine_paths
from nearfix.estimation.paths.kernels.signals import evaluate
from nearfix.model.coordinates import COSINE, INVERSE_RANGE
from nearfix.numerics.jit import inlined, intp
from nearfix.numerics.vectors import aligned

GRID_EFFICIENCY = 0.72
"""The share of a path's energy that its nearest codeword can be relied on to explain."""
LEVEL_MARGIN = 1.15
"""A level's peak is refined only if, scaled to the whole array, it exceeds the best path so far by this factor."""
MAX_CUBIC_PHASE = 2.0
"""Radians at the ends of an array. The chirp model holds while the cubic term that it leaves out is below this."""
DISTINCT_SHARE = 0.2
"""A path that explains this share of the residual is no fragment of a nearer, defocused one."""
DOMINANT_SHARE = 0.75
"""After a path that explains this share of the residual, the levels nearer than 1.2 apertures are not tried."""
START_MARGIN = 1.5
"""A start's range is at least this many times the least that the fit allows, which leaves the steps room."""
CLOSE_START = 1.2
"""A start from a level nearer than 1.2 apertures has at least this many spans of q, so that it may stay so near."""
CLOSE_RESIDUAL_SHARE = 0.5
"""A path from such a level must leave less than this share of what the best path so far leaves."""


@inlined
def _fit_outwards(signal: LineSignal, space: ParameterSpace, trial: PathFit, antennas: int, min_fall: float) -> float:
    """Fit the one path of `trial` to the residual, and return the energy that it leaves.

    The fit starts on so many central antennas, and takes in half as many again until it has them all.
    """
    offsets, weights, wavenumber = signal.radio
    only_path = np.arange(intp(1))
    used = antennas
    while True:
        first = max(len(offsets) - used, 0) // 2
        last = len(offsets) - first
        samples = signal.residual
        if first > 0:
            samples = np.empty((2, last - first))
            for part in range(2):
                for m in range(last - first):
                    samples[part, m] = signal.residual[part, np.uint64(first + m)]
        subarray = new_signal(LineRadio(offsets[first:last], weights[first:last], wavenumber), samples, intp(1))
        evaluate(subarray, trial, only_path, intp(0))  # computes the response
        trial.gains[0] = least_squares_gain(subarray, intp(0))
        energy = evaluate(subarray, trial, only_path[:0], intp(1))
        energy = refine_paths(subarray, space, trial, only_path, intp(1), energy, TOLERANCE, min_fall)
        if first == 0:
            return energy
        used = 3 * used // 2


def detect(
    codebook: LineCodebook,
    signal: LineSignal,
    space: ParameterSpace,
    fit: PathFit,
    count: int,
    energy: float,
    min_energy: float,
) -> tuple[float, bool]:
    """See `pursuit.detect`. The levels are tried from the whole array inwards, until one gives a convincing path."""
    offsets, weights, wavenumber = signal.radio
    weighted = np.empty((2, len(offsets)))
    for m in range(len(offsets)):
        weighted[0, m] = signal.residual[0, m] * weights[m]
        weighted[1, m] = signal.residual[1, m] * weights[m]
    power = aligned(RINGS * codebook.levels[0]["frequencies"])
    period = space.periods[COSINE]
    span = space.spans[INVERSE_RANGE]
    lobes = 2 * int(1 / period + 0.499) + 1  # the main lobe, and the grating lobes that may be real directions
    levels = len(codebook.levels) if count == 0 else codebook.regular_levels
    trial = new_fit(intp(1))
    explained = 0.0
    white = True
    for level in range(levels):
        correlate(codebook, level, weighted, power)
        if level == 0:
            white = is_white(codebook, power, energy)
        peak, cycles, curvature = strongest_codeword(codebook, level, power)
        antennas = codebook.levels[level]["antennas"]
        if peak < GRID_EFFICIENCY * min_energy or peak * len(offsets) / antennas < LEVEL_MARGIN * explained:
            continue

        # Grating lobes share a codeword. Only the exact model can tell them apart, and only once it has converged.
        min_fall = SINGLE_PATH_TOLERANCE * peak if lobes == 1 else 0.0
        is_close = level >= codebook.regular_levels
        min_q, max_q = 0.0, span / START_MARGIN
        if is_close:
            min_q, max_q = CLOSE_START * span, space.max_inverse_range / START_MARGIN
        for lobe in range(lobes):
            order = (lobe + 1) // 2 if lobe % 2 == 1 else -(lobe // 2)  # 0, 1, −1, 2, −2, …
            u = (cycles + order) * period
            if order != 0 and abs(u) > 1:
                continue
            u = min(max(u, -1.0), 1.0)
            trial.coordinates[0, COSINE] = u
            trial.coordinates[0, INVERSE_RANGE] = max(min(curvature / (1 - u * u + 1e-12), max_q), min_q)
            remaining = _fit_outwards(signal, space, trial, antennas, min_fall)
            is_better = energy - remaining > explained
            if is_close:
                # Several distant paths can mimic one very near source. It then lies on the line of the array, within
                # half the least range (r·sin θ < r_min / 2), or it leaves much of the residual.
                u, q = trial.coordinates[0, COSINE], trial.coordinates[0, INVERSE_RANGE]
                is_off_axis = (1 - u * u) * (2 * space.max_inverse_range) ** 2 > q * q
                is_better = is_better and is_off_axis and remaining < CLOSE_RESIDUAL_SHARE * (energy - explained)
            if is_better:
                explained = energy - remaining
                copy_path(trial, intp(0), fit, count)

        if level == 0 and explained > DISTINCT_SHARE * energy:
            u, q = fit.coordinates[count, COSINE], fit.coordinates[count, INVERSE_RANGE]
            cubic_phase = wavenumber * offsets[-1] ** 3 * abs(u) * (1 - u * u) * q * q / 2
            if cubic_phase < MAX_CUBIC_PHASE and curvature < (RINGS - 2) * codebook.levels[0]["ring_step"]:
                break  # the whole array's codebook holds this path well inside its rings
        if level + 1 >= codebook.regular_levels and explained > DOMINANT_SHARE * energy:
            break
    return explained, white
