"""The directions in which a station receives its users, with neither their positions nor its antennas' phases known.

The power at each delay does not depend on the antennas' phases, so each snapshot is reduced to its first strong
arrival, y_n. Its *coherence* under the gains g is the share of its power that one direction explains,

    c_n = max over δ of |Σ_m conj(g_m)·y[n, m]·exp(−j·k·x_m·δ)|² / (‖g‖²·‖y_n‖²).

`ramps` learns g from the epochs themselves, and so gives each epoch's cosines up to an offset that all share. Where the
site's own gains are nearly as coherent as those, the station has kept its phases, and its cosines have no offset.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nearfix.adjustment.sightings import STRONG, tolerance
from nearfix.calibration.delays import antenna_delays
from nearfix.calibration.gains import PATTERN_SHARE
from nearfix.calibration.held_out import helps
from nearfix.calibration.ramps import FINEST_STEP, Ramps
from nearfix.calibration.walk import Observations, number_points, point_weights
from nearfix.estimation.places.area import measures_position
from nearfix.estimation.places.band import Band
from nearfix.fusion.packing import site_extent
from nearfix.model.radio import grid_step
from nearfix.site.conventions import model_delays, model_gains
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray, IntArray

_NEAREST = 1 / 12  # of the site's extent: the curvatures of users who are further away are searched
_SAME_DIRECTION = 0.2  # of the tolerance, so about a tenth of a beam
_DEAD = 0.3  # of a good antenna's amplitude
_GOOD_QUANTILE = 0.8  # of the antennas' amplitudes, or of the epochs' coherences
_ABOVE_CHANCE = 2.0  # times (1 + ln M)/M, which is what the best direction explains of M random phases
_SURELY_COHERENT = 0.6  # even for the smallest arrays


@dataclass(frozen=True, eq=False)
class Bearings:
    """What one station shows of a walk by itself. Rows are the epochs for which it has samples."""

    epochs: IntArray
    cosines: FloatArray
    """Shape (epochs, 1 or 2). They share an unknown offset if it `has_lost_phases`."""
    variances: FloatArray
    coherence: FloatArray
    directions: IntArray
    """The number of each epoch's direction. Epochs of one direction count as one point."""
    has_lost_phases: bool
    """Whether gains that the walk gives are clearly more coherent than the site's own."""
    is_coherent: bool
    """Whether either gains explain more than chance does."""
    gains: ComplexArray
    """The site's own, in the model's conventions, and zero for the antennas that have died since."""


@dataclass(frozen=True, eq=False)
class _Learnt:
    ramps: FloatArray
    peaks: ComplexArray
    """Of every epoch, under gains that its own direction had no part in."""
    gains: ComplexArray
    directions: IntArray
    """Of the epochs that it was learnt from."""


def takes_bearings(site: Site, station: Station) -> bool:
    """Whether a direction is a plain phase ramp at this station: a flat lattice of antennas, each with its receiver."""
    array = station.array
    if station.radio.is_small or station.combiner is not None or measures_position(site, station):
        return False
    steps = [grid_step(along) for along in array.elements.T if along.any()]
    return array.dimensions < 3 and min(steps) >= FINEST_STEP * array.wavelength


class Arrivals:
    """One station's first strong arrivals, with each antenna scaled to the same power."""

    def __init__(self, site: Site, station: Station, observed: Observations) -> None:
        self._station = station
        self._observed = observed
        self._levels = np.sqrt(np.mean(np.abs(observed.samples) ** 2, axis=(0, 2)))
        self._scaled = observed.samples / np.where(self._levels > 0, self._levels, 1)[:, None]
        self._search = Ramps(station.array, 0.0 if station.plane_wave else 1 / (_NEAREST * site_extent(site)))
        self._band = Band(station.radio.offsets) if len(station.radio.offsets) > 1 else None
        delays = None if self._band is None else antenna_delays(self._band, self._scaled, observed.epoch_weights)
        self._arrivals = self._first_arrivals(delays)

    def coherence(self, learnt_from: NDArray[np.bool_]) -> FloatArray:
        """Of every epoch, under the gains that these epochs give."""
        return np.asarray(np.abs(self._learn(learnt_from).peaks) ** 2)

    def bearings(self) -> Bearings:
        learnt = self._learn(np.ones(len(self._arrivals), dtype=bool))
        gains = model_gains(self._station)
        amplitudes = np.abs(learnt.gains), np.abs(learnt.gains) * self._levels / (np.abs(gains) + (gains == 0))
        is_alive = np.all([some >= _DEAD * np.quantile(some, _GOOD_QUANTILE) for some in amplitudes], axis=0)
        gains = gains * is_alive
        arrivals = self._first_arrivals(model_delays(self._station))
        phases = _unit_rows(np.exp(1j * np.angle(gains)) * (gains != 0))
        ramps, peaks = self._search.strongest(_unit_rows(arrivals) * phases.conj())
        # Wrong delays cost power before any direction is tried, so the comparison is of powers and not of shares.
        powers = np.sum(np.abs(self._arrivals) ** 2, axis=1)
        as_given = np.abs(peaks) ** 2 * np.sum(np.abs(arrivals) ** 2, axis=1) / np.maximum(powers, 1e-100)
        is_lost = helps(np.abs(learnt.peaks) ** 2 / (1 + PATTERN_SHARE) - as_given, learnt.directions)
        if is_lost:
            ramps, peaks = learnt.ramps, learnt.peaks
        coherence = np.abs(peaks) ** 2
        live = max(int(np.count_nonzero(self._levels)), 1)
        needed = min(_ABOVE_CHANCE * (1 + math.log(live)) / live, _SURELY_COHERENT)
        return Bearings(
            self._observed.epochs,
            ramps[:, : self._search.cosine_count],
            self._search.variances(peaks),
            coherence,
            learnt.directions,
            is_lost,
            bool(np.quantile(coherence, _GOOD_QUANTILE) > needed),
            gains,
        )

    def _learn(self, chosen: NDArray[np.bool_]) -> _Learnt:
        search, every = self._search, _unit_rows(self._arrivals)
        samples = every[chosen]
        ramps, peaks = search.against_each_other(samples, np.ones(len(samples)))
        radius = _SAME_DIRECTION * float(tolerance(self._station.radio).min())
        directions = number_points(ramps[:, : search.cosine_count], radius)
        weights = point_weights(directions)
        ramps, peaks = search.against_the_rest(samples, ramps, peaks, weights)
        gains = _unit_rows(search.gain_estimates(samples, ramps, peaks, weights).sum(axis=0))
        all_ramps, all_peaks = search.strongest(every * gains.conj())
        all_peaks[chosen] = search.against_the_rest(samples, ramps, peaks, weights, directions)[1]
        return _Learnt(all_ramps, all_peaks, gains, directions)

    def _first_arrivals(self, delays: FloatArray | None) -> ComplexArray:
        """Shape (epochs, antennas), once the antennas' own `delays` are taken off."""
        if (band := self._band) is None:
            return np.asarray(self._scaled[..., 0])
        correction = band.turns(0.0 if delays is None else delays).conj()
        arrivals = []
        for snapshot in self._scaled * correction:
            power = band.summed_power(snapshot)
            power -= np.median(power)
            is_peak = (power >= np.roll(power, 1)) & (power >= np.roll(power, -1))
            ticks = np.flatnonzero(is_peak & (power >= STRONG**2 * power.max()))
            first = ticks[np.argmin((ticks - power.argmax() + len(power) // 2) % len(power))]
            arrivals.append(band.at(snapshot, first * band.tick))
        return np.array(arrivals)


def _unit_rows(rows: ComplexArray) -> ComplexArray:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-100))
