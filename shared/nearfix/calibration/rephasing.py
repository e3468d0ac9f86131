"""New antenna phases for a station that measures position and was surveyed before, with no positions.

The survey gave the channel μ(x) that a user at x makes. After a restart, each antenna m has turned by a phase θ_m. The
phases, the users x_n and their factors α_n minimise

    Σ_n w_n·‖y_n − α_n·exp(j·θ)∘μ(x_n)‖².

Placing one snapshot in a cell fixes every phase, so each cell is tried, and scored on a dozen other snapshots. From the
best few, Gauss-Newton steps move the phases and the users together, with the users eliminated by projection.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nearfix.calibration.walk import Observations, point_weights, spread, with_calibration
from nearfix.estimation.places.area import Grid
from nearfix.estimation.places.band import Band
from nearfix.estimation.places.field import ChannelField
from nearfix.site.conventions import model_delays, model_gains
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray, IntArray

_STRIDE = 2  # cells of the station's own grid; a quarter of a wavelength among echoes
_ANCHORS = 3
_PROBES = 12
_PRODUCTS = 2e8  # anchor's cells times all cells times antennas, for one probe; the first are thinned to keep to it
_STARTS = 2  # for each anchor
_GRID_ROUNDS = 3
_STEPS = 6  # of Gauss-Newton, after each search of the grid
_ALIKE = 0.5  # the squared correlation above which two snapshots count as one point
_LEAST_MISFIT = 0.02  # so that no few snapshots outweigh the rest
_DEAD = 0.35  # of the median antenna's correlation with its model
_DIFFERENCE_WAVELENGTHS = 1e-4


@dataclass(frozen=True, eq=False)
class Rephased:
    turns: ComplexArray
    """exp(j·θ), and zero for an antenna that no longer follows its model."""
    users: FloatArray
    fits: FloatArray
    """For every epoch, the share of its power that the channel of its user explains."""
    shared_error: float
    """The variance that the phases' error gives a position, over that of the snapshot's own noise and echoes."""


class Rephasing:
    """One station's snapshots, and the channels that its survey predicts."""

    def __init__(self, site: Site, station: Station, observed: Observations) -> None:
        assert station.calibration is not None
        self._station = station
        self._free = site.dimensions
        gains = model_gains(station)
        self._field = ChannelField(
            station.antenna_positions, station.array.wavelength, gains, station.calibration.echo_map
        )
        grid = Grid.over(site, station, echoes=self._field.mapped)
        self._bounds = grid.bounds
        self._reach = _STRIDE * grid.steps[: self._free] / 2
        coarse = Grid(grid.bounds, tuple(count // _STRIDE + 1 for count in grid.shape))
        tiles = [points for _, points in coarse.tiles()]
        self._cells = np.concatenate(tiles)
        self._table = np.concatenate([_unit(self._field.mean(points)).astype(np.complex64) for points in tiles])
        samples = observed.samples * ((gains != 0) / self._field.levels)[:, None]
        if samples.shape[2] > 1:
            band, delays = Band(station.radio.offsets), model_delays(station)
            correction = band.turns(0.0 if delays is None else delays).conj()
            samples = np.array([band.strongest(snapshot * correction)[0] for snapshot in samples])
        self._samples = _unit(samples.reshape(len(samples), -1))
        self.points = _number_alike(self._samples)
        """Snapshots that resemble each other have the same number. That does not depend on the phases."""

    def as_given(self) -> FloatArray:
        """The `fits` with the phases as the site has them."""
        return self._polish(np.ones(self._samples.shape[1], np.complex128), np.zeros(len(self.points), bool)).fits

    def solutions(self, chosen: NDArray[np.bool_]) -> list[Rephased]:
        """What the `chosen` epochs give from several starts, the one that fits them best first."""
        rows = np.flatnonzero(chosen)
        distinct = rows[np.unique(self.points[rows], return_index=True)[1]]
        probes = self._samples[distinct[spread(len(distinct), _PROBES)]].astype(np.complex64)
        tried = self._table[spread(len(self._table), max(int(_PRODUCTS / self._table.size), _STARTS))]
        starts = [np.ones(self._samples.shape[1], np.complex128)]
        for anchor in self._samples[distinct[spread(len(distinct), _ANCHORS)]]:
            turns = np.exp(1j * np.angle(anchor * tried.conj())).astype(np.complex64)
            scores = sum(np.abs((probe.conj() * turns) @ self._table.T).max(axis=1) ** 2 for probe in probes)
            starts.extend(turns[np.argsort(-scores)[:_STARTS]])
        found = [self.improved(start, chosen) for start in starts]
        return sorted(found, key=lambda one: -float(point_weights(self.points[rows]) @ one.fits[rows]))

    def improved(self, turns: ComplexArray, chosen: NDArray[np.bool_]) -> Rephased:
        """The solution that the `chosen` epochs lead to from these turns."""
        weights = self._weights(chosen)
        turns = np.exp(1j * np.angle(turns))
        for _ in range(_GRID_ROUNDS):
            cells, factors = self._search(turns)
            expected = self._table[cells] * factors[:, None]
            turns = np.exp(1j * np.angle((weights * np.abs(factors) ** 2) @ (self._samples * expected.conj())))
        return self._polish(self._polish(turns, chosen).turns, chosen)

    def station(self, found: Rephased) -> Station:
        """The station with its gains and its echo map turned, and its covariances widened for the phases' error."""
        calibration = self._station.calibration
        assert calibration is not None
        assert calibration.echo_map is not None
        old = calibration.echo_map
        echo_map = replace(
            old,
            gain_weights=old.gain_weights * found.turns,
            echo_weights=old.echo_weights * found.turns,
            trust=replace(old.trust, widening=old.trust.widening * (1 + found.shared_error)),
        )
        gains, delays = model_gains(self._station) * found.turns, model_delays(self._station)
        return with_calibration(self._station, replace(calibration, gains=gains, delays=delays, echo_map=echo_map))

    def _weights(self, chosen: NDArray[np.bool_]) -> FloatArray:
        weights = np.zeros(len(chosen))
        weights[chosen] = point_weights(self.points[chosen])
        return weights

    def _search(self, turns: ComplexArray) -> tuple[IntArray, ComplexArray]:
        """Each epoch's best cell, and its factor there."""
        products = (self._samples * turns.conj()).astype(np.complex64) @ self._table.conj().T
        cells = np.abs(products).argmax(axis=1)
        return cells, products[np.arange(len(cells)), cells]

    def _polish(self, turns: ComplexArray, chosen: NDArray[np.bool_]) -> Rephased:
        """Find every epoch's user, and adjust the phases to the `chosen` ones."""
        users = self._cells[self._search(turns)[0]]
        samples, free = self._samples, self._free
        phases, epoch_weights = np.angle(turns), self._weights(chosen)
        delta = _DIFFERENCE_WAVELENGTHS * self._field.wavelength
        stencil = delta * np.vstack([np.zeros(3), np.eye(3)[:free]])
        for _ in range(_STEPS):
            means = self._field.mean((users[:, None] + stencil).reshape(-1, 3)).reshape(len(users), free + 1, -1)
            means = _unit(means * (samples != 0)[:, None]) * np.exp(1j * phases)
            factors = np.sum(samples * means[:, 0].conj(), axis=1)
            means *= factors[:, None, None]
            model = means[:, 0]
            fits = np.abs(factors) ** 2
            # Rows: the derivatives by the user's coordinates, and by the modulus and the phase of its factor.
            own = np.concatenate([(means[:, 1:] - means[:, :1]) / delta, model[:, None], 1j * model[:, None]], axis=1)
            covariances = np.linalg.pinv((own @ own.conj().mT).real, hermitian=True)
            coupling = (own * (1j * model[:, None]).conj()).real
            follows = covariances @ coupling
            moves = (covariances @ (own.conj() @ (samples - model)[..., None]).real)[..., 0]
            precisions = 1 / np.maximum(1 - fits, _LEAST_MISFIT)
            weights = epoch_weights * precisions * fits  # the last factor, since a poor fit may be at a wrong place
            information = np.diag(weights @ np.abs(model) ** 2) - np.einsum("n,nim,nik->mk", weights, coupling, follows)
            gradients = ((samples - model) * (1j * model).conj()).real - np.einsum("nim,ni->nm", coupling, moves)
            # A phase's prior is as wide as its circle. The errors' variance at one antenna is (1 − fit)/2M.
            covariance = np.linalg.inv(information + np.eye(len(phases)) / (2 * np.pi**2 * len(phases)))
            step = covariance @ (weights @ gradients)
            moves = (moves - follows @ step)[:, :free]
            phases = phases + step
            users[:, :free] += moves / np.maximum(np.abs(moves / self._reach).max(axis=1, keepdims=True), 1)
            users = np.clip(users, *self._bounds)
        shared = np.sum(follows[:, :free] @ covariance * follows[:, :free], axis=(1, 2))
        shared /= np.maximum(np.trace(covariances[:, :free, :free], axis1=1, axis2=2) / precisions, 1e-100)
        powers = (weights @ np.abs(samples) ** 2) * (weights @ np.abs(model) ** 2)
        correlations = np.abs(weights @ (samples * model.conj())) / np.sqrt(np.maximum(powers, 1e-100))
        is_alive = (correlations >= _DEAD * np.median(correlations)) & samples.any(axis=0)
        return Rephased(np.exp(1j * phases) * is_alive, users, fits, float(np.median(shared)))


def _number_alike(samples: ComplexArray) -> IntArray:
    is_alike = np.abs(samples @ samples.conj().T) ** 2 > _ALIKE
    points = np.full(len(samples), -1)
    for epoch in range(len(samples)):
        if points[epoch] < 0:
            points[(is_alike[epoch] | (np.arange(len(samples)) == epoch)) & (points < 0)] = points.max() + 1
    return points


def _unit(rows: ComplexArray) -> ComplexArray:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-100))
