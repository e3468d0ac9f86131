"""Any radio: a_mk = w_m·exp(−j·2π·(f_c + f_k)·(r_m − r)/c − j·2π·f_k·τ), through a combiner if there is one.

Along evenly spaced subcarriers each antenna's response is a geometric series, so a path costs one complex product a
sample. That runs in single precision on lanes of sixteen antennas: the row of block b and subcarrier k is b·K + k.
"""

from typing import NamedTuple

import numpy as np

from nearfix.estimation.paths.kernels.fit import Fit, path_difference, phasor
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.fft import aligned, clear
from nearfix.numerics.jit import inner, intp
from nearfix.numerics.lanes import ROW, WIDTH, load, store, zero
from nearfix.types import ComplexArray, FloatArray, IntArray, SingleArray


class GeneralRadio(NamedTuple):
    """M antennas, padded with dead ones to whole blocks; K subcarriers; R outputs, none without a combiner."""

    elements: FloatArray
    """(3, M), in wavelengths."""
    weights: FloatArray
    """(M,): the real amplitude of each antenna's response."""
    wavelength: float
    squint: float
    """1 / f_c, or zero for a simulator that leaves the squint out."""
    offsets: FloatArray
    """(K,), in hertz."""
    runs: IntArray
    """Where each run of evenly spaced subcarriers starts, and K."""
    groups: IntArray
    """Where each group of subcarriers starts that is too narrow to squint much, and K."""
    combiner: FloatArray
    """(R, 2, M): real and imaginary parts."""
    forward: SingleArray
    """Row b·M + m: the combiner's column m, for block b of the outputs."""
    backward: SingleArray
    """Row b·R + r: the conjugate of its row r, for block b of the antennas."""


class GeneralSignal(NamedTuple):
    """A snapshot, and room for L paths."""

    radio: GeneralRadio
    alive: FloatArray
    """1 for each row of the snapshot that counts, else 0."""
    samples: SingleArray
    residual: SingleArray
    matched: SingleArray
    """The residual at the antennas: Wᴴ·residual, or without a combiner the residual itself."""
    excess: FloatArray
    """(L, M): r_m − r in wavelengths."""
    slopes: FloatArray
    """(L, 3, M): the derivatives of the phase at the carrier by u, 1/r and v."""
    series: SingleArray
    """For each path, run and block, two rows: the first term of the response, and the ratio."""


@inner
def new_signal(radio: GeneralRadio, alive: FloatArray, samples: SingleArray, paths: int) -> GeneralSignal:
    antennas, residual = len(radio.weights), aligned(len(samples))
    matched = aligned(2 * antennas * len(radio.offsets)) if len(radio.forward) else residual
    series = aligned(4 * paths * (len(radio.runs) - 1) * antennas)
    excess, slopes = np.empty((paths, antennas)), np.empty((paths, 3, antennas))
    return GeneralSignal(radio, alive, samples, residual, matched, excess, slopes, series)


def listen(radio: GeneralRadio, snapshot: ComplexArray, alive: FloatArray, scale: float, paths: int) -> GeneralSignal:
    rows, subcarriers = snapshot.shape
    samples = aligned((rows + WIDTH - 1) // WIDTH * subcarriers * ROW)
    clear(samples, intp(0), len(samples))
    for m in range(rows):
        for k in range(subcarriers if alive[m] else 0):
            at = np.uint64((m // WIDTH * subcarriers + k) * ROW + m % WIDTH)
            samples[at], samples[at + np.uint64(WIDTH)] = snapshot[m, k].real / scale, snapshot[m, k].imag / scale
    return new_signal(radio, alive, samples, paths)


@inner
def series_row(radio: GeneralRadio, path: int, run: int, block: int) -> int:
    return 2 * ((path * (len(radio.runs) - 1) + run) * (len(radio.weights) // WIDTH) + block)


@inner
def run_spacing(radio: GeneralRadio, run: int) -> float:
    first, last = radio.runs[run], radio.runs[run + 1] - 1
    return float((radio.offsets[last] - radio.offsets[first]) / max(last - first, 1))


@inner
def _fill_row(row: SingleArray, excess: FloatArray, factor: float, turns: float) -> None:
    """row = exp(−j·2π·(factor·excess + turns))."""
    for lane in range(min(len(excess), len(row) - WIDTH)):
        row[lane], row[lane + WIDTH] = phasor(-factor * excess[lane] - turns)


@inner
def _steer(signal: GeneralSignal, fit: Fit, path: int) -> None:
    radio, where, excess, slopes = signal.radio, fit.coordinates[path], signal.excess[path], signal.slopes[path]
    u, q, v = where[COSINE], where[INVERSE_RANGE] * radio.wavelength, where[UP_COSINE]
    ahead = fit.sides[path] * np.sqrt(max(1 - u * u - v * v, 1e-12))
    xs, ys, zs, by_u, by_q, by_v = (
        radio.elements[0],
        radio.elements[1],
        radio.elements[2],
        slopes[0],
        slopes[1],
        slopes[2],
    )
    for m in range(len(excess)):
        x, y, z = xs[m], ys[m], zs[m]
        excess[m], by_q[m] = path_difference(x * x + y * y + z * z, x * u + y * ahead + z * v, q)
    for m in range(len(excess)):
        x, y, z, slope = xs[m], ys[m], zs[m], 2 * np.pi * by_q[m]
        by_u[m], by_v[m] = slope * (x - y * u / ahead), slope * (z - y * v / ahead)
        by_q[m] = slope * radio.wavelength * 0.5 * (excess[m] * excess[m] - x * x - y * y - z * z)
    for c in range(DELAY):
        total = weight = 0.0
        for m in range(len(excess)):
            total, weight = total + slopes[c, m] * radio.weights[m], weight + radio.weights[m]
        fit.mean_slopes[path, c] = total / weight
    fit.mean_slopes[path, DELAY] = -np.pi * (radio.offsets[0] + radio.offsets[-1])
    for run in range(len(radio.runs) - 1):
        offset, spacing = radio.offsets[radio.runs[run]], run_spacing(radio, run)
        for block in range(len(excess) // WIDTH):
            at, part = series_row(radio, path, run, block) * ROW, excess[block * WIDTH : (block + 1) * WIDTH]
            _fill_row(signal.series[at:], part, 1 + radio.squint * offset, offset * where[DELAY])
            _fill_row(signal.series[at + ROW :], part, radio.squint * spacing, spacing * where[DELAY])
            for lane in range(WIDTH):
                weight = radio.weights[block * WIDTH + lane]
                signal.series[at + lane] *= weight
                signal.series[at + WIDTH + lane] *= weight


@inner
def _subtract_paths(signal: GeneralSignal, fit: Fit, count: int, target: SingleArray) -> None:
    radio = signal.radio
    for block in range(len(radio.weights) // WIDTH):
        top = block * len(radio.offsets)
        for run in range(len(radio.runs) - 1):
            for path in range(0, count, 2):  # two at a time, so that neither waits for its own last product
                other = min(path + 1, count - 1)
                row, other_row = series_row(radio, path, run, block), series_row(radio, other, run, block)
                first = load(signal.series, row) * np.complex64(fit.gains[path])
                second = load(signal.series, other_row) * np.complex64(fit.gains[other] * (other - path))
                ratio, other_ratio = load(signal.series, row + 1), load(signal.series, other_row + 1)
                for k in range(top + radio.runs[run], top + radio.runs[run + 1]):
                    store(target, k, load(target, k) - first - second)
                    first, second = first * ratio, second * other_ratio


@inner
def _multiply(matrix: SingleArray, columns: int, subcarriers: int, source: SingleArray, target: SingleArray) -> None:
    """target = matrix @ source, at each subcarrier."""
    for block in range(len(matrix) // (ROW * columns)):
        for k in range(subcarriers):
            total = zero()
            for m in range(columns):
                at = np.uint64((m // WIDTH * subcarriers + k) * ROW + m % WIDTH)
                value = np.complex64(complex(source[at], source[at + np.uint64(WIDTH)]))
                total = total + load(matrix, block * columns + m) * value
            store(target, block * subcarriers + k, total)


def evaluate(signal: GeneralSignal, fit: Fit, moved: IntArray, count: int) -> float:
    radio, residual, subcarriers = signal.radio, signal.residual, len(signal.radio.offsets)
    for i in range(len(moved)):
        _steer(signal, fit, moved[i])
    if len(radio.forward):
        clear(signal.matched, intp(0), len(signal.matched))
        _subtract_paths(signal, fit, count, signal.matched)
        _multiply(radio.forward, len(radio.weights), subcarriers, signal.matched, residual)
        for i in range(len(residual)):
            residual[i] += signal.samples[i]
    else:
        for row in range(len(residual) // ROW):
            store(residual, row, load(signal.samples, row))
        _subtract_paths(signal, fit, count, residual)
    for m in range(len(signal.alive)):
        for k in range(0 if signal.alive[m] else subcarriers):
            at = (m // WIDTH * subcarriers + k) * ROW + m % WIDTH
            residual[at] = residual[at + WIDTH] = 0
    if len(radio.forward):
        _multiply(radio.backward, len(signal.alive), subcarriers, residual, signal.matched)
    energy = 0.0
    for i in range(len(residual)):
        energy += np.float64(residual[i]) * np.float64(residual[i])
    return energy


def write_channel(signal: GeneralSignal, fit: Fit, count: int, scale: float, channel: ComplexArray) -> None:
    negated, (antennas, subcarriers) = signal.matched, channel.shape
    clear(negated, intp(0), len(negated))
    _subtract_paths(signal, fit, count, negated)
    for m in range(antennas):
        for k in range(subcarriers):
            at = np.uint64((m // WIDTH * subcarriers + k) * ROW + m % WIDTH)
            channel[m, k] = complex(-scale * negated[at], -scale * negated[at + np.uint64(WIDTH)])
