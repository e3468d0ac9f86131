"""A uniform line on one subcarrier: a_m = w_m·exp(−j·k·(r_m − r)), its phase slopes, and the normal equations."""

from typing import NamedTuple

import numpy as np

from nearfix.estimation.paths.kernels.fit import Equations, Fit, path_difference, phasor
from nearfix.model.coordinates import COSINE, INVERSE_RANGE
from nearfix.numerics.jit import inner
from nearfix.types import ComplexArray, FloatArray, IntArray


class LineRadio(NamedTuple):
    offsets: FloatArray
    """Each antenna's place along the axis, in metres."""
    weights: FloatArray
    """The real amplitude of each antenna's response."""
    wavenumber: float


class LineSignal(NamedTuple):
    """A snapshot of M antennas, and room for L paths. Real and imaginary parts lie apart, which vectorises better."""

    radio: LineRadio
    samples: FloatArray
    """(2, M)"""
    residual: FloatArray
    """(2, M)"""
    real: FloatArray
    """(L, M): of each path's response."""
    imaginary: FloatArray
    by_u: FloatArray
    """(L, M): the phase's derivative by the cosine, less its mean."""
    by_q: FloatArray
    """(L, M): the same by the inverse range."""


@inner
def new_signal(radio: LineRadio, samples: FloatArray, paths: int) -> LineSignal:
    waves = np.empty((4, paths + 1, samples.shape[1]))  # the spare row keeps the four apart in the cache
    return LineSignal(radio, samples, np.empty(samples.shape), waves[0], waves[1], waves[2], waves[3])


def listen(radio: LineRadio, snapshot: ComplexArray, alive: FloatArray, scale: float, paths: int) -> LineSignal:
    samples, weights = np.zeros((2, len(snapshot))), np.empty(len(snapshot))
    for m in range(len(snapshot)):
        weights[m] = radio.weights[m] * alive[m]
        if alive[m]:
            samples[0, m], samples[1, m] = snapshot[m, 0].real / scale, snapshot[m, 0].imag / scale
    return new_signal(LineRadio(radio.offsets, weights, radio.wavenumber), samples, paths)


@inner
def steer(signal: LineSignal, fit: Fit, path: int) -> None:
    """Compute one path's response and slopes from its coordinates."""
    u, q = fit.coordinates[path, COSINE], fit.coordinates[path, INVERSE_RANGE]
    offsets, weights, k = signal.radio
    real, imaginary, by_u, by_q = signal.real[path], signal.imaginary[path], signal.by_u[path], signal.by_q[path]
    antennas = len(offsets)
    sum_u = sum_q = 0.0
    for m in range(antennas):
        x = offsets[m]
        excess, nearness = path_difference(x * x, x * u, q)
        slope_u, slope_q = k * nearness * x, k * nearness * 0.5 * (excess * excess - x * x)
        real[m], by_u[m], by_q[m] = excess * (-k / (2 * np.pi)), slope_u, slope_q
        sum_u += slope_u
        sum_q += slope_q
    mean_u, mean_q = sum_u / antennas, sum_q / antennas
    for m in range(antennas):
        cosine, sine = phasor(real[m])
        real[m], imaginary[m] = weights[m] * cosine, weights[m] * sine
        by_u[m] -= mean_u
        by_q[m] -= mean_q
    fit.mean_slopes[path, COSINE], fit.mean_slopes[path, INVERSE_RANGE] = mean_u, mean_q


def evaluate(signal: LineSignal, fit: Fit, moved: IntArray, count: int) -> float:
    for i in range(len(moved)):
        steer(signal, fit, moved[i])
    left_re, left_im = signal.residual[0], signal.residual[1]
    for m in range(len(left_re)):
        left_re[m], left_im[m] = signal.samples[0, m], signal.samples[1, m]
    real, imaginary = signal.real, signal.imaginary
    for i in range(0, count, 2):  # two at a time, which halves the stores
        j = min(i + 1, count - 1)
        g_re, g_im = fit.gains[i].real, fit.gains[i].imag
        h_re, h_im = (j - i) * fit.gains[j].real, (j - i) * fit.gains[j].imag
        for m in range(len(left_re)):
            a_re, a_im, b_re, b_im = real[i, m], imaginary[i, m], real[j, m], imaginary[j, m]
            left_re[m] -= g_re * a_re - g_im * a_im + h_re * b_re - h_im * b_im
            left_im[m] -= g_re * a_im + g_im * a_re + h_re * b_im + h_im * b_re
    energy = 0.0
    for m in range(len(left_re)):
        energy += left_re[m] * left_re[m] + left_im[m] * left_im[m]
    return energy


@inner
def matched_gain(signal: LineSignal, path: int) -> complex:
    """The least-squares gain that one steered path would have alone in the samples."""
    real, imaginary, samples = signal.real[path], signal.imaginary[path], signal.samples
    g_re = g_im = norm = 0.0
    for m in range(len(real)):
        g_re += real[m] * samples[0, m] + imaginary[m] * samples[1, m]
        g_im += real[m] * samples[1, m] - imaginary[m] * samples[0, m]
        norm += real[m] * real[m] + imaginary[m] * imaginary[m]
    return complex(g_re / (norm + 1e-300), g_im / (norm + 1e-300))


@inner
def _own_terms(signal: LineSignal, gains: ComplexArray, i: int, n: int, h: FloatArray, g: FloatArray) -> None:
    """Path i's diagonal block of the normal matrix h, and its part of the gradient g, from row n."""
    real, imaginary, by_u, by_q, residual = signal.real, signal.imaginary, signal.by_u, signal.by_q, signal.residual
    w = wu = wq = wuu = wuq = wqq = r_re = r_im = ru = rq = 0.0
    g_re, g_im = gains[i].real, gains[i].imag
    for m in range(real.shape[1]):
        a_re, a_im, su, sq = real[i, m], imaginary[i, m], by_u[i, m], by_q[i, m]
        power = a_re * a_re + a_im * a_im
        c_re, c_im = a_re * residual[0, m] + a_im * residual[1, m], a_re * residual[1, m] - a_im * residual[0, m]
        pull = g_re * c_im - g_im * c_re
        w, wu, wq = w + power, wu + power * su, wq + power * sq
        wuu, wuq, wqq = wuu + power * su * su, wuq + power * su * sq, wqq + power * sq * sq
        r_re, r_im, ru, rq = r_re + c_re, r_im + c_im, ru + pull * su, rq + pull * sq
    strength = g_re * g_re + g_im * g_im
    g[n], g[n + 1], g[n + 2], g[n + 3] = r_re, r_im, ru, rq
    h[n, n], h[n + 1, n], h[n + 1, n + 1] = w, 0.0, w
    h[n + 2, n], h[n + 2, n + 1], h[n + 2, n + 2] = -g_im * wu, g_re * wu, strength * wuu
    h[n + 3, n], h[n + 3, n + 1], h[n + 3, n + 2], h[n + 3, n + 3] = (
        -g_im * wq,
        g_re * wq,
        strength * wuq,
        strength * wqq,
    )


@inner
def _cross_terms(signal: LineSignal, gains: ComplexArray, i: int, j: int, r: int, n: int, h: FloatArray) -> None:
    """The block of the normal matrix h, at row r and column n, that couples paths i and j."""
    real, imaginary, by_u, by_q = signal.real, signal.imaginary, signal.by_u, signal.by_q
    gi, gj = (1j * gains[i]).conjugate(), 1j * gains[j]
    both = gi * gj
    w_re = w_im = ui_re = ui_im = qi_re = qi_im = uj_re = uj_im = qj_re = qj_im = uu = uq = qu = qq = 0.0
    for m in range(real.shape[1]):
        c_re = real[i, m] * real[j, m] + imaginary[i, m] * imaginary[j, m]
        c_im = real[i, m] * imaginary[j, m] - imaginary[i, m] * real[j, m]
        ui, qi, uj, qj = by_u[i, m], by_q[i, m], by_u[j, m], by_q[j, m]
        w_re, w_im = w_re + c_re, w_im + c_im
        ui_re, ui_im, qi_re, qi_im = ui_re + ui * c_re, ui_im + ui * c_im, qi_re + qi * c_re, qi_im + qi * c_im
        uj_re, uj_im, qj_re, qj_im = uj_re + uj * c_re, uj_im + uj * c_im, qj_re + qj * c_re, qj_im + qj * c_im
        c = both.real * c_re - both.imag * c_im
        uu, uq, qu, qq = uu + c * ui * uj, uq + c * ui * qj, qu + c * qi * uj, qq + c * qi * qj
    by_uj, by_qj = gj * complex(uj_re, uj_im), gj * complex(qj_re, qj_im)
    by_ui, by_qi = gi * complex(ui_re, ui_im), gi * complex(qi_re, qi_im)
    h[r, n], h[r, n + 1], h[r, n + 2], h[r, n + 3] = w_re, -w_im, by_uj.real, by_qj.real
    h[r + 1, n], h[r + 1, n + 1], h[r + 1, n + 2], h[r + 1, n + 3] = w_im, w_re, by_uj.imag, by_qj.imag
    h[r + 2, n], h[r + 2, n + 1], h[r + 2, n + 2], h[r + 2, n + 3] = by_ui.real, -by_ui.imag, uu, uq
    h[r + 3, n], h[r + 3, n + 1], h[r + 3, n + 2], h[r + 3, n + 3] = by_qi.real, -by_qi.imag, qu, qq


def linearise(signal: LineSignal, fit: Fit, free: IntArray, moving: IntArray, equations: Equations) -> None:
    for i in range(len(moving)):
        _own_terms(signal, fit.gains, moving[i], 4 * i, equations.normal, equations.gradient)
        for j in range(i):
            _cross_terms(signal, fit.gains, moving[i], moving[j], 4 * i, 4 * j, equations.normal)


def write_channel(signal: LineSignal, fit: Fit, count: int, scale: float, channel: ComplexArray) -> None:
    samples, residual = signal.samples, signal.residual
    for m in range(len(channel)):
        channel[m, 0] = complex(scale * (samples[0, m] - residual[0, m]), scale * (samples[1, m] - residual[1, m]))
