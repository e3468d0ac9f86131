"""What echoes add to the error of a direct path. This goes beyond the paper, whose covariances count noise alone.

In a room a path also carries echoes that the radio cannot resolve, or is cut by a shadow, and the residual shows
neither. An echo of relative amplitude ρ within the same resolution cell moves a path by about ρ cells, whatever the
radio. So each coordinate's variance grows by an *allowance*, with the cell from `Radio.resolution`:

    cell² · Σ over the causes of share² · ρ²

Each cause estimates its ρ² from the snapshot, and its share is fitted.
"""

import math

import numpy as np

from nearfix.estimation.measurement import Measurements
from nearfix.fusion.fitted import FITTED
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, SPEED_OF_LIGHT, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.types import FloatArray

CAUSES = ("always", "misfit", "line_bounce", "panel_bounce", "diffuse")
"""Their estimates of ρ² are:

- always: 1.
- misfit: for a cluster, the power that its one-path fit leaves, over the power that it explains.
- line_bounce, panel_bounce: the squared gap to the echo in the floor or ceiling, until the radio resolves the two.
- diffuse: the snapshot's power over the path's, spread over all the cells in which echoes arrive.
"""
SHARES = np.array([FITTED["echo_shares"][cause] for cause in CAUSES])
"""Shape (causes, 4): for each cause, the share of a cell in (cosine, inverse range, up cosine, delay)."""
BOUNCE_HEIGHTS_M = (2.0, 4.0)
"""Typical distances h₁, h₂ of a user and an array from the floor or ceiling. The echo is longer by 2·h₁·h₂ / r."""
TYPICAL_RANGE = 0.4
"""Of a user from a station, as a share of the site's extent."""
LEAST_RANGE_ERROR = 0.01
"""In cells. Among echoes no measured inverse range is taken as more precise than this."""


def echo_cells(radio: Radio, extent: float) -> float:
    """The number of resolution cells that the echoes of a room with this diagonal in metres are spread over."""
    return float(radio.sample_shape[0] * (1 + extent / SPEED_OF_LIGHT / radio.resolution[DELAY]))


class EchoModel:
    """The causes of error for one radio in a room whose diagonal is `extent` metres."""

    def __init__(self, radio: Radio, extent: float) -> None:
        self._radio = radio
        self._typical_inverse_range = 1 / (TYPICAL_RANGE * extent)
        observed = np.isin(np.arange(COORDINATES), radio.observes) & np.isfinite(radio.resolution)
        observed[INVERSE_RANGE] &= not radio.plane_wave
        self._cell = np.where(observed, radio.resolution, 0.0)
        self._per_cell = np.where(observed, 1 / radio.resolution, 0.0)
        self._cells = echo_cells(radio, extent)
        self._cosines = [i for i in (COSINE, UP_COSINE) if observed[i]]

    def gaps(self, means: FloatArray) -> FloatArray:
        """Between each two paths, the gap in direction, in cells, shape (paths, paths). `means` has shape (paths, 4).

        A curved wavefront sweeps a span of cos θ along the array, and paths whose spans overlap have no gap there.
        """
        radio = self._radio
        squared = np.zeros((len(means), len(means)))
        for i in self._cosines:
            gap = means[:, i, None] - means[:, i]
            if radio.periods[i] < math.inf:
                gap -= radio.periods[i] * np.rint(gap / radio.periods[i])
            gap = np.abs(gap)
            if i == COSINE and not radio.plane_wave:
                sweep = radio.array.aperture / 2 * (1 - means[:, COSINE] ** 2) * means[:, INVERSE_RANGE]
                gap = np.maximum(gap - np.abs(sweep[:, None] - sweep), 0)
            squared += (gap * self._per_cell[i]) ** 2
        return np.sqrt(squared)

    def causes(self, paths: Measurements, powers: FloatArray, misfit: FloatArray) -> FloatArray:
        """cell² · ρ² for each path, cause and coordinate, shape (paths, causes, 4).

        `powers` are the paths' shares of the snapshot's power, and `misfit` is that cause's ρ², each shape (paths,).
        """
        is_line = self._radio.array.dimensions == 1
        causes = np.zeros((len(paths), len(CAUSES), COORDINATES))
        causes[:, CAUSES.index("always")] = 1
        causes[:, CAUSES.index("misfit")] = misfit[:, None]
        causes[:, CAUSES.index("line_bounce" if is_line else "panel_bounce")] = self._bounce(paths)
        causes[:, CAUSES.index("diffuse")] = 1 / (self._cells * powers[:, None])
        causes *= self._cell**2
        if is_line:  # a line measures the curvature sin²θ / r, so its error in 1/r grows towards the axis
            sine_squared = 1 - paths["mean"][:, COSINE] ** 2 + 1e-3
            causes[:, :, INVERSE_RANGE] /= (sine_squared**2)[:, None]
        return causes

    def widen(self, paths: Measurements, causes: FloatArray, shares: FloatArray = SHARES) -> None:
        """Add the allowances for these `causes` to the paths' covariances."""
        paths["covariance"] += (causes * shares**2).sum(axis=1)[:, :, None] * np.eye(COORDINATES)

    def _bounce(self, paths: Measurements) -> FloatArray:
        """The squared gap in cells to each path's echo in the floor or ceiling, shape (paths, 4).

        It fades as 1 / (1 + gap⁶) with the gap over all coordinates, since an echo that is resolved does no harm.
        """
        q = self._likely_inverse_range(paths)
        user_height, array_height = BOUNCE_HEIGHTS_M
        longer = np.minimum(2 * user_height * array_height * q * q, 1)  # as a share of the range
        steeper = np.minimum(2 * user_height * q, 1)
        gaps = np.array([paths["mean"][:, COSINE] * longer, q * longer, steeper, longer / q / SPEED_OF_LIGHT]).T
        squared = (gaps * self._per_cell) ** 2
        total = squared.sum(axis=1, keepdims=True)
        squared[:, INVERSE_RANGE] = squared[:, COSINE]  # a beat along the array bends the wavefront
        faded: FloatArray = squared / (1 + total**3)
        return faded

    def _likely_inverse_range(self, paths: Measurements) -> FloatArray:
        """Each path's measured inverse range, drawn towards a typical one as far as it is imprecise."""
        typical = self._typical_inverse_range
        if self._radio.plane_wave:
            return np.full(len(paths), typical)
        least_variance = (LEAST_RANGE_ERROR * self._radio.resolution[INVERSE_RANGE]) ** 2
        variance = paths["covariance"][:, INVERSE_RANGE, INVERSE_RANGE] + least_variance
        gain = typical**2 / (typical**2 + variance)
        likely: FloatArray = np.maximum(typical + gain * (paths["mean"][:, INVERSE_RANGE] - typical), typical / 10)
        return likely
