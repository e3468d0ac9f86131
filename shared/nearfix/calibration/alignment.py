"""A first estimate of the gains, delays and pose of a station that measures paths, with no starting gains.

Divide epoch n's samples by the direct path's response to its known position. With a small error in the pose, these
equalised samples are r[n, m] ≈ α_n·g_m·exp(j·k·x_m·δ_n), where x_m is the antenna's place and δ_n is the error in
the epoch's direction cosines: a phase ramp across the array. The estimate maximises

    Σ_n w_n·|Σ_m conj(g_m)·r[n, m]·exp(−j·k·x_m·δ_n)|²   over the δ_n and over g with ‖g‖ = 1.

For a given g, each δ_n is the peak of an FFT. One epoch stands in for g at first. The δ_n then give the pose.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from nearfix.calibration.combined import gains_behind_combiner
from nearfix.calibration.delays import to_narrowband
from nearfix.calibration.pose import PoseProblem, moved
from nearfix.calibration.walk import Observations, in_view, spread
from nearfix.estimation.places.band import Band
from nearfix.model.arrays import Array
from nearfix.model.radio import Radio, grid_step
from nearfix.site.conventions import model_delays, model_gains
from nearfix.site.model import Station
from nearfix.types import ComplexArray, FloatArray

_OVERSAMPLING = 4  # of the FFT across the antennas
_REFERENCES = 10  # epochs that are tried as the first stand-in for the gains
_RAMP_ROUNDS = 3
_POSE_ROUNDS = 2
_COHERENCE_LIMITS = (1e-6, 0.999)  # which keep a ramp's variance finite and positive


@dataclass(frozen=True, eq=False)
class Alignment:
    station: Station
    """At the fitted pose."""
    gains: ComplexArray
    """In the model's order and phase sign."""
    delays: FloatArray | None
    coherence: FloatArray
    """The share of each epoch's power that a direct path explains, with gains from the other epochs."""


class _Ramps:
    """Phase ramps across an array, each given as the offsets of the cosines that would cause it."""

    def __init__(self, array: Array) -> None:
        places = array.elements[:, [0, 2] if array.dimensions > 1 else [0]]
        self.phases = array.wavenumber * places
        # Antennas that are on no lattice are moved to one, which matters little to the small ramps of a pose's error.
        steps = np.array([max(grid_step(along), array.wavelength / 4) for along in places.T])
        self._cells = np.round((places - places.min(axis=0)) / steps).astype(np.int64)
        self._sizes = np.array([fft.next_fast_len(_OVERSAMPLING * (last + 1)) for last in self._cells.max(axis=0)])
        self._periods = array.wavelength / steps

    def correction(self, ramps: FloatArray) -> ComplexArray:
        """The factors that remove these ramps, shape (ramps, antennas)."""
        return np.asarray(np.exp(-1j * (ramps @ self.phases.T)))

    def strongest(self, products: ComplexArray) -> tuple[FloatArray, ComplexArray]:
        """For each row, the strongest ramp and its complex amplitude."""
        rows = np.arange(len(products))
        lattice = np.zeros((len(products), *self._cells.max(axis=0) + 1), dtype=np.complex64)
        np.add.at(lattice, (rows[:, None], *self._cells.T), products.astype(np.complex64))
        spectrum = np.abs(fft.fftn(lattice, self._sizes.tolist(), axes=range(1, lattice.ndim)))
        top = np.column_stack(np.unravel_index(spectrum.reshape(len(rows), -1).argmax(axis=1), self._sizes))
        vertex = top.astype(np.float64)  # of a parabola through the peak and its two neighbours
        for axis, unit in enumerate(np.eye(len(self._sizes), dtype=np.int64)):
            left, middle, right = (spectrum[(rows, *((top + shift * unit) % self._sizes).T)] for shift in (-1, 0, 1))
            vertex[:, axis] += (right - left) / np.maximum(4 * middle - 2 * left - 2 * right, 1e-30)
        ramps = ((vertex / self._sizes + 0.5) % 1 - 0.5) * self._periods
        return ramps, np.sum(products * self.correction(ramps), axis=1)

    def against_best_epoch(self, equalised: ComplexArray, epoch_weights: FloatArray) -> tuple[FloatArray, ComplexArray]:
        """Ramps relative to the epoch, of a few spread over the walk, that resembles the others most."""
        trials = [self.strongest(equalised * equalised[epoch].conj()) for epoch in spread(len(equalised), _REFERENCES)]
        return max(trials, key=lambda trial: float(epoch_weights @ np.abs(trial[1]) ** 2))

    def against_the_rest(
        self, equalised: ComplexArray, ramps: FloatArray, peaks: ComplexArray, epoch_weights: FloatArray
    ) -> tuple[FloatArray, ComplexArray]:
        """Each epoch's ramp anew, relative to the gains that all other epochs suggest."""
        estimates = self.gain_estimates(equalised, ramps, peaks, epoch_weights)
        others = estimates.sum(axis=0) - estimates
        others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1e-100)
        return self.strongest(equalised * others.conj())

    def gain_estimates(
        self, equalised: ComplexArray, ramps: FloatArray, peaks: ComplexArray, epoch_weights: FloatArray
    ) -> ComplexArray:
        """Each epoch's estimate of the gains: without its ramp, weighted by its peak, and in phase with the others."""
        flat = equalised * self.correction(ramps) * (np.abs(peaks) * np.sqrt(epoch_weights))[:, None]
        _, vectors = np.linalg.eigh(flat @ flat.conj().T)
        return np.asarray(flat * vectors[:, -1:].conj())


def direct_response(radio: Radio, station: Station, positions: FloatArray) -> ComplexArray:
    """What the antennas receive directly from each position, shape (positions, antennas, subcarriers or 1)."""
    response = radio.response(station.pose.direct_path(positions), station.pose.ahead(positions) < 0)
    return response.reshape(*response.shape[:2], -1)


def direct_share(station: Station, observed: Observations) -> FloatArray:
    """The share of each epoch's power that its position's direct path explains, under the station's calibration."""
    radio = station.radio
    expected = direct_response(radio, station, observed.positions) * model_gains(station)[:, None]
    if (delays := model_delays(station)) is not None and len(radio.offsets) > 1:
        expected *= Band(radio.offsets).turns(delays)
    if radio.combiner is not None:
        expected = radio.combiner @ expected
    beams = np.mean(observed.samples * expected.conj(), axis=1, keepdims=True)
    matched = to_narrowband(radio.offsets, beams, observed.epoch_weights, own_delays=False)[0][:, 0]
    return np.asarray(np.abs(matched) ** 2 / np.mean(np.abs(expected) ** 2, axis=(1, 2)))


def align(problem: PoseProblem, observed: Observations) -> Alignment:
    """Fit the gains, the delays and the pose to the direct paths alone, taking echoes for noise."""
    station = problem.declared
    radio = problem.declared.radio
    visible = in_view(station, observed.positions)
    carrier = Radio(radio.array, plane_wave=radio.plane_wave)
    coherence = np.zeros(len(visible))
    if visible.sum() < problem.least_epochs:
        return Alignment(station, np.ones(radio.array.antennas, dtype=np.complex128), None, coherence)
    observed = observed.only(visible)
    epoch_weights = observed.epoch_weights
    direct = direct_response(carrier, station, observed.positions)[..., 0]
    if radio.combiner is not None:
        gains, coherence[visible] = gains_behind_combiner(radio, observed, direct)
        return Alignment(station, gains, None, coherence)

    levels = np.sqrt(np.mean(np.abs(observed.samples) ** 2, axis=(0, 2)))
    equalised = observed.samples * direct_response(radio, station, observed.positions).conj()
    equalised /= np.where(levels > 0, levels, 1)[:, None]  # so that no strong antenna outweighs the others
    equalised, delays = to_narrowband(radio.offsets, equalised, epoch_weights)
    equalised /= np.maximum(np.linalg.norm(equalised, axis=1, keepdims=True), 1e-100)
    samples = equalised * direct
    search = _Ramps(radio.array)

    ramps, peaks = search.against_best_epoch(equalised, epoch_weights)
    for _ in range(_RAMP_ROUNDS):
        ramps, peaks = search.against_the_rest(equalised, ramps, peaks, epoch_weights)
    ramps = problem.wrapped(ramps - np.median(ramps, axis=0))
    for _ in range(_POSE_ROUNDS):
        peak_power = np.clip(np.abs(peaks) ** 2, *_COHERENCE_LIMITS)
        # The Cramér-Rao bound of a ramp, at the signal-to-noise ratio that its coherence implies.
        variances = (1 / peak_power[:, None] - 1) / (2 * radio.array.antennas * search.phases.var(axis=0))
        fit = problem.fit(station, observed.positions, ramps, variances, epoch_weights * peak_power / peak_power.max())
        before = station.pose.direct_path(observed.positions)
        station = moved(station, fit.step)
        explained = (station.pose.direct_path(observed.positions) - before)[:, problem.cosines] + problem.offsets(fit)
        equalised = samples * direct_response(carrier, station, observed.positions)[..., 0].conj()
        ramps, peaks = search.against_the_rest(
            equalised, problem.wrapped(ramps - explained), peaks * fit.inliers, epoch_weights
        )

    coherence[visible] = np.abs(peaks) ** 2 * np.all(np.abs(ramps) < problem.tolerance, axis=1)
    gains = levels * search.gain_estimates(equalised, ramps, peaks * (coherence[visible] > 0), epoch_weights).sum(
        axis=0
    )
    return Alignment(station, gains, delays, coherence)
