"""Separating the antennas' gains from a phase ramp that changes from epoch to epoch.

Epoch n gives the samples r[n, m] ≈ α_n·g_m·exp(j·k·x_m·δ_n), where x_m is the antenna's place and δ_n a pair of
direction cosines. The estimate maximises

    Σ_n w_n·|Σ_m conj(g_m)·r[n, m]·exp(−j·k·x_m·δ_n)|²   over the δ_n and over g with ‖g‖ = 1.

For a given g, each δ_n is the peak of an FFT. One epoch stands in for g at first. A ramp that all epochs share cannot
be told from the gains, so the δ_n are found only up to a constant. Where the users' ranges are unknown too, each epoch
also has a curvature c_n, with the phase −k·c_n·|x_m|²/2, which is searched on a grid.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from nearfix.calibration.walk import spread
from nearfix.model.arrays import Array
from nearfix.model.radio import grid_step
from nearfix.types import ComplexArray, FloatArray, IntArray

FINEST_STEP = 0.25
"""In wavelengths. Antennas that are on no coarser lattice are moved to this one, which suits only small ramps."""

_OVERSAMPLING = 4  # of the FFT across the antennas
_REFERENCES = 10  # epochs that are tried as the first stand-in for the gains
_ROUNDS = 3
_CURVATURE_STEP = math.pi / 2  # radians at the outermost antenna; half a step costs 5% of a path's power
_COHERENCE_LIMITS = (1e-6, 0.999)  # which keep a ramp's variance finite and positive


class Ramps:
    """Phase ramps across an array, each a row of one or two cosines. Rows of samples have unit length.

    With `most_curvature`, in 1/m, each ramp has its curvature as one more column.
    """

    def __init__(self, array: Array, most_curvature: float | None = None) -> None:
        places = array.elements[:, [0, 2] if array.dimensions > 1 else [0]]
        self.cosine_count = places.shape[1]
        steps = np.array([max(grid_step(along), FINEST_STEP * array.wavelength) for along in places.T])
        cells = np.round((places - places.min(axis=0)) / steps).astype(np.int64)
        self._shape = tuple((cells.max(axis=0) + 1).tolist())
        self._cells = np.ravel_multi_index(tuple(cells.T), self._shape)
        self._sizes = np.array([fft.next_fast_len(_OVERSAMPLING * count) for count in self._shape])
        self._periods = array.wavelength / steps
        self._phases = array.wavenumber * places
        bend = -array.wavenumber * np.sum(places**2, axis=1) / 2
        step = _CURVATURE_STEP / np.abs(bend).max()
        count = round((most_curvature or 0.0) / step)
        self._curvatures = step * np.arange(-count, count + 1)
        self._flattening = np.exp(-1j * np.outer(self._curvatures, bend)).astype(np.complex64)
        if most_curvature is not None:
            self._phases = np.column_stack([self._phases, bend])

    def correction(self, ramps: FloatArray) -> ComplexArray:
        """The factors that remove these ramps, shape (ramps, antennas)."""
        return np.asarray(np.exp(-1j * (ramps @ self._phases.T)))

    def variances(self, peaks: ComplexArray) -> FloatArray:
        """The Cramér-Rao bounds of the cosines, at the signal-to-noise ratio that each peak's coherence implies."""
        coherence = np.clip(np.abs(peaks) ** 2, *_COHERENCE_LIMITS)
        spreads = self._phases[:, : self.cosine_count].var(axis=0)
        return np.asarray((1 / coherence[:, None] - 1) / (2 * len(self._phases) * spreads))

    def strongest(self, products: ComplexArray) -> tuple[FloatArray, ComplexArray]:
        """For each row, the strongest ramp and its complex amplitude."""
        lattice = np.zeros((math.prod(self._shape), len(products)), dtype=np.complex64)
        np.add.at(lattice, self._cells, products.T.astype(np.complex64))
        flattening = np.ones((len(self._curvatures), len(lattice)), dtype=np.complex64)
        flattening[:, self._cells] = self._flattening
        found = [self._peaks((lattice.T * factors).reshape(-1, *self._shape)) for factors in flattening]
        best = np.argmax([heights for _, heights in found], axis=0)
        cosines = np.array([cosines for cosines, _ in found])[best, np.arange(len(products))]
        ramps = np.column_stack([cosines, self._curvatures[best]])[:, : self._phases.shape[1]]
        return ramps, np.sum(products * self.correction(ramps), axis=1)

    def against_each_other(self, samples: ComplexArray, weights: FloatArray) -> tuple[FloatArray, ComplexArray]:
        """Ramps with no gains to start from: those of the epoch, of a few, that resembles the others most."""
        trials = [self.strongest(samples * samples[epoch].conj()) for epoch in spread(len(samples), _REFERENCES)]
        ramps, peaks = max(trials, key=lambda trial: float(weights @ np.abs(trial[1]) ** 2))
        for _ in range(_ROUNDS):
            ramps, peaks = self.against_the_rest(samples, ramps, peaks, weights)
        return ramps, peaks

    def against_the_rest(
        self,
        samples: ComplexArray,
        ramps: FloatArray,
        peaks: ComplexArray,
        weights: FloatArray,
        points: IntArray | None = None,
    ) -> tuple[FloatArray, ComplexArray]:
        """Each epoch's ramp anew, relative to the gains that all other epochs suggest, or those at other `points`."""
        estimates = self.gain_estimates(samples, ramps, peaks, weights)
        others = estimates.sum(axis=0) - estimates if points is None else (points[:, None] != points) @ estimates
        others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1e-100)
        return self.strongest(samples * others.conj())

    def gain_estimates(
        self, samples: ComplexArray, ramps: FloatArray, peaks: ComplexArray, weights: FloatArray
    ) -> ComplexArray:
        """Each epoch's estimate of the gains: without its ramp, weighted by its peak, and in phase with the others."""
        flat = samples * self.correction(ramps) * (np.abs(peaks) * np.sqrt(weights))[:, None]
        _, vectors = np.linalg.eigh(flat @ flat.conj().T)
        return np.asarray(flat * vectors[:, -1:].conj())

    def _peaks(self, lattices: NDArray[np.complex64]) -> tuple[FloatArray, FloatArray]:
        """The cosines at the highest point of each lattice's spectrum, and its height."""
        rows = np.arange(len(lattices))
        spectrum = np.abs(fft.fftn(lattices, self._sizes.tolist(), axes=range(1, lattices.ndim)))
        top = np.column_stack(np.unravel_index(spectrum.reshape(len(rows), -1).argmax(axis=1), self._sizes))
        vertex = top.astype(np.float64)  # of a parabola through the peak and its two neighbours
        for axis, unit in enumerate(np.eye(len(self._sizes), dtype=np.int64)):
            left, middle, right = (spectrum[(rows, *((top + shift * unit) % self._sizes).T)] for shift in (-1, 0, 1))
            vertex[:, axis] += (right - left) / np.maximum(4 * middle - 2 * left - 2 * right, 1e-30)
        return ((vertex / self._sizes + 0.5) % 1 - 0.5) * self._periods, spectrum[(rows, *top.T)]
