"""What echoes add to the error of a direct path.

An estimator's covariances count noise alone. In a room a path also carries echoes that the radio cannot resolve, or
is cut by a shadow, and the residual shows neither. An echo of relative amplitude ρ within the same resolution cell
moves a path by about ρ cells, whatever the radio. So errors are reckoned in cells (`Radio.resolution`), and a
coordinate's variance grows by Σ share²·cause, where each cause estimates a ρ² from the snapshot.
"""

import math

import numpy as np

from nearfix.measurement import Measurements
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, SPEED_OF_LIGHT, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.types import FloatArray

SHARES: dict[str, tuple[float, ...]] = {
    "always": (0.0003, 0.0003, 0.0003, 0.0005),
    "misfit": (0.15, 0.083, 0.15, 0.0),
    "line_bounce": (0.056, 0.013, 0.0, 0.0),
    "panel_bounce": (0.0093, 0.0006, 0.0001, 0.0002),
    "diffuse": (0.0006, 0.0011, 0.026, 0.019),
}
"""For each cause, the share of a cell in (cosine, inverse range, up cosine, delay), from `nearfix_simulator.fitting`.

- always: 1.
- misfit: for a cluster, the power that its one-path fit leaves, over the power that it explains.
- line_bounce, panel_bounce: the squared gap to the echo in the floor or ceiling, until the radio resolves the two.
- diffuse: the snapshot's power over the path's, spread over all the cells in which echoes arrive.
"""
BOUNCE_HEIGHTS_M = (2.0, 4.0)
"""Typical distances h₁, h₂ of a user and an array from the floor or ceiling. The echo is longer by 2·h₁·h₂ / r."""


def echo_cells(radio: Radio, extent: float) -> float:
    """The number of resolution cells that the echoes of a room with this diagonal in metres are spread over."""
    return float(radio.sample_shape[0] * (1 + extent / SPEED_OF_LIGHT / radio.resolution[DELAY]))


class EchoModel:
    """The causes of error for one radio in a room whose diagonal is `extent` metres."""

    def __init__(self, radio: Radio, extent: float) -> None:
        self._radio, self._typical = radio, 2.5 / extent
        observed = np.isin(np.arange(COORDINATES), radio.observes) & np.isfinite(radio.resolution)
        observed[INVERSE_RANGE] &= not radio.plane_wave
        self._cell = np.where(observed, radio.resolution, 0.0)
        self._per_cell = np.where(observed, 1 / radio.resolution, 0.0)
        self._cells = echo_cells(radio, extent)
        self._wrapped = [i for i in (COSINE, UP_COSINE) if observed[i]]
        self._variances = np.square(list(SHARES.values()))

    def gaps(self, means: FloatArray) -> FloatArray:
        """Between each two paths, the gap in direction, in cells, shape (paths, paths). `means` has shape (paths, 4).

        A curved wavefront sweeps a span of cos θ along the array, and paths whose spans overlap have no gap there.
        """
        radio, squared = self._radio, np.zeros((len(means), len(means)))
        for i in self._wrapped:
            gap = means[:, i, None] - means[:, i]
            gap = np.abs(
                gap - radio.periods[i] * np.rint(gap / radio.periods[i]) if radio.periods[i] < math.inf else gap
            )
            if i == COSINE and not radio.plane_wave:
                sweep = radio.array.aperture / 2 * (1 - means[:, COSINE] ** 2) * means[:, INVERSE_RANGE]
                gap = np.maximum(gap - np.abs(sweep[:, None] - sweep), 0)
            squared += (gap * self._per_cell[i]) ** 2
        return np.sqrt(squared)

    def causes(self, paths: Measurements, powers: FloatArray, misfit: FloatArray) -> FloatArray:
        """Each cause of SHARES times the squared cell, shape (paths, causes, 4).

        `powers` are the paths' shares of the snapshot's power; `misfit` is that cause.
        """
        u, measured = paths["mean"][:, COSINE], paths["mean"][:, INVERSE_RANGE]
        doubt = (
            paths["covariance"][:, INVERSE_RANGE, INVERSE_RANGE] + (0.01 * self._radio.resolution[INVERSE_RANGE]) ** 2
        )
        believed = self._typical**2 / (self._typical**2 + doubt) * (not self._radio.plane_wave)
        q = np.maximum(self._typical + believed * (measured - self._typical), self._typical / 10)
        near, far = BOUNCE_HEIGHTS_M
        longer = np.minimum(2 * near * far * q * q, 1)
        bounce = np.array([u * longer, q * longer, np.minimum(2 * near * q, 1), longer / q / SPEED_OF_LIGHT]).T
        bounce = (bounce * self._per_cell) ** 2
        apart = bounce.sum(axis=1, keepdims=True)
        causes = np.zeros((len(paths), len(SHARES), COORDINATES))
        causes[:, 0], causes[:, 1] = 1, misfit[:, None]
        bounce[:, INVERSE_RANGE] = bounce[:, COSINE]  # a beat along the array bends the wavefront
        causes[:, 2 if self._radio.array.dimensions == 1 else 3], causes[:, 4] = (
            bounce / (1 + apart**3),
            1 / (self._cells * powers[:, None]),
        )
        causes *= self._cell**2
        if self._radio.array.dimensions == 1:  # a line measures the curvature sin²θ / r
            causes[:, :, INVERSE_RANGE] /= ((1 - u * u + 1e-3) ** 2)[:, None]
        return causes

    def widen(self, paths: Measurements, causes: FloatArray) -> None:
        """Add the allowances to the paths' covariances."""
        paths["covariance"] += (causes * self._variances).sum(axis=1)[:, :, None] * np.eye(COORDINATES)
