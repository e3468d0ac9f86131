"""Arrays as they are built. This goes beyond the paper, whose arrays are ideal.

    y_k = Σ_l (g_l·a(p_l) + m_l)·exp(−j·2π·f_k·τ_l) + s_k + n_k

- n is noise. It is white over the antennas and over the band, so it is the floor of the residual's delay profile.
- m_l is the array's *misfit*: its elements' own patterns, coupling and ripple. It is white over the antennas too, but
  arrives with path l, so a wider band or a higher SNR does not reduce it.
- s is diffuse scatter: what is left above the floor at other delays. What arrives with a path counts as its misfit.

A pursuit that knows only n spends its paths on m, and splits the direct path. So where a snapshot shows misfit, the
pursuit is run with m in place of the noise, and stops at the paths that stand out from that. Misfit shows either in the
samples themselves (`screening`), or in how the pursuit for an ideal array has spent its paths. Each path
then gets a `bias`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.measurement import Measurements
from nearfix.estimation.paths.bias import add_bias
from nearfix.estimation.paths.screening import ABOVE_NOISE, Arrival, Screen, can_screen, hann_window, phasors
from nearfix.model.coordinates import DELAY, INVERSE_RANGE
from nearfix.model.radio import Radio
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray

PURSUIT_MISFIT = 0.1
"""The ρ of the strongest path that the pursuit allows for, which is about that of real arrays among clutter."""
LEAST_MISFIT = 0.003
"""The least ρ (−25 dB) that counts. Ideal arrays in a room leave less than this once their echoes are fitted."""
MAX_PATHS = 32
"""The most paths that are looked for when their number is not given."""
MANY_PATHS = 9
"""A fit of fewer paths has not been patching a misfit."""
PATCH_CELLS = 1.5
"""A patch lies within this many delay cells of the path that it patches."""
ROWS_PER_PATH = 2
"""A path's own unknowns take up about as many degrees of freedom as this many antennas give."""
PATCH_APERTURES = 3.0
"""A patch takes any shape that it can, and so seems to come from nearer than this many apertures."""
NEAR_SOURCES = 2
"""So many paths may really come from that near."""
PATCH_MISFIT = 0.01
"""The patches' share of the power (−20 dB) from which an array is imperfect. Ideal ones seldom reach it."""
MOST_CANCELLING = 1.5
"""The greatest ratio of the paths' summed powers to the power of their sum. Paths that are resolved have 1."""
MOST_ROWS_TAKEN_AS_BUILT = 48
"""On one subcarrier a misfit looks like noise. In a room, what an array of up to this size leaves is mostly echoes that
it cannot resolve, so it counts as misfit. For a larger array, fusion decides from how well the stations agree."""
MIN_ROWS_TO_TEST = 4
"""One path fits fewer antennas than this whatever their misfit, so their residual shows none."""
_FLOOR_DELAYS = 32
"""The number of delays, evenly over the period, whose median gives the floor."""


class SnapshotFit(NamedTuple):
    """What the pursuit found in one snapshot."""

    records: Measurements
    noise_variance: float
    channel: ComplexArray
    """Shape (antennas, subcarriers)."""


class IdealFits(NamedTuple):
    """The fits for an ideal array. Both take a snapshot, shape (rows, subcarriers), and last its noise variance."""

    pursue: Callable[[ComplexArray, int | None, float | None], SnapshotFit]
    """Finds the paths, as many as given or as the snapshot holds."""
    refit: Callable[[ComplexArray, Measurements, float | None], SnapshotFit]
    """Starts from the given paths."""


def is_imperfect(site: Site, station: Station) -> bool | None:
    """Whether a station's array is taken as imperfect whatever its snapshots show; None if they are to decide."""
    if station.direction_sigma is not None:
        return station.direction_sigma > 0
    radio = station.radio
    is_small = MIN_ROWS_TO_TEST <= radio.sample_shape[0] <= MOST_ROWS_TAKEN_AS_BUILT
    return True if is_small and len(radio.offsets) == 1 and site.environment == "reflective" else None


def wrapped_delays(radio: Radio, delays: FloatArray) -> FloatArray:
    """The aliases that lie within half a period of zero."""
    period = radio.periods[DELAY]
    return delays - period * np.rint(delays / period) if period < math.inf else delays


class MisfitModel:
    """Runs the pursuit so that it allows for one radio's misfit.

    `row_powers` is the power that a path of unit gain gives each antenna or output. The misfit of an `imperfect`
    array is taken for granted, and that of another must show in the snapshot. `direction_sigma` is as in a `Station`.
    """

    def __init__(self, radio: Radio, row_powers: FloatArray, imperfect: bool, direction_sigma: float | None) -> None:
        self._radio = radio
        self._imperfect = imperfect
        self._direction_sigma = direction_sigma
        self._is_live = row_powers > 0
        self._is_whole = bool(self._is_live.all())
        self._unit_power = float(row_powers[self._is_live].mean())
        self._has_band = len(radio.offsets) > 1
        self._screen = Screen(radio, np.sqrt(row_powers)) if self._has_band and can_screen(radio) else None
        if self._has_band:
            period = min(radio.periods[DELAY], len(radio.offsets) * radio.resolution[DELAY])
            window = hann_window(radio) + 0.01
            delays = period * np.arange(_FLOOR_DELAYS) / _FLOOR_DELAYS
            self._floor_filters = self._filters(delays) * (window / math.sqrt(np.mean(window**2)))[:, None]

    def estimate(
        self, fits: IdealFits, snapshot: ComplexArray, paths: int | None, noise_variance: float | None
    ) -> SnapshotFit:
        """The fit of a snapshot, shape (rows, subcarriers). An ideal array's is the pursuit's own."""
        if not self._has_band:
            return self._on_one_subcarrier(fits, snapshot, paths, noise_variance)
        if paths is not None:
            return self._with_given_paths(fits, snapshot, paths, noise_variance)
        arrival = self._screen.strongest_arrival(snapshot) if self._screen is not None else None
        if arrival is not None and (self._imperfect or arrival.misfit):
            fit = self._coarse_fit(fits, snapshot, arrival, noise_variance)
            if self._imperfect or not len(fit.records):
                return fit
            # A near source fills the screen's dimensions too, but its path then leaves nothing.
            if fit.records["weight"][0] > LEAST_MISFIT or self._can_absorb_misfit(fit.records, len(snapshot)):
                return fit
        fit = fits.pursue(snapshot, 1 if self._imperfect else None, noise_variance)
        if not len(fit.records) or not (self._imperfect or self._shows_misfit(snapshot, fit)):
            return fit
        arrival = Arrival(self._peak_power(snapshot, fit), self._floor(self._residual(snapshot, fit)), 1.0)
        return self._coarse_fit(fits, snapshot, arrival, noise_variance)

    def with_bias(self, snapshot: ComplexArray, fit: SnapshotFit) -> SnapshotFit:
        """The fit, after adding to each path's covariance the bias that the residual at its delay implies."""
        records, residual = fit.records, self._residual(snapshot, fit)
        powers = self._unit_power * np.maximum(np.abs(records["gain"]) ** 2, np.finfo(float).tiny)
        left = self._profile(residual, records["mean"][:, DELAY])
        left *= len(residual) / max(len(residual) - ROWS_PER_PATH, 1)
        if self._has_band:
            left -= fit.noise_variance / len(self._radio.offsets)
        add_bias(records, self._radio, np.clip(left / powers, LEAST_MISFIT, 1 / LEAST_MISFIT), self._direction_sigma)
        return fit

    def _with_given_paths(
        self, fits: IdealFits, snapshot: ComplexArray, paths: int, noise_variance: float | None
    ) -> SnapshotFit:
        """A given number of paths cannot show a misfit by patching it, so only an `imperfect` array gets a bias."""
        fit = fits.pursue(snapshot, paths, noise_variance)
        if not (self._imperfect and len(fit.records)):
            return fit
        floor = self._floor(self._residual(snapshot, fit))
        return self._with_noise_and_bias(snapshot, fit, noise_variance or floor * len(self._radio.offsets))

    def _coarse_fit(
        self, fits: IdealFits, snapshot: ComplexArray, arrival: Arrival, noise_variance: float | None
    ) -> SnapshotFit:
        """The paths that stand out from the strongest arrival's misfit; or that arrival alone, if it is a signal."""
        subcarriers = len(self._radio.offsets)
        noise = noise_variance or arrival.floor * subcarriers
        misfit = PURSUIT_MISFIT * (1.0 if self._imperfect else arrival.misfit)
        allowed = max(misfit * arrival.power * subcarriers, noise)
        fit = fits.pursue(snapshot, None, allowed)
        if not len(fit.records) and arrival.power > ABOVE_NOISE * arrival.floor:
            fit = fits.pursue(snapshot, 1, allowed)
        return self._with_noise_and_bias(snapshot, self._without_cancelling(fits, snapshot, fit, allowed), noise)

    def _with_noise_and_bias(self, snapshot: ComplexArray, fit: SnapshotFit, noise_variance: float) -> SnapshotFit:
        """The fit, with covariances that are those of this noise alone, plus the bias."""
        fit.records["covariance"] *= noise_variance / (fit.noise_variance or 1.0)
        return self.with_bias(snapshot, fit._replace(noise_variance=noise_variance))

    def _on_one_subcarrier(
        self, fits: IdealFits, snapshot: ComplexArray, paths: int | None, noise_variance: float | None
    ) -> SnapshotFit:
        """The residual sets the pursuit's threshold already. But a small array's misfit can hide its only path.

        So where none passes, the strongest is given all the same, with a ρ of 1: it may be a signal or mere noise.
        """
        fit = fits.pursue(snapshot, paths, noise_variance)
        if len(fit.records):
            if paths is None:
                fit = self._without_cancelling(fits, snapshot, fit, noise_variance)
            return self.with_bias(snapshot, fit)
        if noise_variance is None and len(snapshot) <= MOST_ROWS_TAKEN_AS_BUILT:
            fit = fits.pursue(snapshot, 1, None)
            add_bias(fit.records, self._radio, np.ones(len(fit.records)), self._direction_sigma)
        return fit

    def _without_cancelling(
        self, fits: IdealFits, snapshot: ComplexArray, fit: SnapshotFit, noise_variance: float | None
    ) -> SnapshotFit:
        """The fit with fewer and fewer paths, until they no longer cancel each other.

        Two close paths with large, opposite gains imitate a distorted one, and neither points at its source.
        """
        while len(fit.records) > 1:
            rows = self._at_rows(fit)[self._is_live]
            explained = np.vdot(rows, rows).real / rows.size
            if self._unit_power * np.sum(np.abs(fit.records["gain"]) ** 2) < MOST_CANCELLING * explained:
                break
            fit = fits.refit(snapshot, self._merged(fit.records), noise_variance)
        return fit

    def _merged(self, records: Measurements) -> Measurements:
        """The paths, with the two that can cancel most made one: the greatest |g_i·g_j| / (1 + gap²), in cells."""
        gaps = records["mean"][:, None] - records["mean"]
        cells = np.minimum(np.abs(gaps), np.abs(self._radio.periods - np.abs(gaps))) / self._radio.resolution
        amplitudes = np.abs(records["gain"]) / np.abs(records["gain"][0])
        overlaps = np.triu(np.outer(amplitudes, amplitudes) / (1 + np.sum(cells**2, axis=-1)), 1)
        stronger, weaker = np.unravel_index(overlaps.argmax(), overlaps.shape)
        merged = np.delete(records, weaker)
        merged["gain"][stronger] += records["gain"][weaker]
        return merged

    def _shows_misfit(self, snapshot: ComplexArray, fit: SnapshotFit) -> bool:
        """Whether many paths were fitted, and they either patch the strongest arrival or still leave much of it.

        Paths at one delay that take up all of the rows absorb any misfit, and leave neither sign. So a pursuit that
        has placed so many there, and has still run out of paths, has been patching too.
        """
        records = fit.records
        if len(records) < MANY_PATHS or len(snapshot) < MIN_ROWS_TO_TEST:
            return False
        if len(records) == MAX_PATHS and self._can_absorb_misfit(records, len(snapshot)):
            return True
        peak = self._peak_power(snapshot, fit)
        is_near = records["mean"][:, INVERSE_RANGE] * PATCH_APERTURES * self._radio.array.aperture > 1
        patches = np.abs(records["gain"][is_near][NEAR_SOURCES:]) ** 2
        if self._unit_power * patches.sum() > PATCH_MISFIT * peak:
            return True
        residual = self._residual(snapshot, fit)
        left = self._profile(residual, records["mean"][:1, DELAY])[0]
        return bool(left > max(ABOVE_NOISE * self._floor(residual), LEAST_MISFIT * peak))

    def _can_absorb_misfit(self, records: Measurements, rows: int) -> bool:
        """Whether the paths at the strongest one's delay have unknowns enough to fit any samples on so many rows."""
        gaps = wrapped_delays(self._radio, records["mean"][:, DELAY] - records["mean"][0, DELAY])
        return bool(
            ROWS_PER_PATH * np.count_nonzero(np.abs(gaps) < PATCH_CELLS * self._radio.resolution[DELAY]) >= rows
        )

    def _residual(self, snapshot: ComplexArray, fit: SnapshotFit) -> ComplexArray:
        """Of the rows that work."""
        return (snapshot - self._at_rows(fit))[self._live_rows(snapshot)]

    def _live_rows(self, snapshot: ComplexArray) -> NDArray[np.bool_] | slice:
        """Those that are not known to be dead, and do not read zero. The first subcarrier mostly settles that."""
        if self._is_whole and snapshot[:, 0].all():
            return slice(None)
        return np.asarray(self._is_live & snapshot.any(axis=1))

    def _at_rows(self, fit: SnapshotFit) -> ComplexArray:
        """The fit's samples at the antennas, or at the combiner's outputs."""
        return fit.channel if self._radio.combiner is None else self._radio.combiner @ fit.channel

    def _peak_power(self, snapshot: ComplexArray, fit: SnapshotFit) -> float:
        """The snapshot's greatest power at any path's delay."""
        rows = snapshot[self._live_rows(snapshot)]
        return float(self._profile(rows, fit.records["mean"][:, DELAY]).max())

    def _floor(self, residual: ComplexArray) -> float:
        """The power that noise has at one delay: its variance over the number of subcarriers."""
        return float(np.median(np.mean(np.abs(residual @ self._floor_filters) ** 2, axis=0)))

    def _profile(self, rows: ComplexArray, delays: FloatArray) -> FloatArray:
        """The rows' mean power at each delay."""
        return np.asarray((np.abs(rows @ self._filters(delays)) ** 2).sum(axis=0) / len(rows))

    def _filters(self, delays: FloatArray) -> ComplexArray:
        """Shape (subcarriers, delays). Each column passes a path of its delay with unit gain."""
        return phasors(self._radio.offsets[:, None] * delays) / len(self._radio.offsets)
