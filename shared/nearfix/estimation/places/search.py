"""The peaks of a snapshot's likelihood over the area: found on a grid, then refined by Fisher scoring."""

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

_REFINED = 6
_RIVAL = 0.72  # between the cells of the coarsest grid, a peak keeps this much of its correlation
_ROUNDS = 10
_STRIDES = np.array([0.0, 0.4, 1.0, 2.0])  # of each step, the multiples that are tried


@dataclass(frozen=True, eq=False)
class Peaks:
    """Local maxima of the likelihood, the highest first."""

    positions: FloatArray
    """Shape (peaks, 3)."""
    covariances: FloatArray
    """From the likelihood's curvature, shape (peaks, 2, 2), or (peaks, 3, 3) where the height is unknown."""
    fits: FloatArray
    """The share of the snapshot's power that each explains."""
    scores: FloatArray
    """Their log likelihood ratios, followed by those of the grid's lesser maxima."""


class Search:
    """Snapshots have the radio's `sample_shape`, are divided by the field's levels, and are zero where not `live`."""

    def __init__(self, radio: Radio, field: ChannelField, grid: Grid) -> None:
        self.radio, self.field, self.grid = radio, field, grid
        self.band = Band(radio.offsets) if len(radio.offsets) > 1 else None
        self.dimensions = 2 if grid.shape[2] == 1 else 3
        # Within a tile, the distances to the antennas change by too little for the band to notice.
        tiles = grid.tiles(SPEED_OF_LIGHT / (3 * self.band.width) if self.band else math.inf)
        self._tiles: list[tuple[tuple[slice, ...], NDArray[np.complex64]]] = []
        self._energies, self._variances, centres = np.empty(grid.shape), np.empty(grid.shape), []
        for index, points in tiles:
            mean, shape = self.expected(points), self._energies[index].shape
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
        """Seconds by which each output hears each point later than their mean, shape (points, outputs)."""
        if self.radio.combiner is not None or not self.radio.squint:
            return np.zeros((len(points), self.radio.sample_shape[0]))
        delays = cdist(points, self.field.antennas) / SPEED_OF_LIGHT
        return np.asarray(delays - delays.mean(axis=1, keepdims=True))

    def collapse(self, snapshot: ComplexArray, position: FloatArray) -> tuple[ComplexArray, float]:
        """One sample an output, and the common delay at which it was taken, for a user at this position."""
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
        products, energies, lost = np.empty(self.grid.shape), self._energies.copy(), np.flatnonzero(~live)
        for (index, table), vector in zip(self._tiles, vectors, strict=True):
            products[index] = np.abs(table.reshape(-1, len(vector)) @ vector).reshape(table.shape[:-1])
            if len(lost):
                energies[index] -= np.sum(np.abs(table[..., lost]) ** 2, axis=-1)
        energies = np.maximum(energies, 1e-6 * self._energies + 1e-30)
        return np.minimum(products / np.sqrt(energies), 1), energies

    def peaks(self, snapshot: ComplexArray, live: NDArray[np.bool_]) -> Peaks:
        """Search the whole grid."""
        (correlations, energies), count = self.correlations(snapshot, live), int(live.sum())
        scores = log_likelihood(correlations, expected_share(energies, self._variances, correlations, count), count)
        maxima = np.argwhere(scores == ndimage.maximum_filter(scores, 3, mode="nearest"))
        maxima = maxima[np.argsort(-scores[tuple(maxima.T)])]
        fits = correlations[tuple(maxima[:_REFINED].T)]
        rivals = 1 + np.flatnonzero(fits >= _RIVAL * fits[0])[-1]
        found = self.climb(snapshot, live, self.grid.points(maxima[:rivals]))
        lesser = scores[tuple(maxima[rivals:].T)]
        return Peaks(found.positions, found.covariances, found.fits, np.concatenate([found.scores, lesser]))

    def climb(self, snapshot: ComplexArray, live: NDArray[np.bool_], starts: FloatArray) -> Peaks:
        """The distinct maxima that lie uphill of the `starts`, shape (starts, 3)."""
        vectors = np.array([self.collapse(snapshot, start)[0] for start in starts])
        vectors /= np.linalg.norm(vectors, axis=1).max()
        free, positions = self.dimensions, starts.copy()
        steps, extent = self.grid.steps[:free], np.ptp(self.grid.bounds, axis=0)[:free]
        margin = np.append(2 * steps[:2], 0)  # a user at the very edge may be measured just beyond it
        scores, fits, covariances = np.empty(len(starts)), np.empty(len(starts)), np.empty((len(starts), free, free))
        active = np.arange(len(starts))
        for _ in range(_ROUNDS):
            here, some = positions[active], vectors[active]
            gradient, information = self._slopes(some, live, here)
            covariances[active] = np.linalg.inv(information + np.diag(12 / extent**2))
            move = np.einsum("pij,pj->pi", covariances[active], gradient)
            move /= np.maximum(np.abs(move / steps).max(axis=1, keepdims=True), 1)
            trials = here[:, None] + _STRIDES[:, None] * np.pad(move, ((0, 0), (0, 3 - free)))[:, None]
            trials = np.clip(trials, self.grid.bounds[0] - margin, self.grid.bounds[1] + margin)
            tried, correlations, _, _ = self._evaluate(some, live, trials)
            best = np.arange(len(active)), tried.argmax(axis=1)
            positions[active], scores[active], fits[active] = trials[best], tried[best], correlations[best] ** 2
            if not len(active := active[tried[best] - tried[:, 0] > 0.02]):
                break
        kept: list[int] = []
        for i in np.argsort(-scores).tolist():
            if all(np.abs((positions[i] - positions[j])[:free] / steps).max() > 1 for j in kept):
                kept.append(i)
        return Peaks(positions[kept], covariances[kept], fits[kept], scores[kept])

    def _evaluate(
        self, vectors: ComplexArray, live: NDArray[np.bool_], points: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, ComplexArray]:
        """L, ρ, κ and the expected channel of unit norm at points (vectors, trials, 3)."""
        mean, count = self.expected(points) * live, int(live.sum())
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
        free, nudge = self.dimensions, 1e-5 * self.field.wavelength
        stencil = nudge * np.concatenate([np.eye(3)[:free], -np.eye(3)[:free], np.zeros((1, 3))])
        scores, correlations, shares, mean = self._evaluate(vectors, live, positions[:, None] + stencil)
        slopes, centre = (mean[:, :free] - mean[:, free:-1]) / (2 * nudge), mean[:, -1:]
        slopes -= np.sum(slopes * centre.conj(), axis=-1, keepdims=True) * centre
        factor = curvature(correlations[:, -1], shares[:, -1], int(live.sum()))
        information = factor[:, None, None] * (slopes @ slopes.conj().swapaxes(1, 2)).real
        return (scores[:, :free] - scores[:, free:-1]) / (2 * nudge), information
