"""The channel that a user at x makes at each antenna m, as a Gaussian process over x:

    h_m(x) = level_m · [ a_m(x) · (g_m / level_m + u_m(x)) + e_m(x) + noise ]

a_m is the direct path and g_m the antenna's gain. u_m varies over about a metre, as an element's pattern does. e_m is
the sum of the echoes. Without an echo map, and away from its survey, u and e have mean zero.

This goes beyond the paper, whose model has discrete paths of even amplitude across a compact array.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.spatial.distance import cdist

from nearfix.site.echo_map import EchoMap
from nearfix.types import ComplexArray, FloatArray

_TAPER_WAVELENGTHS = 5.0
"""The standard deviation of the Gaussian that tapers the echoes' correlation."""
_REACH_WAVELENGTHS = 4 * _TAPER_WAVELENGTHS
"""Surveyed points farther away than this are left out. Their correlation is below 3e-6."""
_JITTER = 1e-6
"""Added to the diagonal of the anchors' correlation, which is otherwise nearly singular."""


def direct_channel(antennas: FloatArray, wavelength: float, points: FloatArray) -> ComplexArray:
    """exp(−j·2π·r_m/λ) / r_m from each point (points, 3), scaled to unit mean power. Shape (points, antennas)."""
    distances = cdist(points, antennas)
    amplitudes = 1 / np.maximum(distances, wavelength)
    amplitudes /= np.sqrt(np.mean(amplitudes**2, axis=1, keepdims=True))
    return np.asarray(amplitudes * np.exp(-2j * math.pi / wavelength * distances))


def echo_correlation(points: FloatArray, others: FloatArray, wavelength: float) -> FloatArray:
    """sin(kd)/kd, that of waves from all directions, tapered because a room is finite. Shape (points, others)."""
    distances = cdist(points, others) / wavelength
    return np.asarray(np.sinc(2 * distances) * np.exp(-0.5 * (distances / _TAPER_WAVELENGTHS) ** 2))


def gain_correlation(points: FloatArray, others: FloatArray, length: float) -> FloatArray:
    """exp(−d² / 2·length²), shape (points, others)."""
    return np.asarray(np.exp(-0.5 * cdist(points, others, "sqeuclidean") / length**2))


def gain_basis(anchors: FloatArray, length: float) -> FloatArray:
    """The matrix that turns the correlations with the anchors into independent terms of unit variance."""
    correlation = gain_correlation(anchors, anchors, length) + _JITTER * np.eye(len(anchors))
    return np.asarray(np.linalg.inv(np.linalg.cholesky(correlation)).T)


class ChannelField:
    """Predicts h / level at any points, shape (points, 3), which should lie close together to be quick.

    `antennas` are positions in the site's frame, and `gains` are complex, zero where an antenna is dead.
    """

    def __init__(self, antennas: FloatArray, wavelength: float, gains: ComplexArray, echoes: EchoMap | None) -> None:
        self.antennas = antennas
        self.wavelength = wavelength
        self._live = gains != 0
        self.levels = np.ones(len(antennas)) if echoes is None else echoes.levels
        self._gains = gains / self.levels
        self._map = echoes if echoes is not None and len(echoes.points) else None
        if self._map is not None:
            points = self._map.points
            _, echo, noise = self._map.variances
            covariance = echo * echo_correlation(points, points, wavelength) + noise * np.eye(len(points))
            self._precision = linalg.inv(covariance, overwrite_a=True, check_finite=False)
            self._basis = gain_basis(self._map.anchors, self._map.gain_length)

    @property
    def mapped(self) -> bool:
        return self._map is not None

    def mean(self, points: FloatArray) -> ComplexArray:
        """The expected channel, shape (points, antennas)."""
        direct = direct_channel(self.antennas, self.wavelength, points)
        if self._map is None:
            return direct * self._gains
        near, correlation = self._correlation(self._map, points)
        variation = gain_correlation(points, self._map.anchors, self._map.gain_length) @ self._map.gain_weights
        weights = np.ascontiguousarray(self._map.echo_weights[near], dtype=np.complex128)
        echoes = (correlation @ weights.view(np.float64)).view(np.complex128)  # a real product takes half the time
        return np.asarray((direct * (self._gains + variation) + echoes) * self._live)

    def variance(self, points: FloatArray) -> FloatArray:
        """Of each antenna's sample about the mean, shape (points,); zero if there is no map to say."""
        if self._map is None:
            return np.zeros(len(points))
        gain, echo, noise = self._map.variances
        near, correlation = self._correlation(self._map, points)
        precision = self._precision if near.all() else self._precision[np.ix_(near, near)]
        explained_share = echo * np.einsum("pn,pn->p", correlation @ precision, correlation)
        terms = gain_correlation(points, self._map.anchors, self._map.gain_length) @ self._basis
        return np.asarray(noise + echo * np.maximum(1 - explained_share, 0) + gain * (1 - np.sum(terms**2, axis=1)))

    def _correlation(self, echoes: EchoMap, points: FloatArray) -> tuple[NDArray[np.bool_], FloatArray]:
        """Which surveyed points are within reach of these, and their correlations with them."""
        outside = echoes.points - np.clip(echoes.points, points.min(axis=0), points.max(axis=0))
        near = np.linalg.norm(outside, axis=1) < _REACH_WAVELENGTHS * self.wavelength
        return near, echo_correlation(points, echoes.points[near], self.wavelength)
