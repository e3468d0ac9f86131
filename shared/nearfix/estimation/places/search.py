"""The positions x in the area that maximise the log likelihood ratio L of `likelihood`, which grows with

    ρ(x) = |μ(x)ᴴy| / (‖μ(x)‖·‖y‖),

the correlation of the snapshot y with the channel μ(x) that `field` expects. The maxima are found on a grid, and then
refined by Fisher scoring: x ← x + F⁻¹·∇L, with the Fisher information F. Each one's covariance is F⁻¹.

This goes beyond the paper. It has the two stages of Algorithm 2, but searches positions in place of paths.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.distance import cdist

from nearfix.estimation.places.area import Grid
from nearfix.estimation.places.band import Band
from nearfix.estimation.places.field import ChannelField
from nearfix.estimation.places.likelihood import curvature, expected_share, log_likelihood
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.model.radio import Radio
from nearfix.types import ComplexArray, FloatArray

_MAX_REFINED = 6
"""The grid's highest maxima that are refined, at most."""
_GRID_EFFICIENCY = 0.72
"""Between the cells of the coarsest grid, a peak keeps this share of its ρ. Maxima below it cannot become the best."""
_MAX_STEPS = 10
_STEP_MULTIPLES = np.array([0.0, 0.4, 1.0, 2.0])
"""The line search tries these multiples of each scoring step."""
_CONVERGED_NATS = 0.02
"""The steps end when L rises by less than this, which is a fifth of a standard deviation from the maximum."""
_TILES_PER_RESOLUTION = 3
"""A tile is a third of the band's resolution c/B wide, so that one set of delays serves all its cells."""
_EDGE_CELLS = 2
"""A user at the very edge of the area may be measured beyond it, by up to so many cells."""
_MIN_LIVE_ENERGY = 1e-6
"""The least share of ‖μ‖² that the live outputs are taken to keep. Below it, the subtraction is rounding error."""
_DIFFERENCE_WAVELENGTHS = 1e-5
"""The step of the central differences."""


@dataclass(frozen=True, eq=False)
class Peaks:
    """Local maxima of the likelihood, the highest first."""

    positions: FloatArray
    """Shape (peaks, 3)."""
    covariances: FloatArray
    """From the likelihood's curvature, shape (peaks, 2, 2), or (peaks, 3, 3) where the height is unknown."""
    fits: FloatArray
    """ρ², the share of the snapshot's power that each explains."""
    scores: FloatArray
    """Their log likelihood ratios, followed by those of the grid's lesser maxima."""


class Search:
    """Snapshots have the radio's `sample_shape`, are divided by the field's levels, and are zero where not `live`."""

    def __init__(self, radio: Radio, field: ChannelField, grid: Grid) -> None:
        self.radio = radio
        self.field = field
        self.grid = grid
        self.band = Band(radio.offsets) if len(radio.offsets) > 1 else None
        self.dimensions = 2 if grid.shape[2] == 1 else 3
        tiles = grid.tiles(SPEED_OF_LIGHT / (_TILES_PER_RESOLUTION * self.band.width) if self.band else math.inf)
        self._tiles: list[tuple[tuple[slice, ...], NDArray[np.complex64]]] = []
        self._energies = np.empty(grid.shape)
        self._variances = np.empty(grid.shape)
        centres = []
        for index, points in tiles:
            mean = self.expected(points)
            shape = self._energies[index].shape
            self._tiles.append((index, mean.conj().astype(np.complex64).reshape(*shape, -1)))
            self._energies[index] = np.sum(np.abs(mean) ** 2, axis=1).reshape(shape)
            self._variances[index] = field.variance(points).reshape(shape)
            centres.append(points.mean(axis=0))
        self._tile_lags = self.lags(np.array(centres))
        if field.mapped:
            self._log_variance_spline = ndimage.spline_filter(np.log(self._variances), mode="mirror")

    def expected(self, points: FloatArray) -> ComplexArray:
        """The field's mean at points (..., 3) as the radio's outputs have it, shape (..., outputs)."""
        mean = self.field.mean(points.reshape(-1, 3)).reshape(*points.shape[:-1], -1)
        return mean if self.radio.combiner is None else mean @ self.radio.combiner.T

    def lags(self, points: FloatArray) -> FloatArray:
        """Seconds by which a wave from each point reaches each output later than the mean, shape (points, outputs)."""
        if self.radio.combiner is not None or not self.radio.squint:
            return np.zeros((len(points), self.radio.sample_shape[0]))
        delays = cdist(points, self.field.antennas) / SPEED_OF_LIGHT
        return np.asarray(delays - delays.mean(axis=1, keepdims=True))

    def collapse(self, snapshot: ComplexArray, position: FloatArray) -> tuple[ComplexArray, float]:
        """One sample for each output, and the common delay at which it was taken, for a user at this position."""
        if self.band is None:
            return snapshot.reshape(-1), 0.0
        return self.band.strongest(snapshot * self.band.turns(self.lags(position[None])[0]).conj())

    def correlations(self, snapshot: ComplexArray, live: NDArray[np.bool_]) -> tuple[FloatArray, FloatArray]:
        """At each cell, the correlation ρ with the expected channel, and that channel's energy at the live outputs."""
        if self.band is None:
            vectors = np.broadcast_to(snapshot.reshape(-1), self._tile_lags.shape)
        else:
            vectors = self.band.focus(snapshot, self._tile_lags)
        vectors = (vectors / np.linalg.norm(vectors, axis=1).max()).astype(np.complex64)
        products = np.empty(self.grid.shape)
        energies = self._energies.copy()
        dead = np.flatnonzero(~live)
        for (index, table), vector in zip(self._tiles, vectors, strict=True):
            products[index] = np.abs(table.reshape(-1, len(vector)) @ vector).reshape(table.shape[:-1])
            if len(dead):
                energies[index] -= np.sum(np.abs(table[..., dead]) ** 2, axis=-1)
        energies = np.maximum(energies, _MIN_LIVE_ENERGY * self._energies + 1e-30)
        return np.minimum(products / np.sqrt(energies), 1), energies

    def peaks(self, snapshot: ComplexArray, live: NDArray[np.bool_]) -> Peaks:
        """Search the whole grid."""
        correlations, energies = self.correlations(snapshot, live)
        count = int(live.sum())
        scores = log_likelihood(correlations, expected_share(energies, self._variances, correlations, count), count)
        maxima = np.argwhere(scores == ndimage.maximum_filter(scores, 3, mode="nearest"))
        maxima = maxima[np.argsort(-scores[tuple(maxima.T)])]
        highest = correlations[tuple(maxima[:_MAX_REFINED].T)]
        rivals = 1 + np.flatnonzero(highest >= _GRID_EFFICIENCY * highest[0])[-1]
        found = self.climb(snapshot, live, self.grid.points(maxima[:rivals]))
        lesser = scores[tuple(maxima[rivals:].T)]
        return Peaks(found.positions, found.covariances, found.fits, np.concatenate([found.scores, lesser]))

    def climb(self, snapshot: ComplexArray, live: NDArray[np.bool_], starts: FloatArray) -> Peaks:
        """The distinct maxima that Fisher scoring reaches from the `starts`, shape (starts, 3)."""
        vectors = np.array([self.collapse(snapshot, start)[0] for start in starts])
        vectors /= np.linalg.norm(vectors, axis=1).max()
        free = self.dimensions
        cell_size = self.grid.steps[:free]
        # A uniform prior over the area has this information, which bounds the variance where the data say nothing.
        area_information = np.diag(12 / np.ptp(self.grid.bounds, axis=0)[:free] ** 2)
        margin = np.append(_EDGE_CELLS * cell_size[:2], 0)
        positions = starts.copy()
        scores = np.empty(len(starts))
        fits = np.empty(len(starts))
        covariances = np.empty((len(starts), free, free))
        active = np.arange(len(starts))
        for _ in range(_MAX_STEPS):
            gradient, information = self._slopes(vectors[active], live, positions[active])
            covariances[active] = np.linalg.inv(information + area_information)
            step = np.einsum("pij,pj->pi", covariances[active], gradient)
            step /= np.maximum(np.abs(step / cell_size).max(axis=1, keepdims=True), 1)  # at most one cell
            step = np.pad(step, ((0, 0), (0, 3 - free)))
            trials = positions[active, None] + _STEP_MULTIPLES[:, None] * step[:, None]
            trials = np.clip(trials, self.grid.bounds[0] - margin, self.grid.bounds[1] + margin)
            trial_scores, correlations, _, _ = self._evaluate(vectors[active], live, trials)
            best = np.arange(len(active)), trial_scores.argmax(axis=1)
            positions[active] = trials[best]
            scores[active] = trial_scores[best]
            fits[active] = correlations[best] ** 2
            active = active[trial_scores[best] - trial_scores[:, 0] > _CONVERGED_NATS]
            if len(active) == 0:
                break
        kept: list[int] = []
        for i in np.argsort(-scores).tolist():
            if all(np.abs((positions[i] - positions[j])[:free] / cell_size).max() > 1 for j in kept):
                kept.append(i)
        return Peaks(positions[kept], covariances[kept], fits[kept], scores[kept])

    def _evaluate(
        self, vectors: ComplexArray, live: NDArray[np.bool_], points: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, ComplexArray]:
        """L, ρ, κ and the expected channel of unit norm at points (vectors, trials, 3)."""
        mean = self.expected(points) * live
        count = int(live.sum())
        energies = np.sum(np.abs(mean) ** 2, axis=-1) + 1e-30
        mean /= np.sqrt(energies)[..., None]
        correlations = np.abs(np.einsum("ptm,pm->pt", mean.conj(), vectors))
        variances = np.zeros_like(energies)
        if self.field.mapped:
            cells = np.moveaxis((points - self.grid.bounds[0]) / self.grid.steps, -1, 0)
            variances = np.exp(
                ndimage.map_coordinates(self._log_variance_spline, cells, mode="mirror", prefilter=False)
            )
        shares = expected_share(energies, variances, correlations, count)
        return log_likelihood(correlations, shares, count), correlations, shares, mean

    def _slopes(
        self, vectors: ComplexArray, live: NDArray[np.bool_], positions: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The gradient of L and the Fisher information at each position, by central differences."""
        free = self.dimensions
        delta = _DIFFERENCE_WAVELENGTHS * self.field.wavelength
        stencil = delta * np.concatenate([np.eye(3)[:free], -np.eye(3)[:free], np.zeros((1, 3))])
        scores, correlations, shares, mean = self._evaluate(vectors, live, positions[:, None] + stencil)
        slopes = (mean[:, :free] - mean[:, free:-1]) / (2 * delta)
        centre = mean[:, -1:]
        slopes -= np.sum(slopes * centre.conj(), axis=-1, keepdims=True) * centre  # the free gain absorbs this part
        factor = curvature(correlations[:, -1], shares[:, -1], int(live.sum()))
        information = factor[:, None, None] * (slopes @ slopes.conj().swapaxes(1, 2)).real
        return (scores[:, :free] - scores[:, free:-1]) / (2 * delta), information
