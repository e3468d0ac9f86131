"""The normal equations Re(JᴴJ)·δ = Re(Jᴴe) of any radio, without forming J. This goes beyond the paper.

With s_c = ∂φ/∂p_c less its mean, a path's columns of J, by Re g, Im g and each free coordinate c, are

    W·a,    j·W·a,    j·g·W·(s_c·a).

The gradient Re(Jᴴe) is exact. For the matrix, a path within one group of subcarriers is taken as an outer product,

    a_mk ≈ (the response at antenna m at the group's centre) · exp(−j·2π·f_k·τ),

of a spatial factor and a tone. Each entry is then a sum over the antennas times a sum over the subcarriers. What that
leaves out, the squint within a group, changes the steps and the covariances a little, but not the optimum.
"""

import numpy as np

from nearfix.estimation.paths.kernels.fit import GAIN_UNKNOWNS, NormalEquations, ParameterSpace, PathFit
from nearfix.estimation.paths.kernels.general import GeneralSignal, run_spacing, series_row
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.jit import inner, intp
from nearfix.numerics.lanes import ROW, WIDTH, conjugate, load, store, zero
from nearfix.numerics.vectors import aligned, phasor
from nearfix.types import ComplexArray, FloatArray, IntArray, SingleArray

FACTORS = 4
"""A path's spatial factors: its response, and that times s_u, s_q and s_v."""


@inner
def _correlate(signal: GeneralSignal, path: int, scratch: SingleArray, sums: ComplexArray) -> complex:
    """Set sums[c] = Σ (∂φ/∂p_c)·conj(a)·Wᴴe for each coordinate c, and return Σ conj(a)·Wᴴe, over all samples.

    Within a run the slopes are linear in the subcarrier's number n, so each antenna needs only the two sums
    Σ conj(a)·Wᴴe and Σ n·conj(a)·Wᴴe. They are a polynomial in the series' ratio and its derivative, by Horner's rule.
    """
    radio, slopes = signal.radio, signal.slopes[path]
    total = by_u = by_q = by_v = by_offset = 0j
    for run in range(len(radio.runs) - 1):
        offset = radio.offsets[radio.runs[run]]
        spacing = run_spacing(radio, run)
        for block in range(len(radio.weights) // WIDTH):
            row = series_row(radio, path, run, block)
            first, ratio = conjugate(load(signal.series, row)), conjugate(load(signal.series, row + 1))
            first_row = block * len(radio.offsets)
            polynomial = derivative = zero()
            for k in range(first_row + radio.runs[run + 1] - 1, first_row + radio.runs[run] - 1, -1):
                derivative = derivative * ratio + polynomial
                polynomial = polynomial * ratio + load(signal.antenna_residual, k)
            store(scratch, 0, polynomial * first)
            store(scratch, 1, derivative * ratio * first)
            for lane in range(WIDTH):
                m = np.uint64(block * WIDTH + lane)
                plain = complex(np.float64(scratch[lane]), np.float64(scratch[lane + WIDTH]))
                times_offset = offset * plain + spacing * complex(scratch[ROW + lane], scratch[ROW + WIDTH + lane])
                squinted = plain + radio.squint * times_offset
                total += plain
                by_offset += times_offset
                by_u += slopes[COSINE, m] * squinted
                by_q += slopes[INVERSE_RANGE, m] * squinted
                by_v += slopes[UP_COSINE, m] * squinted
    sums[COSINE], sums[INVERSE_RANGE], sums[UP_COSINE], sums[DELAY] = by_u, by_q, by_v, -2 * np.pi * by_offset
    return total


@inner
def _spatial_factors(
    signal: GeneralSignal, fit: PathFit, path: int, frequency_ratio: float, factors: FloatArray
) -> None:
    """Fill `factors`, shape (FACTORS, 2, M) with real and imaginary parts, at `frequency_ratio` times the carrier."""
    excess, weights = signal.excess[path], signal.radio.weights
    real, imaginary = factors[0, 0], factors[0, 1]
    for m in range(len(excess)):
        cosine, sine = phasor(-frequency_ratio * excess[m])
        real[m], imaginary[m] = weights[m] * cosine, weights[m] * sine
    for c in range(FACTORS - 1):
        slopes, mean = signal.slopes[path, c], fit.mean_slopes[path, c]
        for part in range(2):
            source, target = factors[0, part], factors[1 + c, part]
            for m in range(len(excess)):
                target[m] = source[m] * (frequency_ratio * slopes[m] - mean)


@inner
def _four_products(left: FloatArray, right: FloatArray, sign: float, products: ComplexArray) -> None:
    """Set products[n] = Σ (left[0] + sign·j·left[1])·(right[n, 0] + j·right[n, 1]) for the four factors n."""
    re0 = im0 = re1 = im1 = re2 = im2 = re3 = im3 = 0.0
    for m in range(left.shape[1]):
        a, b = left[0, m], sign * left[1, m]
        re0, im0 = re0 + (a * right[0, 0, m] - b * right[0, 1, m]), im0 + (a * right[0, 1, m] + b * right[0, 0, m])
        re1, im1 = re1 + (a * right[1, 0, m] - b * right[1, 1, m]), im1 + (a * right[1, 1, m] + b * right[1, 0, m])
        re2, im2 = re2 + (a * right[2, 0, m] - b * right[2, 1, m]), im2 + (a * right[2, 1, m] + b * right[2, 0, m])
        re3, im3 = re3 + (a * right[3, 0, m] - b * right[3, 1, m]), im3 + (a * right[3, 1, m] + b * right[3, 0, m])
    products[0], products[1] = complex(re0, im0), complex(re1, im1)
    products[2], products[3] = complex(re2, im2), complex(re3, im3)


@inner
def _combine(signal: GeneralSignal, factors: FloatArray, scratch: ComplexArray, combined: FloatArray) -> None:
    """Set `combined`, shape (FACTORS, 2, rows), to W·factors, with zero where a row is dead."""
    combiner, live_rows = signal.radio.combiner, signal.live_rows
    has_combiner = len(combiner) > 0
    for row in range(len(live_rows)):
        if has_combiner:
            _four_products(combiner[row], factors, 1.0, scratch)
        for n in range(FACTORS):
            value = scratch[n] if has_combiner else complex(factors[n, 0, row], factors[n, 1, row])
            combined[n, 0, row], combined[n, 1, row] = live_rows[row] * value.real, live_rows[row] * value.imag


@inner
def _fill_tone(offsets: FloatArray, delay: float, real: FloatArray, imaginary: FloatArray) -> None:
    """exp(−j·2π·f_k·τ)"""
    for k in range(len(offsets)):
        real[k], imaginary[k] = phasor(-offsets[k] * delay)


@inner
def _tone_moments(left: FloatArray, right: FloatArray, delay_slopes: FloatArray) -> tuple[complex, complex, complex]:
    """Σ conj(left)·right·s_τⁿ over the subcarriers, for n = 0, 1, 2."""
    re0 = im0 = re1 = im1 = re2 = im2 = 0.0
    for k in range(len(delay_slopes)):
        real = left[0, k] * right[0, k] + left[1, k] * right[1, k]
        imaginary = left[0, k] * right[1, k] - left[1, k] * right[0, k]
        s = delay_slopes[k]
        re0, im0 = re0 + real, im0 + imaginary
        re1, im1 = re1 + s * real, im1 + s * imaginary
        re2, im2 = re2 + s * s * real, im2 + s * s * imaginary
    return complex(re0, im0), complex(re1, im1), complex(re2, im2)


@inner
def _factor_and_order(coordinate: int) -> tuple[int, int]:
    """A coordinate's column of J is this spatial factor, times the tone, times this power of s_τ."""
    if coordinate == DELAY:
        return 0, 1
    return 1 + coordinate, 0


@inner
def _add_block(
    block: FloatArray,
    free: IntArray,
    gains: tuple[complex, complex],
    spatial: ComplexArray,
    moments: tuple[complex, complex, complex],
) -> None:
    """Add one group's part of Re(J_iᴴ·J_j), for two paths with these gains, to the top left of `block`.

    `spatial`, shape (FACTORS, FACTORS), has the inner products of their spatial factors, and `moments` of their tones.
    """
    left, right = (1j * gains[0]).conjugate(), 1j * gains[1]
    gain_by_gain = spatial[0, 0] * moments[0]
    block[0, 0] += gain_by_gain.real
    block[0, 1] -= gain_by_gain.imag
    block[1, 0] += gain_by_gain.imag
    block[1, 1] += gain_by_gain.real
    for a in range(len(free)):
        factor_a, order_a = _factor_and_order(free[a])
        gain_by_coordinate = right * spatial[0, factor_a] * moments[order_a]
        coordinate_by_gain = left * spatial[factor_a, 0] * moments[order_a]
        block[0, GAIN_UNKNOWNS + a] += gain_by_coordinate.real
        block[1, GAIN_UNKNOWNS + a] += gain_by_coordinate.imag
        block[GAIN_UNKNOWNS + a, 0] += coordinate_by_gain.real
        block[GAIN_UNKNOWNS + a, 1] -= coordinate_by_gain.imag
        for b in range(len(free)):
            factor_b, order_b = _factor_and_order(free[b])
            product = left * right * moments[order_a + order_b] * spatial[factor_a, factor_b]
            block[GAIN_UNKNOWNS + a, GAIN_UNKNOWNS + b] += product.real


@inner
def _add_group(
    matrix: FloatArray,
    fit: PathFit,
    free: IntArray,
    moving: IntArray,
    combined: FloatArray,
    tones: FloatArray,
    delay_slopes: FloatArray,
    spatial: ComplexArray,
) -> None:
    """Add one group of subcarriers to the matrix, for every pair of the moving paths. `spatial` is scratch."""
    width = GAIN_UNKNOWNS + len(free)
    for i in range(len(moving)):
        for j in range(i + 1):
            for n in range(FACTORS):
                _four_products(combined[i, n], combined[j], -1.0, spatial[n])
            gains = fit.gains[moving[i]], fit.gains[moving[j]]
            moments = _tone_moments(tones[i], tones[j], delay_slopes)
            _add_block(matrix[width * i :, width * j :], free, gains, spatial, moments)


def linearise(
    signal: GeneralSignal, space: ParameterSpace, fit: PathFit, moving: IntArray, equations: NormalEquations
) -> None:
    radio = signal.radio
    matrix, gradient = equations
    free = space.free[: space.free_count]
    count = len(moving)
    width = GAIN_UNKNOWNS + len(free)
    scratch = aligned(intp(2 * ROW))
    sums = np.empty(COORDINATES, np.complex128)
    for i in range(count):
        path = moving[i]
        correlation = _correlate(signal, path, scratch, sums)
        gradient[width * i], gradient[width * i + 1] = correlation.real, correlation.imag
        for a in range(len(free)):
            centred = sums[free[a]] - fit.mean_slopes[path, free[a]] * correlation
            gradient[width * i + GAIN_UNKNOWNS + a] = (fit.gains[path].conjugate() * centred).imag
        matrix[width * i : width * (i + 1), : width * (i + 1)] = 0

    factors = np.empty((FACTORS, 2, len(radio.weights)))
    combined = np.empty((count, FACTORS, 2, len(signal.live_rows)))
    spatial = np.empty((FACTORS, FACTORS), np.complex128)
    for group in range(len(radio.groups) - 1):
        offsets = radio.offsets[radio.groups[group] : radio.groups[group + 1]]
        frequency_ratio = 1 + radio.squint * (offsets[0] + offsets[-1]) / 2
        tones = np.empty((count, 2, len(offsets)))
        delay_slopes = np.empty(len(offsets))
        for k in range(len(offsets)):
            delay_slopes[k] = -2 * np.pi * offsets[k] - fit.mean_slopes[moving[0], DELAY]  # all paths share that mean
        for i in range(count):
            _spatial_factors(signal, fit, moving[i], frequency_ratio, factors)
            _combine(signal, factors, spatial[0], combined[i])
            _fill_tone(offsets, fit.coordinates[moving[i], DELAY], tones[i, 0], tones[i, 1])
        _add_group(matrix, fit, free, moving, combined, tones, delay_slopes, spatial)
