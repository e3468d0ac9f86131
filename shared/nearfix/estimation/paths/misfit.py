"""Arrays as they are built. This goes beyond the paper, whose arrays are ideal.

    y_k = Σ_l (g_l·a(p_l) + m_l)·exp(−j·2π·f_k·τ_l) + s_k + n_k

- n is noise. It is white over the antennas and over the band, so it is the floor of the residual's delay profile.
- m_l is the array's *misfit*: its elements' own patterns, coupling and ripple. It is white over the antennas too, but
  arrives with path l, so a wider band or a higher SNR does not reduce it.
- s is diffuse scatter: what is left above the floor at other delays. What arrives with a path counts as its misfit.

A pursuit that knows only n spends its paths on m, and splits the direct path. So where a snapshot shows misfit, the
pursuit is run with m in place of the noise, and stops at the paths that stand out from that.

The part of m that looks like a turn or a shift of the path leaves no residual. In simulated rooms it is as large as

    bias = BIAS_CELLS · √ρ / M^¼ resolution cells,    ρ = the residual's power at the path's delay / the path's power,

on lines and panels of M = 4 to 64 antennas, with or without a band. An error that is white over the antennas would fall
as 1/√M, and an unresolved echo's would not fall at all. That bias is added to each path's covariance.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nearfix.estimation.measurement import Measurements
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray

BIAS_CELLS = np.array([0.6, 0.2, 0.6, 0.6])
"""For (cosine, inverse range, up cosine, delay). Round numbers, from simulated rooms and arrays of −19 to −7 dB."""
STATED_BIAS_SHARE = 0.5
"""Where a station states its direction error, a path's bias is still at least this share of what its ρ predicts."""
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
ABOVE_NOISE = 4.0
"""The factor by which the residual at one delay must exceed the floor, to be more than noise."""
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


Pursuit = Callable[[ComplexArray, int | None, float | None], SnapshotFit]
"""From a snapshot of shape (rows, subcarriers), and the path count and the noise variance where they are known."""


def is_imperfect(site: Site, station: Station) -> bool | None:
    """Whether a station's array is taken as imperfect whatever its snapshots show; None if they are to decide."""
    if station.direction_sigma is not None:
        return station.direction_sigma > 0
    radio = station.radio
    is_small = MIN_ROWS_TO_TEST <= radio.sample_shape[0] <= MOST_ROWS_TAKEN_AS_BUILT
    return True if is_small and len(radio.offsets) == 1 and site.environment == "reflective" else None


def unit_bias(radio: Radio) -> FloatArray:
    """The bias of each of a path's four coordinates at ρ = 1; zero for one that the radio cannot resolve."""
    return np.where(np.isfinite(radio.resolution), BIAS_CELLS * radio.resolution / radio.array.antennas**0.25, 0.0)


def wrapped_delays(radio: Radio, delays: FloatArray) -> FloatArray:
    """The aliases that lie within half a period of zero."""
    period = radio.periods[DELAY]
    return delays - period * np.rint(delays / period) if period < math.inf else delays


def add_bias(
    records: Measurements,
    radio: Radio,
    misfits: FloatArray,
    direction_sigma: float | None = None,
    lasting: FloatArray | None = None,
) -> None:
    """Add the bias for each path's ρ in `misfits` to its covariance, and note ρ, up to 1, in the record.

    `direction_sigma` is the station's stated error of a strong path's cosines. Of a snapshot with several packets,
    only the `lasting` part of ρ, which the packets do not average out, makes a bias.
    """
    variances = (misfits if lasting is None else lasting)[:, None] * unit_bias(radio) ** 2
    if direction_sigma:
        cosines = [COSINE, UP_COSINE]
        variances[:, cosines] = np.maximum(STATED_BIAS_SHARE**2 * variances[:, cosines], direction_sigma**2)
    is_observed = records["observed"][:, None] >> np.arange(COORDINATES) & 1
    records["covariance"] += (variances * is_observed)[:, :, None] * np.eye(COORDINATES)
    records["weight"] = np.clip(misfits, np.finfo(float).tiny, 1.0)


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
        self._unit_power = float(row_powers[self._is_live].mean())
        self._has_band = len(radio.offsets) > 1
        if self._has_band:
            period = min(radio.periods[DELAY], len(radio.offsets) * radio.resolution[DELAY])
            # A Hann window keeps the sidelobes of the strong paths out of the floor.
            window = np.cos(np.pi * (radio.offsets - radio.offsets.mean()) * radio.resolution[DELAY]) ** 2 + 0.01
            delays = period * np.arange(_FLOOR_DELAYS) / _FLOOR_DELAYS
            self._floor_filters = self._filters(delays) * (window / math.sqrt(np.mean(window**2)))[:, None]

    def estimate(
        self, pursue: Pursuit, snapshot: ComplexArray, paths: int | None, noise_variance: float | None
    ) -> SnapshotFit:
        """The fit of a snapshot, shape (rows, subcarriers). An ideal array's is the pursuit's own."""
        if not self._has_band:
            return self._on_one_subcarrier(pursue, snapshot, paths, noise_variance)
        if self._imperfect:
            fit = pursue(snapshot, paths or 1, noise_variance)
        else:
            fit = pursue(snapshot, paths, noise_variance)
            if paths is not None or not self._shows_misfit(snapshot, fit):
                return fit
        if not len(fit.records):
            return fit
        floor = self._floor(self._residual(snapshot, fit))
        noise = noise_variance or floor * len(self._radio.offsets)
        peak = self._peak_power(snapshot, fit)
        allowed = max(PURSUIT_MISFIT * peak * len(self._radio.offsets), noise)
        if paths is None:
            coarse = pursue(snapshot, None, allowed)
            is_signal = peak > ABOVE_NOISE * floor
            fit = pursue(snapshot, 1, allowed) if is_signal and not len(coarse.records) else coarse
            fit = self._without_cancelling(pursue, snapshot, fit, allowed)
        fit.records["covariance"] *= noise / (fit.noise_variance or 1.0)  # of the noise alone
        return self.with_bias(snapshot, fit._replace(noise_variance=noise))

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

    def _on_one_subcarrier(
        self, pursue: Pursuit, snapshot: ComplexArray, paths: int | None, noise_variance: float | None
    ) -> SnapshotFit:
        """The residual sets the pursuit's threshold already. But a small array's misfit can hide its only path.

        So where none passes, the strongest is given all the same, with a ρ of 1: it may be a signal or mere noise.
        """
        fit = pursue(snapshot, paths, noise_variance)
        if len(fit.records):
            if paths is None:
                fit = self._without_cancelling(pursue, snapshot, fit, noise_variance)
            return self.with_bias(snapshot, fit)
        if noise_variance is None and len(snapshot) <= MOST_ROWS_TAKEN_AS_BUILT:
            fit = pursue(snapshot, 1, None)
            add_bias(fit.records, self._radio, np.ones(len(fit.records)), self._direction_sigma)
        return fit

    def _without_cancelling(
        self, pursue: Pursuit, snapshot: ComplexArray, fit: SnapshotFit, noise_variance: float | None
    ) -> SnapshotFit:
        """The fit with fewer and fewer paths, until they no longer cancel each other.

        Two close paths with large, opposite gains imitate a distorted one, and neither points at its source.
        """
        while len(fit.records) > 1:
            explained = np.mean(np.abs(self._at_rows(fit)[self._is_live]) ** 2)
            if self._unit_power * np.sum(np.abs(fit.records["gain"]) ** 2) < MOST_CANCELLING * explained:
                break
            fit = pursue(snapshot, len(fit.records) - 1, noise_variance)
        return fit

    def _shows_misfit(self, snapshot: ComplexArray, fit: SnapshotFit) -> bool:
        """Whether many paths were fitted, and they either patch the strongest arrival or still leave much of it.

        Paths at one delay that take up all of the rows absorb any misfit, and leave neither sign. So a pursuit that
        has placed so many there, and has still run out of paths, has been patching too.
        """
        records = fit.records
        if len(records) < MANY_PATHS or len(snapshot) < MIN_ROWS_TO_TEST:
            return False
        gaps = wrapped_delays(self._radio, records["mean"][:, DELAY] - records["mean"][0, DELAY])
        at_strongest = np.count_nonzero(np.abs(gaps) < PATCH_CELLS * self._radio.resolution[DELAY])
        if len(records) == MAX_PATHS and ROWS_PER_PATH * at_strongest >= len(snapshot):
            return True
        peak = self._peak_power(snapshot, fit)
        is_near = records["mean"][:, INVERSE_RANGE] * PATCH_APERTURES * self._radio.array.aperture > 1
        patches = np.abs(records["gain"][is_near][NEAR_SOURCES:]) ** 2
        if self._unit_power * patches.sum() > PATCH_MISFIT * peak:
            return True
        residual = self._residual(snapshot, fit)
        left = self._profile(residual, records["mean"][:1, DELAY])[0]
        return bool(left > max(ABOVE_NOISE * self._floor(residual), LEAST_MISFIT * peak))

    def _residual(self, snapshot: ComplexArray, fit: SnapshotFit) -> ComplexArray:
        """Of the rows that work."""
        return (snapshot - self._at_rows(fit))[self._is_live & snapshot.any(axis=1)]

    def _at_rows(self, fit: SnapshotFit) -> ComplexArray:
        """The fit's samples at the antennas, or at the combiner's outputs."""
        return fit.channel if self._radio.combiner is None else self._radio.combiner @ fit.channel

    def _peak_power(self, snapshot: ComplexArray, fit: SnapshotFit) -> float:
        """The snapshot's greatest power at any path's delay."""
        rows = snapshot[self._is_live & snapshot.any(axis=1)]
        return float(self._profile(rows, fit.records["mean"][:, DELAY]).max())

    def _floor(self, residual: ComplexArray) -> float:
        """The power that noise has at one delay: its variance over the number of subcarriers."""
        return float(np.median(np.mean(np.abs(residual @ self._floor_filters) ** 2, axis=0)))

    def _profile(self, rows: ComplexArray, delays: FloatArray) -> FloatArray:
        """The rows' mean power at each delay."""
        return np.asarray(np.mean(np.abs(rows @ self._filters(delays)) ** 2, axis=0))

    def _filters(self, delays: FloatArray) -> ComplexArray:
        """Shape (subcarriers, delays). Each column passes a path of its delay with unit gain."""
        return np.asarray(np.exp(2j * np.pi * np.outer(self._radio.offsets, delays)) / len(self._radio.offsets))
