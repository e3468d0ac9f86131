"""E = ‖y − Σ g_l·a(u_l, q_l)‖² and its normal equations, for a uniform line on one subcarrier. See `signals`.

At the antenna that lies x_m along the axis, the response is the paper's equation 4, with the opposite sign of phase:

    a_m = w_m·exp(j·φ_m),    φ_m = −k·(r_m − r),    r_m² = r² − 2·r·x_m·u + x_m²,
    ∂φ_m/∂u = k·x_m·r/r_m,    ∂φ_m/∂q = k·((r_m − r)² − x_m²)·r / (2·r_m).

With s_u and s_q those slopes less their means, a path's four columns of the Jacobian, by (Re g, Im g, u, q), are

    a,    j·a,    j·g·s_u·a,    j·g·s_q·a.

Their products with the residual take the place of the paper's gradient (equation 18).
"""

from typing import NamedTuple

import numpy as np

from nearfix.estimation.paths.kernels.fit import TINY, NormalEquations, ParameterSpace, PathFit, path_difference
from nearfix.model.coordinates import COSINE, INVERSE_RANGE
from nearfix.numerics.jit import inlined, inner
from nearfix.numerics.vectors import phasor
from nearfix.types import ComplexArray, FloatArray, IntArray

UNKNOWNS = 4
"""Of each path: Re g, Im g, u and q."""


class LineRadio(NamedTuple):
    offsets: FloatArray
    """(M,): x_m, in metres from the centre."""
    weights: FloatArray
    """(M,): w_m, the real amplitude of each antenna's response."""
    wavenumber: float
    """k, in radians a metre."""


class LineSignal(NamedTuple):
    """A snapshot of M antennas, and room for L paths. Real and imaginary parts lie apart, which vectorises better."""

    radio: LineRadio
    samples: FloatArray
    """(2, M): y."""
    residual: FloatArray
    """(2, M): e."""
    real: FloatArray
    """(L, M): Re a."""
    imaginary: FloatArray
    """(L, M): Im a."""
    slope_u: FloatArray
    """(L, M): s_u."""
    slope_q: FloatArray
    """(L, M): s_q."""


@inner
def new_signal(radio: LineRadio, samples: FloatArray, paths: int) -> LineSignal:
    tables = np.empty((4, paths + 1, samples.shape[1]))  # the spare row keeps the four apart in the CPU's cache
    return LineSignal(radio, samples, np.empty(samples.shape), tables[0], tables[1], tables[2], tables[3])


def load_snapshot(
    radio: LineRadio, snapshot: ComplexArray, live_rows: FloatArray, scale: float, paths: int
) -> LineSignal:
    antennas = len(snapshot)
    samples = np.empty((2, antennas))
    weights = np.empty(antennas)
    for m in range(antennas):
        sample = snapshot[m, 0] if live_rows[m] else 0j
        samples[0, m], samples[1, m] = sample.real / scale, sample.imag / scale
        weights[m] = radio.weights[m] * live_rows[m]
    return new_signal(LineRadio(radio.offsets, weights, radio.wavenumber), samples, paths)


@inlined
def _compute_response(signal: LineSignal, fit: PathFit, path: int) -> None:
    """Compute one path's a, s_u and s_q from its coordinates, and note the mean slopes in the fit."""
    u, q = fit.coordinates[path, COSINE], fit.coordinates[path, INVERSE_RANGE]
    offsets, weights, k = signal.radio
    real, imaginary = signal.real[path], signal.imaginary[path]
    slope_u, slope_q = signal.slope_u[path], signal.slope_q[path]
    turns = real  # φ / 2π waits here for the second loop
    antennas = len(offsets)
    sum_u = sum_q = 0.0
    for m in range(antennas):
        x = offsets[m]
        excess, range_ratio = path_difference(x * x, x * u, q)
        by_u = k * range_ratio * x
        by_q = k * range_ratio * 0.5 * (excess * excess - x * x)
        turns[m] = excess * (-k / (2 * np.pi))
        slope_u[m], slope_q[m] = by_u, by_q
        sum_u += by_u
        sum_q += by_q
    mean_u, mean_q = sum_u / antennas, sum_q / antennas
    for m in range(antennas):
        cosine, sine = phasor(turns[m])
        real[m], imaginary[m] = weights[m] * cosine, weights[m] * sine
        slope_u[m] -= mean_u
        slope_q[m] -= mean_q
    fit.mean_slopes[path, COSINE] = mean_u
    fit.mean_slopes[path, INVERSE_RANGE] = mean_q


def evaluate(signal: LineSignal, fit: PathFit, moved: IntArray, count: int) -> float:
    for n in range(len(moved)):
        _compute_response(signal, fit, moved[n])
    e_re, e_im = signal.residual[0], signal.residual[1]
    real, imaginary = signal.real, signal.imaginary
    for m in range(len(e_re)):
        e_re[m], e_im[m] = signal.samples[0, m], signal.samples[1, m]
    for i in range(0, count, 2):  # two paths at a time, g·a and h·b, which halves the stores
        j = min(i + 1, count - 1)
        g = fit.gains[i]
        h = fit.gains[j] if j > i else 0j
        for m in range(len(e_re)):
            a_re, a_im = real[i, m], imaginary[i, m]
            b_re, b_im = real[j, m], imaginary[j, m]
            e_re[m] -= g.real * a_re - g.imag * a_im + h.real * b_re - h.imag * b_im
            e_im[m] -= g.real * a_im + g.imag * a_re + h.real * b_im + h.imag * b_re
    energy = 0.0
    for m in range(len(e_re)):
        energy += e_re[m] * e_re[m] + e_im[m] * e_im[m]
    return energy


@inner
def least_squares_gain(signal: LineSignal, path: int) -> complex:
    """aᴴy / ‖a‖², the paper's equation 19, for a path whose response has been computed."""
    real, imaginary, samples = signal.real[path], signal.imaginary[path], signal.samples
    g_re = g_im = norm = 0.0
    for m in range(len(real)):
        g_re += real[m] * samples[0, m] + imaginary[m] * samples[1, m]
        g_im += real[m] * samples[1, m] - imaginary[m] * samples[0, m]
        norm += real[m] * real[m] + imaginary[m] * imaginary[m]
    return complex(g_re / (norm + TINY), g_im / (norm + TINY))


@inlined
def _diagonal_block(signal: LineSignal, path: int, g: complex, n: int, equations: NormalEquations) -> None:
    """The block of the matrix, and the part of the gradient, of a path with gain g whose unknowns start at row n.

    The sums are named by their factors: w is |a|², c is conj(a)·e, and u and q are the slopes s_u and s_q.
    """
    real, imaginary, residual = signal.real, signal.imaginary, signal.residual
    slope_u, slope_q = signal.slope_u, signal.slope_q
    w = wu = wq = wuu = wuq = wqq = 0.0
    sum_c_re = sum_c_im = cu = cq = 0.0
    for m in range(real.shape[1]):
        a_re, a_im = real[path, m], imaginary[path, m]
        u, q = slope_u[path, m], slope_q[path, m]
        power = a_re * a_re + a_im * a_im
        w += power
        wu += power * u
        wq += power * q
        wuu += power * u * u
        wuq += power * u * q
        wqq += power * q * q
        c_re = a_re * residual[0, m] + a_im * residual[1, m]
        c_im = a_re * residual[1, m] - a_im * residual[0, m]
        quadrature = g.real * c_im - g.imag * c_re  # Im(conj(g)·c)
        sum_c_re += c_re
        sum_c_im += c_im
        cu += quadrature * u
        cq += quadrature * q
    h, gradient = equations
    gg = g.real * g.real + g.imag * g.imag
    gradient[n], gradient[n + 1], gradient[n + 2], gradient[n + 3] = sum_c_re, sum_c_im, cu, cq
    h[n, n] = w
    h[n + 1, n], h[n + 1, n + 1] = 0.0, w
    h[n + 2, n], h[n + 2, n + 1], h[n + 2, n + 2] = -g.imag * wu, g.real * wu, gg * wuu
    h[n + 3, n], h[n + 3, n + 1], h[n + 3, n + 2], h[n + 3, n + 3] = -g.imag * wq, g.real * wq, gg * wuq, gg * wqq


@inlined
def _cross_block(signal: LineSignal, gains: ComplexArray, i: int, j: int, r: int, n: int, h: FloatArray) -> None:
    """The block of the matrix h, from row r and column n, that couples paths i and j.

    With c = conj(a_i)·a_j, the sums are w = Σ c; ui = Σ c·s_u of path i, and likewise qi, uj and qj; and
    uq = Σ Re(conj(g_i)·g_j·c)·(s_u of path i)·(s_q of path j), and likewise uu, qu and qq.
    """
    real, imaginary = signal.real, signal.imaginary
    slope_u, slope_q = signal.slope_u, signal.slope_q
    factor_i, factor_j = (1j * gains[i]).conjugate(), 1j * gains[j]
    both = factor_i * factor_j
    w_re = w_im = ui_re = ui_im = qi_re = qi_im = uj_re = uj_im = qj_re = qj_im = uu = uq = qu = qq = 0.0
    for m in range(real.shape[1]):
        c_re = real[i, m] * real[j, m] + imaginary[i, m] * imaginary[j, m]
        c_im = real[i, m] * imaginary[j, m] - imaginary[i, m] * real[j, m]
        ui, qi = slope_u[i, m], slope_q[i, m]
        uj, qj = slope_u[j, m], slope_q[j, m]
        w_re, w_im = w_re + c_re, w_im + c_im
        ui_re, ui_im = ui_re + ui * c_re, ui_im + ui * c_im
        qi_re, qi_im = qi_re + qi * c_re, qi_im + qi * c_im
        uj_re, uj_im = uj_re + uj * c_re, uj_im + uj * c_im
        qj_re, qj_im = qj_re + qj * c_re, qj_im + qj * c_im
        with_gains = both.real * c_re - both.imag * c_im
        uu += with_gains * ui * uj
        uq += with_gains * ui * qj
        qu += with_gains * qi * uj
        qq += with_gains * qi * qj
    by_uj, by_qj = factor_j * complex(uj_re, uj_im), factor_j * complex(qj_re, qj_im)
    by_ui, by_qi = factor_i * complex(ui_re, ui_im), factor_i * complex(qi_re, qi_im)
    h[r, n], h[r, n + 1], h[r, n + 2], h[r, n + 3] = w_re, -w_im, by_uj.real, by_qj.real
    h[r + 1, n], h[r + 1, n + 1], h[r + 1, n + 2], h[r + 1, n + 3] = w_im, w_re, by_uj.imag, by_qj.imag
    h[r + 2, n], h[r + 2, n + 1], h[r + 2, n + 2], h[r + 2, n + 3] = by_ui.real, -by_ui.imag, uu, uq
    h[r + 3, n], h[r + 3, n + 1], h[r + 3, n + 2], h[r + 3, n + 3] = by_qi.real, -by_qi.imag, qu, qq


def linearise(
    signal: LineSignal, space: ParameterSpace, fit: PathFit, moving: IntArray, equations: NormalEquations
) -> None:
    for i in range(len(moving)):
        _diagonal_block(signal, moving[i], fit.gains[moving[i]], UNKNOWNS * i, equations)
        for j in range(i):
            _cross_block(signal, fit.gains, moving[i], moving[j], UNKNOWNS * i, UNKNOWNS * j, equations.matrix)


def write_channel(signal: LineSignal, fit: PathFit, count: int, scale: float, channel: ComplexArray) -> None:
    samples, residual = signal.samples, signal.residual
    for m in range(len(channel)):
        channel[m, 0] = complex(scale * (samples[0, m] - residual[0, m]), scale * (samples[1, m] - residual[1, m]))
