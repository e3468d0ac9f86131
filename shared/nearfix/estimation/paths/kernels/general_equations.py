"""The normal equations of any radio, without a Jacobian of the snapshot's size.

The gradient is exact. For the normal matrix, a path within one group of subcarriers is taken as the outer product of
its response at the group's centre and its tone exp(−j·2π·f_k·τ). Each entry is then a product of two short sums. What
that leaves out, the squint within a group, changes the steps and the covariances a little, but not the optimum.
"""

import numpy as np

from nearfix.estimation.paths.kernels.fit import Equations, Fit, phasor
from nearfix.estimation.paths.kernels.general import GeneralSignal, run_spacing, series_row
from nearfix.model.coordinates import DELAY
from nearfix.numerics.fft import aligned
from nearfix.numerics.jit import inner
from nearfix.numerics.lanes import ROW, WIDTH, conjugate, load, store, zero
from nearfix.types import ComplexArray, FloatArray, IntArray, SingleArray


@inner
def _correlate(signal: GeneralSignal, path: int, scratch: SingleArray, sums: ComplexArray) -> None:
    """Σ conj(a)·residual weighted by the phase's slope by each coordinate, and last unweighted, into `sums`."""
    radio, slopes = signal.radio, signal.slopes[path]
    for c in range(len(sums)):
        sums[c] = 0
    for run in range(len(radio.runs) - 1):
        offset, spacing = radio.offsets[radio.runs[run]], run_spacing(radio, run)
        for block in range(len(radio.weights) // WIDTH):
            row, top = series_row(radio, path, run, block), block * len(radio.offsets)
            first, ratio = conjugate(load(signal.series, row)), conjugate(load(signal.series, row + 1))
            plain = ramp = zero()
            for k in range(top + radio.runs[run + 1] - 1, top + radio.runs[run] - 1, -1):  # Horner's rule
                plain, ramp = plain * ratio + load(signal.matched, k), ramp * ratio + plain
            store(scratch, 0, plain * first)
            store(scratch, 1, ramp * ratio * first)
            total = by_delay = by_u = by_q = by_v = 0j
            for lane in range(WIDTH):
                m, own = np.uint64(block * WIDTH + lane), complex(scratch[lane], scratch[lane + WIDTH]) + 0j
                by_offset = offset * own + spacing * complex(scratch[ROW + lane], scratch[ROW + WIDTH + lane])
                squinted = own + radio.squint * by_offset
                total, by_delay = total + own, by_delay + by_offset
                by_u, by_q = by_u + slopes[0, m] * squinted, by_q + slopes[1, m] * squinted
                by_v += slopes[2, m] * squinted
            for c, value in enumerate((by_u, by_q, by_v, -2 * np.pi * by_delay, total)):
                sums[c] += value


@inner
def _spatial_factors(signal: GeneralSignal, fit: Fit, path: int, stretch: float, factors: FloatArray) -> None:
    """factors[0] = the response at `stretch` times the carrier; factors[1 + c] = that times its slope by c."""
    excess, weights, real, imaginary = signal.excess[path], signal.radio.weights, factors[0, 0], factors[0, 1]
    for m in range(len(excess)):
        cosine, sine = phasor(-stretch * excess[m])
        real[m], imaginary[m] = weights[m] * cosine, weights[m] * sine
    for c in range(DELAY):
        slopes, mean = signal.slopes[path, c], fit.mean_slopes[path, c]
        for part in range(2):
            source, target = factors[0, part], factors[1 + c, part]
            for m in range(len(excess)):
                target[m] = source[m] * (stretch * slopes[m] - mean)


@inner
def _four_products(left: FloatArray, right: FloatArray, sign: float, products: ComplexArray) -> None:
    """products[b] = Σ (left[0] + sign·j·left[1])·(right[b, 0] + j·right[b, 1]) for b = 0…3."""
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
def _heard(signal: GeneralSignal, factors: FloatArray, products: ComplexArray, heard: FloatArray) -> None:
    """The factors as the snapshot's rows hear them: through the combiner, and zero where a row is dead."""
    combiner = signal.radio.combiner
    for row in range(len(signal.alive)):
        if len(combiner):
            _four_products(combiner[row], factors, 1.0, products)
        for b in range(4):
            value = products[b] if len(combiner) else complex(factors[b, 0, row], factors[b, 1, row])
            heard[b, 0, row], heard[b, 1, row] = signal.alive[row] * value.real, signal.alive[row] * value.imag


@inner
def _tone_moments(left: FloatArray, right: FloatArray, slopes: FloatArray) -> tuple[complex, complex, complex]:
    """Σ conj(left)·right·slopesᵖ for p = 0, 1, 2."""
    re0 = im0 = re1 = im1 = re2 = im2 = 0.0
    for k in range(len(slopes)):
        a, b = left[0, k] * right[0, k] + left[1, k] * right[1, k], left[0, k] * right[1, k] - left[1, k] * right[0, k]
        w = slopes[k]
        re0, im0, re1, im1, re2, im2 = re0 + a, im0 + b, re1 + w * a, im1 + w * b, re2 + w * w * a, im2 + w * w * b
    return complex(re0, im0), complex(re1, im1), complex(re2, im2)


@inner
def _add_block(
    block: FloatArray,
    free: IntArray,
    gains: tuple[complex, complex],
    spatial: ComplexArray,
    moments: tuple[complex, complex, complex],
) -> None:
    """Add two paths' coupling within one group to the top left of `block`."""
    left, right, plain = (1j * gains[0]).conjugate(), 1j * gains[1], spatial[0, 0] * moments[0]
    block[0, 0], block[0, 1] = block[0, 0] + plain.real, block[0, 1] - plain.imag
    block[1, 0], block[1, 1] = block[1, 0] + plain.imag, block[1, 1] + plain.real
    for a in range(len(free)):
        i, p = (free[a] + 1) % 4, free[a] // DELAY  # the delay leaves the spatial factor as it is
        above, beside = right * spatial[0, i] * moments[p], left * spatial[i, 0] * moments[p]
        block[0, 2 + a], block[1, 2 + a] = block[0, 2 + a] + above.real, block[1, 2 + a] + above.imag
        block[2 + a, 0], block[2 + a, 1] = block[2 + a, 0] + beside.real, block[2 + a, 1] - beside.imag
        for b in range(len(free)):
            block[2 + a, 2 + b] += (left * right * moments[p + free[b] // DELAY] * spatial[i, (free[b] + 1) % 4]).real


def linearise(signal: GeneralSignal, fit: Fit, free: IntArray, moving: IntArray, equations: Equations) -> None:
    radio, count, width = signal.radio, len(moving), 2 + len(free)
    scratch, sums, spatial = aligned(2 * ROW), np.empty(5, np.complex128), np.empty((4, 4), np.complex128)
    for i in range(count):
        path = moving[i]
        _correlate(signal, path, scratch, sums)
        equations.gradient[width * i], equations.gradient[width * i + 1] = sums[-1].real, sums[-1].imag
        for a in range(len(free)):
            pull = sums[free[a]] - fit.mean_slopes[path, free[a]] * sums[-1]
            equations.gradient[width * i + 2 + a] = (fit.gains[path].conjugate() * pull).imag
        equations.normal[width * i : width * (i + 1), : width * (i + 1)] = 0
    factors, heard = np.empty((4, 2, len(radio.weights))), np.empty((count, 4, 2, len(signal.alive)))
    for group in range(len(radio.groups) - 1):
        offsets = radio.offsets[radio.groups[group] : radio.groups[group + 1]]
        tones, slopes = np.empty((count, 2, len(offsets))), np.empty(len(offsets))
        for k in range(len(offsets)):
            slopes[k] = -2 * np.pi * offsets[k] - fit.mean_slopes[moving[0], DELAY]
        for i in range(count):
            _spatial_factors(signal, fit, moving[i], 1 + radio.squint * (offsets[0] + offsets[-1]) / 2, factors)
            _heard(signal, factors, sums, heard[i])
            _fill_tone(offsets, fit.coordinates[moving[i], DELAY], tones[i, 0], tones[i, 1])
        _add_group(equations.normal, fit, free, moving, heard, tones, slopes, spatial)


@inner
def _fill_tone(offsets: FloatArray, delay: float, real: FloatArray, imaginary: FloatArray) -> None:
    for k in range(len(offsets)):
        real[k], imaginary[k] = phasor(-offsets[k] * delay)


@inner
def _add_group(
    normal: FloatArray,
    fit: Fit,
    free: IntArray,
    moving: IntArray,
    heard: FloatArray,
    tones: FloatArray,
    slopes: FloatArray,
    spatial: ComplexArray,
) -> None:
    width = 2 + len(free)
    for i in range(len(moving)):
        for j in range(i + 1):
            for a in range(4):
                _four_products(heard[i, a], heard[j], -1.0, spatial[a])
            gains, moments = (fit.gains[moving[i]], fit.gains[moving[j]]), _tone_moments(tones[i], tones[j], slopes)
            _add_block(normal[width * i :, width * j :], free, gains, spatial, moments)
