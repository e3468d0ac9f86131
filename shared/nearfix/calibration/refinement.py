"""The gains, delays and pose of a station that measures paths, refined under the full multi-path model.

Given the gains, the estimator finds every epoch's paths. The direct paths' directions give the pose. With the echoes
taken off the samples, each gain is a least-squares ratio to the direct paths. Those are given the range of the known
positions, and their directions are freed of the fitted offsets: otherwise a linear and a quadratic phase across the
gains would shift every path alike, and stay.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nearfix.calibration.alignment import Alignment
from nearfix.calibration.combined import normal_matrix
from nearfix.calibration.pose import PoseProblem, moved
from nearfix.calibration.walk import Heard, in_view, with_calibration
from nearfix.estimation.places.band import Band
from nearfix.estimation.results import Path, superpose
from nearfix.model.arrays import MIN_ANTENNAS
from nearfix.model.coordinates import DELAY
from nearfix.model.radio import Radio
from nearfix.receiver import Receiver
from nearfix.site.conventions import model_gains
from nearfix.site.model import Calibration, Site, Station
from nearfix.types import ComplexArray, FloatArray

_ECHO_FLOORS = (0.15, 0.05, 0.02, 0.005, 0.0)
"""For each round, the weakest path that counts, relative to the strongest.

A ripple in the gains looks like a faint echo beside every path. Modelled as one, it would never be corrected.
"""


@dataclass(frozen=True, eq=False)
class StationFit:
    station: Station
    """With its fitted pose and calibration."""
    used: NDArray[np.bool_]
    """The epochs whose direct path lay where their position said."""
    scatter: float
    """The median miss of the direct paths that were found, as a share of the tolerance."""
    strays: int
    """How many antennas carry as much power as the others, yet do not follow the direct path."""


@dataclass(frozen=True, eq=False)
class Sighting:
    """The direct path of one epoch."""

    path: Path
    miss: FloatArray
    """Its cosines less the expected ones."""
    variances: FloatArray
    echoes: tuple[Path, ...]


def sightings(
    problem: PoseProblem, station: Station, calibration: Calibration, heard: Heard, floor: float = 0.0
) -> dict[int, Sighting]:
    """The epochs that show a path where their position says, under a calibration in the model's conventions."""
    radio = station.radio
    plain = Station(
        **{name: getattr(station, name) for name in ("id", "array", "position", "rotation", "squint", "plane_wave")},
        subcarriers=None if radio.subcarriers is None else tuple(radio.subcarriers.tolist()),
        combiner=radio.combiner,
        calibration=calibration,
    )
    receiver, found = Receiver(Site(stations=(plain,)), plain.id), {}
    expected = station.pose.direct_path(heard.positions)[:, problem.cosines]
    for epoch in np.flatnonzero(in_view(station, heard.positions)).tolist():
        paths = receiver.estimate(heard.samples[epoch].reshape(radio.sample_shape)).paths
        paths = tuple(path for path in paths if abs(path.gain) >= floor * abs(paths[0].gain))
        coordinates = np.array([path.coordinates for path in paths]).reshape(-1, 4)
        misses = problem.wrapped(coordinates[:, problem.cosines] - expected[epoch])
        near = np.flatnonzero(np.all(np.abs(misses) < problem.tolerance, axis=1)).tolist()
        if near:
            # A bounce off the floor may lie as near as the direct path, but it comes later.
            period, strong = min(radio.periods[DELAY], 1.0), abs(paths[near[0]].gain) / 2
            lags = (coordinates[:, DELAY] - coordinates[near[0], DELAY] + period / 2) % period
            i = min((i for i in near if abs(paths[i].gain) >= strong), key=lags.__getitem__)
            variances = np.maximum(paths[i].wavefront_covariance.diagonal()[problem.cosines], 1e-16)
            found[epoch] = Sighting(paths[i], misses[i], variances, paths[:i] + paths[i + 1 :])
    return found


def polish(problem: PoseProblem, heard: Heard, start: Alignment) -> StationFit | None:
    """The calibrated station, or None if too few epochs show a direct path."""
    declared, station, gains, delays = problem.declared, start.station, start.gains, start.delays
    radio, levels = declared.radio, np.sqrt(np.mean(np.abs(heard.samples) ** 2, axis=(0, 2)))
    if radio.combiner is None:
        # A loud antenna could bend the paths to fit its own noise, so it counts only once the others vouch for it.
        gains = np.where(levels > 3 * np.quantile(levels[levels > 0], 0.75), 0, gains)
    for floor in _ECHO_FLOORS:
        gains = gains * (model_gains(replace(declared, calibration=None)) != 0)
        if np.count_nonzero(gains) < MIN_ANTENNAS:
            return None
        gains = gains / np.sqrt(np.mean(np.abs(gains[gains != 0]) ** 2))
        found = sightings(problem, station, Calibration(gains, delays=delays), heard, floor)
        if len(found) < problem.least_epochs:
            return None
        epochs, seen = np.array(list(found)), list(found.values())
        part, misses = heard.only(epochs), np.array([sighting.miss for sighting in seen])
        fit = problem.fit(station, part.positions, misses, np.array([one.variances for one in seen]), part.shares)
        fit = problem.with_survey(station, fit)
        if fit.inliers.sum() < problem.least_epochs:
            return None
        residuals = misses - problem.sensitivities(station, part.positions) @ fit.step
        station = moved(station, fit.step)

        coordinates = station.pose.direct_path(part.positions)
        coordinates[:, problem.cosines] += residuals
        coordinates[:, DELAY] = [sighting.path.delay or 0.0 for sighting in seen]
        direct = radio.response(coordinates, station.pose.ahead(part.positions) < 0)[fit.inliers]
        direct = direct.reshape(*direct.shape[:2], -1)
        seen, part = [one for one, kept in zip(seen, fit.inliers, strict=True) if kept], part.only(fit.inliers)
        hardware = gains[:, None] * (1 if delays is None else Band(radio.offsets).turns(delays))
        echoes = hardware * np.reshape([superpose(radio, sighting.echoes) for sighting in seen], direct.shape)
        sizes = np.array([sighting.path.gain for sighting in seen])
        if radio.combiner is None:
            gains, delays = _fit_antennas(radio, part, (part.samples - echoes) * direct.conj(), sizes)
        else:
            gains = _fit_combined(radio.combiner, part, part.samples - radio.combiner @ echoes, direct, sizes)

    used = np.isin(np.arange(len(heard.epochs)), epochs[fit.inliers])
    gains = gains * (model_gains(replace(declared, calibration=None)) != 0)
    terms = 4 * len(problem.cosines)
    if np.count_nonzero(gains) < MIN_ANTENNAS:
        return None
    station = with_calibration(station, Calibration(gains, fit.covariance[:terms, :terms], delays))
    if not problem.keep_pose:
        station = replace(station, position_sigma=0.0, rotation_sigma=0.0)
    scatter = float(np.median(np.abs(residuals) / problem.tolerance))
    strays = 0 if radio.combiner is not None else _strays(gains, levels)
    return StationFit(station, used, scatter, strays)


def _weights(misfits: FloatArray, shares: FloatArray) -> FloatArray:
    """Each epoch's weight, from its mean squared misfit. No few epochs outweigh the rest."""
    return np.asarray(shares / (misfits + np.quantile(misfits, 0.25) + 1e-12))


def _fit_antennas(
    radio: Radio, heard: Heard, ratios: ComplexArray, sizes: ComplexArray
) -> tuple[ComplexArray, FloatArray | None]:
    """g and τ in ratios[n, m, k] ≈ α_n·g_m·exp(−j·2π·f_k·τ_m), from α ≈ `sizes`. Where an antenna is noise, g is 0."""
    present, delays = heard.samples != 0, None
    ratios = ratios * present
    if len(radio.offsets) > 1:
        band = Band(radio.offsets)
        delays = band.peak(np.abs(band.profile(np.tensordot(heard.shares * sizes.conj(), ratios, 1))) ** 2)
        ratios *= band.turns(delays).conj()
    values, counted = ratios.sum(axis=2) / np.maximum(present.sum(axis=2), 1), present.any(axis=2)
    weights = heard.shares
    for _ in range(3):
        power = np.maximum((weights * np.abs(sizes) ** 2) @ counted, 1e-100)
        gains = (weights * sizes.conj()) @ values / power
        misfits = np.abs(values - sizes[:, None] * gains) ** 2 * counted
        sigmas = np.sqrt((weights * np.abs(sizes)) ** 2 @ misfits) / power
        typical, size = np.quantile(np.abs(gains), 0.75), np.abs(gains)
        silent = size < np.clip(3.5 * sigmas, 0.02 * typical, 0.3 * typical)
        roaring = sigmas > np.maximum(5 * np.median(sigmas[power > 1e-100]), size / 3.5)
        gains[silent | roaring] = 0
        sizes = values @ gains.conj() / np.maximum(counted @ np.abs(gains) ** 2, 1e-100)
        weights = _weights(np.mean(misfits * (gains != 0), axis=1), heard.shares)
    return gains, None if delays is None else delays * (gains != 0)


def _fit_combined(
    combiner: ComplexArray, heard: Heard, samples: ComplexArray, direct: ComplexArray, sizes: ComplexArray
) -> ComplexArray:
    """g in samples[n] ≈ α_n·W·diag(g)·direct[n], from α ≈ `sizes`."""
    weights, views = heard.shares, np.sum(direct.conj() * (combiner.conj().T @ samples), axis=2)
    for _ in range(3):
        channels = (direct * (np.sqrt(weights) * sizes)[:, None, None]).swapaxes(1, 2).reshape(-1, direct.shape[1])
        gains = np.linalg.solve(normal_matrix(combiner, channels), (weights * sizes.conj()) @ views)
        predicted = combiner @ (gains[:, None] * direct)
        sizes = views @ gains.conj() / np.sum(np.abs(predicted) ** 2, axis=(1, 2))
        weights = _weights(np.mean(np.abs(samples - sizes[:, None, None] * predicted) ** 2, axis=(1, 2)), heard.shares)
    return np.asarray(gains)


def _strays(gains: ComplexArray, levels: FloatArray) -> int:
    """An antenna strays if it is not quiet, yet under half as much of its amplitude is direct as is usual."""
    direct = np.abs(gains) / np.maximum(levels, 1e-100)
    usual = np.quantile(direct[levels > 0], 0.9)
    return int(np.sum((direct < usual / 2) & (levels > 0.7 * np.median(levels[direct >= usual / 2]))))
