"""The strongest path in the residual e of any radio: the coordinates p that maximise

    G(p) = |(W·a(p))ᴴe|² / ‖W·a(p)‖²,

which is the energy that the path explains (the paper's equations 20 and 21). As in steps 3 to 5 of Algorithm 2, the
best codeword (`general_grid`) gives a start, least squares its gain, and Newton steps refine that path alone.

Beyond the paper, one codeword can give several starts, where the grid cannot tell them apart and the exact model may:
grating lobes, the two sides of the array, and the ways in which a near source's cubic phase moves its peak.
"""

import numpy as np

from nearfix.estimation.paths.kernels.fit import TINY, ParameterSpace, PathFit, copy_path, new_equations, new_fit
from nearfix.estimation.paths.kernels.general import GeneralSignal, new_signal
from nearfix.estimation.paths.kernels.general_grid import GeneralCodebook, GridPeak, search_grid
from nearfix.estimation.paths.kernels.line_search import START_MARGIN
from nearfix.estimation.paths.kernels.newton import SINGLE_PATH_TOLERANCE, TOLERANCE, refine_paths, wrap_coordinates
from nearfix.estimation.paths.kernels.signals import evaluate, linearise
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.jit import inlined, inner, intp
from nearfix.numerics.lanes import WIDTH

GRID_EFFICIENCY = 0.55
"""The share of a path's energy that its nearest codeword can be relied on to explain."""
CLEAR_PEAK_FACTOR = 4.0
"""A peak of this many times the detection threshold is taken without a search of the weaker delays."""
MAX_LOBES = 4
"""Grating lobes that are tried on each side of a peak, along each axis."""
LOBE_MARGIN_BEAMS = 0.6
"""A grating lobe is tried if it lies within this many beams of a real direction, since the peak is only on a grid."""
LONGEST_PERIOD = 1e9
"""Stands for the infinite period of a cosine without grating lobes, so that order zero times it is zero."""
MAX_SHIFT_BEAMS = 0.3
"""A peak that the cubic phase may have moved by more than this is fitted from four starts."""
AIRY_BEAMS = 0.81
"""A cubic phase whose mean slope is b beams moves the peak by at most this times ∛b: to the Airy function's maximum."""
HALF_ARRAY_CURVATURE = 0.9
"""Over one half of the array, that phase resembles a change of q by this times b beams."""

Start = tuple[float, float, float, float]
"""u, v, q and the side."""


@inlined
def _fit_single_path(signal: GeneralSignal, space: ParameterSpace, trial: PathFit, min_fall: float) -> float:
    """Fit the one path of `trial` to the signal, starting from its coordinates. Returns the energy that it leaves."""
    only_path = np.arange(intp(1))
    equations = new_equations(space, intp(1))
    wrap_coordinates(space, trial, intp(0))
    evaluate(signal, trial, only_path, intp(0))
    linearise(signal, space, trial, only_path, equations)
    # With no path subtracted, these entries are (W·a)ᴴy and ‖W·a‖². Their ratio is the gain of equation 19.
    trial.gains[0] = complex(equations.gradient[0], equations.gradient[1]) / (equations.matrix[0, 0] + TINY)
    energy = evaluate(signal, trial, only_path[:0], intp(1))
    return refine_paths(signal, space, trial, only_path, intp(1), energy, TOLERANCE, min_fall)


@inner
def _lobe_orders(space: ParameterSpace, coordinate: int, cosine: float) -> tuple[int, int, float]:
    """The lowest and highest order n for which cosine + n·period can be a real direction, and that period."""
    limit = 1 + LOBE_MARGIN_BEAMS * min(space.resolution[coordinate], 1.0)
    period = min(space.periods[coordinate], LONGEST_PERIOD)
    return -min(int((limit + cosine) / period), MAX_LOBES), min(int((limit - cosine) / period), MAX_LOBES), period


@inner
def _starts(codebook: GeneralCodebook, space: ParameterSpace, peak: GridPeak) -> tuple[tuple[Start, ...], int]:
    """Four starts for the source of a peak, grating lobes aside, and how many of them to try.

    The first undoes the shift in angle by the cubic phase. The second is the peak itself. The last two undo the shift
    in range that the cubic phase makes if one half of the array prevails. Where the array has depth, all but the first
    are on its other side, since the two sides of a thin array look alike to the grid.
    """
    u, v, side, range_factor = codebook.directions[peak.sector, peak.cell]
    max_q = space.spans[INVERSE_RANGE] / START_MARGIN
    q = min(codebook.rings[peak.ring] * range_factor, max_q)
    shift_u = codebook.cubic_shifts[peak.sector, peak.cell, 0] * q * q
    shift_v = codebook.cubic_shifts[peak.sector, peak.cell, 1] * q * q
    shift_beams = max(abs(shift_u) / space.resolution[COSINE], abs(shift_v) / space.resolution[UP_COSINE])
    share = min(1.0, AIRY_BEAMS / (shift_beams ** (2 / 3) + TINY))
    shift_q = HALF_ARRAY_CURVATURE * shift_beams * range_factor * space.resolution[INVERSE_RANGE]
    other_side = -side if space.has_depth else side
    starts = (
        (u + share * shift_u, v + share * shift_v, q, side),
        (u, v, q, other_side),
        (u, v, max(q - shift_q, 0.0), other_side),
        (u, v, min(q + shift_q, max_q), other_side),
    )
    if shift_beams > MAX_SHIFT_BEAMS:
        return starts, len(starts)
    return starts, 2 if space.has_depth else 1


def detect(
    codebook: GeneralCodebook,
    signal: GeneralSignal,
    space: ParameterSpace,
    fit: PathFit,
    count: int,
    energy: float,
    min_energy: float,
) -> tuple[float, bool]:
    """See `pursuit.detect`. The strongest delays are searched first, and the others only if they give no clear peak."""
    mean_power = energy / space.sample_count
    min_peak = GRID_EFFICIENCY * min_energy
    clear_peak = CLEAR_PEAK_FACTOR * max(min_energy, space.detection_threshold * mean_power)
    # The clear peak may lie in the last sector, so a first round tries the strongest delays of all sectors.
    has_two_rounds = len(codebook.sector_delays) > 1 and len(codebook.delays) > WIDTH
    peak, white = search_grid(codebook, signal, mean_power, min_peak, 0.0 if has_two_rounds else clear_peak)
    if has_two_rounds and peak.energy < clear_peak:
        peak, white = search_grid(codebook, signal, mean_power, min_peak, clear_peak)
    if peak.sector < 0:
        return 0.0, white

    residual_signal = new_signal(signal.radio, signal.live_rows, signal.residual, intp(1))
    trial = new_fit(intp(1))
    explained = 0.0
    starts, start_count = _starts(codebook, space, peak)
    for n in range(start_count):
        u, v, q, side = starts[n]
        lowest_u, highest_u, period_u = _lobe_orders(space, intp(COSINE), u)
        lowest_v, highest_v, period_v = _lobe_orders(space, intp(UP_COSINE), v)
        is_ambiguous = space.has_depth or lowest_u != highest_u or lowest_v != highest_v
        min_fall = 0.0 if is_ambiguous else SINGLE_PATH_TOLERANCE * peak.energy  # rivals are compared at convergence
        for order_u in range(lowest_u, highest_u + 1):
            for order_v in range(lowest_v, highest_v + 1):
                lobe_u, lobe_v = u + order_u * period_u, v + order_v * period_v
                beyond_horizon = np.sqrt(lobe_u**2 + lobe_v**2) - 1
                is_grating_lobe = order_u != 0 or order_v != 0
                if is_grating_lobe and beyond_horizon > LOBE_MARGIN_BEAMS * min(space.resolution[COSINE], 1.0):
                    continue
                trial.coordinates[0, COSINE] = min(max(lobe_u, -1.0), 1.0)
                trial.coordinates[0, UP_COSINE] = min(max(lobe_v, -1.0), 1.0)
                trial.coordinates[0, INVERSE_RANGE] = q
                trial.coordinates[0, DELAY] = codebook.delays[peak.delay]
                trial.sides[0] = side
                remaining = _fit_single_path(residual_signal, space, trial, min_fall)
                if energy - remaining > explained:
                    explained = energy - remaining
                    copy_path(trial, intp(0), fit, count)
    return explained, white
