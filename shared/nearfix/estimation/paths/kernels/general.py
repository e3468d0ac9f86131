"""E = ‖y − W·Σ g_l·a(p_l)‖² for any radio. See `signals`. This extends the paper's equations 4 and 27 to any array,
to a band and to a combiner W. At antenna m, and at the offset f_k from the carrier f_c, a path's response is

    a_mk = w_m·exp(−j·2π·(1 + f_k/f_c)·(r_m − r)/λ − j·2π·f_k·τ).

Along a run of evenly spaced subcarriers that is a geometric series in k, so a path costs one complex product a sample.
It runs in single precision, on `lanes` of sixteen antennas, called a block. Block b at subcarrier k is row b·K + k.
"""

from typing import NamedTuple

import numpy as np

from nearfix.estimation.paths.kernels.fit import PathFit, path_difference
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.jit import inner, intp
from nearfix.numerics.lanes import ROW, WIDTH, load, store, zero
from nearfix.numerics.vectors import aligned, clear, phasor
from nearfix.types import ComplexArray, FloatArray, IntArray, SingleArray


class GeneralRadio(NamedTuple):
    """M antennas, padded with dead ones to whole blocks; K subcarriers; R outputs, none without a combiner."""

    elements: FloatArray
    """(3, M): the antennas' positions in the array's frame, in wavelengths."""
    weights: FloatArray
    """(M,): w_m, the real amplitude of each antenna's response."""
    wavelength: float
    """λ, in metres."""
    squint: float
    """1 / f_c in seconds, or zero for a simulator that leaves the squint out."""
    offsets: FloatArray
    """(K,): f_k, in hertz."""
    runs: IntArray
    """The first subcarrier of each evenly spaced run, and then K."""
    groups: IntArray
    """The first subcarrier of each group that is too narrow to squint much, and then K. See `general_equations`."""
    combiner: FloatArray
    """(R, 2, M): the real and imaginary parts of W."""
    combiner_lanes: SingleArray
    """W for `_multiply`. Row b·M + m is its column m, for block b of the outputs."""
    adjoint_lanes: SingleArray
    """Wᴴ for `_multiply`. Row b·R + r is its column r, for block b of the antennas."""


class GeneralSignal(NamedTuple):
    """A snapshot, and room for L paths."""

    radio: GeneralRadio
    live_rows: FloatArray
    """1 for each antenna or output that counts, else 0."""
    samples: SingleArray
    """y, as rows of lanes."""
    residual: SingleArray
    """e, likewise."""
    antenna_residual: SingleArray
    """Wᴴe. Without a combiner it is the same array as `residual`."""
    excess: FloatArray
    """(L, M): r_m − r, in wavelengths."""
    slopes: FloatArray
    """(L, 3, M): the derivatives of the phase at the carrier by u, q and v."""
    series: SingleArray
    """For each path, run and block, two rows of lanes: the first term of the geometric series, and its ratio."""


@inner
def new_signal(radio: GeneralRadio, live_rows: FloatArray, samples: SingleArray, paths: int) -> GeneralSignal:
    antennas = len(radio.weights)
    residual = aligned(len(samples))
    antenna_residual = aligned(2 * antennas * len(radio.offsets)) if len(radio.combiner) > 0 else residual
    series = aligned(4 * paths * (len(radio.runs) - 1) * antennas)
    excess = np.empty((paths, antennas))
    slopes = np.empty((paths, 3, antennas))
    return GeneralSignal(radio, live_rows, samples, residual, antenna_residual, excess, slopes, series)


@inner
def _sample_index(m: int, k: int, subcarriers: int) -> tuple[np.uint64, np.uint64]:
    """Where the real and the imaginary part of antenna or output m at subcarrier k lie among rows of lanes."""
    real = (m // WIDTH * subcarriers + k) * ROW + m % WIDTH
    return np.uint64(real), np.uint64(real + WIDTH)


def load_snapshot(
    radio: GeneralRadio, snapshot: ComplexArray, live_rows: FloatArray, scale: float, paths: int
) -> GeneralSignal:
    rows, subcarriers = snapshot.shape
    samples = aligned((rows + WIDTH - 1) // WIDTH * subcarriers * ROW)
    clear(samples, intp(0), len(samples))
    for m in range(rows):
        if live_rows[m]:
            for k in range(subcarriers):
                real, imaginary = _sample_index(m, k, subcarriers)
                samples[real], samples[imaginary] = snapshot[m, k].real / scale, snapshot[m, k].imag / scale
    return new_signal(radio, live_rows, samples, paths)


@inner
def series_row(radio: GeneralRadio, path: int, run: int, block: int) -> int:
    """The row of `GeneralSignal.series` with the first term. The ratio is in the next."""
    return 2 * ((path * (len(radio.runs) - 1) + run) * (len(radio.weights) // WIDTH) + block)


@inner
def run_spacing(radio: GeneralRadio, run: int) -> float:
    """Hertz between the subcarriers of a run."""
    first, last = radio.runs[run], radio.runs[run + 1] - 1
    return float((radio.offsets[last] - radio.offsets[first]) / max(last - first, 1))


@inner
def _fill_row(row: SingleArray, excess: FloatArray, factor: float, turns: float) -> None:
    """Set a row of lanes to exp(−j·2π·(factor·excess + turns))."""
    for lane in range(min(len(excess), len(row) - WIDTH)):
        row[lane], row[lane + WIDTH] = phasor(-factor * excess[lane] - turns)


@inner
def _compute_geometry(signal: GeneralSignal, fit: PathFit, path: int) -> None:
    """Compute one path's `excess` and `slopes` from its coordinates, and note the mean slopes in the fit.

    For an antenna at (x, y, z) and the direction (u, ahead, v), all lengths in wavelengths:

        ∂φ/∂u = 2π·(x − y·u/ahead)·r/r_m,    ∂φ/∂q = π·λ·((r_m − r)² − x² − y² − z²)·r/r_m,

    and ∂φ/∂v is like ∂φ/∂u, with z and v.
    """
    radio = signal.radio
    u, v = fit.coordinates[path, COSINE], fit.coordinates[path, UP_COSINE]
    q = fit.coordinates[path, INVERSE_RANGE] * radio.wavelength
    ahead = fit.sides[path] * np.sqrt(max(1 - u * u - v * v, 1e-12))
    xs, ys, zs = radio.elements[0], radio.elements[1], radio.elements[2]
    excess, slopes = signal.excess[path], signal.slopes[path]
    by_u, by_q, by_v = slopes[COSINE], slopes[INVERSE_RANGE], slopes[UP_COSINE]
    range_ratios = by_q  # r / r_m waits here for the second loop
    for m in range(len(excess)):
        x, y, z = xs[m], ys[m], zs[m]
        excess[m], range_ratios[m] = path_difference(x * x + y * y + z * z, x * u + y * ahead + z * v, q)
    for m in range(len(excess)):
        x, y, z = xs[m], ys[m], zs[m]
        factor = 2 * np.pi * range_ratios[m]
        by_u[m] = factor * (x - y * u / ahead)
        by_v[m] = factor * (z - y * v / ahead)
        by_q[m] = factor * radio.wavelength * 0.5 * (excess[m] * excess[m] - x * x - y * y - z * z)
    for c in range(len(slopes)):
        total = total_weight = 0.0
        for m in range(len(excess)):
            total += slopes[c, m] * radio.weights[m]
            total_weight += radio.weights[m]
        fit.mean_slopes[path, c] = total / total_weight
    fit.mean_slopes[path, DELAY] = -np.pi * (radio.offsets[0] + radio.offsets[-1])


@inner
def _compute_series(signal: GeneralSignal, path: int, delay: float) -> None:
    """Compute one path's `series` from its `excess` and its delay."""
    radio = signal.radio
    for run in range(len(radio.runs) - 1):
        offset = radio.offsets[radio.runs[run]]
        spacing = run_spacing(radio, run)
        for block in range(len(radio.weights) // WIDTH):
            start = series_row(radio, path, run, block) * ROW
            excess = signal.excess[path, block * WIDTH : (block + 1) * WIDTH]
            _fill_row(signal.series[start:], excess, 1 + radio.squint * offset, offset * delay)
            _fill_row(signal.series[start + ROW :], excess, radio.squint * spacing, spacing * delay)
            for lane in range(WIDTH):
                weight = radio.weights[block * WIDTH + lane]
                signal.series[start + lane] *= weight
                signal.series[start + WIDTH + lane] *= weight


@inner
def _subtract_paths(signal: GeneralSignal, fit: PathFit, count: int, target: SingleArray) -> None:
    """Subtract Σ g_l·a(p_l) over the first `count` paths from `target`, which is at the antennas."""
    radio = signal.radio
    for block in range(len(radio.weights) // WIDTH):
        first_row = block * len(radio.offsets)
        for run in range(len(radio.runs) - 1):
            for i in range(0, count, 2):  # two paths at a time, so that neither waits for its own last product
                j = min(i + 1, count - 1)
                gain_j = fit.gains[j] if j > i else 0j
                row_i, row_j = series_row(radio, i, run, block), series_row(radio, j, run, block)
                term_i = load(signal.series, row_i) * np.complex64(fit.gains[i])
                term_j = load(signal.series, row_j) * np.complex64(gain_j)
                ratio_i, ratio_j = load(signal.series, row_i + 1), load(signal.series, row_j + 1)
                for row in range(first_row + radio.runs[run], first_row + radio.runs[run + 1]):
                    store(target, row, load(target, row) - term_i - term_j)
                    term_i, term_j = term_i * ratio_i, term_j * ratio_j


@inner
def _multiply(matrix: SingleArray, columns: int, subcarriers: int, source: SingleArray, target: SingleArray) -> None:
    """Set target = matrix·source at each subcarrier."""
    for block in range(len(matrix) // (ROW * columns)):
        for k in range(subcarriers):
            total = zero()
            for m in range(columns):
                real, imaginary = _sample_index(m, k, subcarriers)
                value = np.complex64(complex(source[real], source[imaginary]))
                total = total + load(matrix, block * columns + m) * value
            store(target, block * subcarriers + k, total)


def evaluate(signal: GeneralSignal, fit: PathFit, moved: IntArray, count: int) -> float:
    radio, residual = signal.radio, signal.residual
    subcarriers = len(radio.offsets)
    has_combiner = len(radio.combiner) > 0
    for n in range(len(moved)):
        _compute_geometry(signal, fit, moved[n])
        _compute_series(signal, moved[n], fit.coordinates[moved[n], DELAY])
    if has_combiner:
        negated_channel = signal.antenna_residual
        clear(negated_channel, intp(0), len(negated_channel))
        _subtract_paths(signal, fit, count, negated_channel)
        _multiply(radio.combiner_lanes, len(radio.weights), subcarriers, negated_channel, residual)
        for i in range(len(residual)):
            residual[i] += signal.samples[i]
    else:
        for row in range(len(residual) // ROW):
            store(residual, row, load(signal.samples, row))
        _subtract_paths(signal, fit, count, residual)
    for m in range(len(signal.live_rows)):
        if not signal.live_rows[m]:
            for k in range(subcarriers):
                real, imaginary = _sample_index(m, k, subcarriers)
                residual[real] = residual[imaginary] = 0
    if has_combiner:
        _multiply(radio.adjoint_lanes, len(signal.live_rows), subcarriers, residual, signal.antenna_residual)
    energy = 0.0
    for i in range(len(residual)):
        energy += np.float64(residual[i]) * np.float64(residual[i])
    return energy


def write_channel(signal: GeneralSignal, fit: PathFit, count: int, scale: float, channel: ComplexArray) -> None:
    antennas, subcarriers = channel.shape
    negated_channel = signal.antenna_residual
    clear(negated_channel, intp(0), len(negated_channel))
    _subtract_paths(signal, fit, count, negated_channel)
    for m in range(antennas):
        for k in range(subcarriers):
            real, imaginary = _sample_index(m, k, subcarriers)
            channel[m, k] = complex(-scale * negated_channel[real], -scale * negated_channel[imaginary])
