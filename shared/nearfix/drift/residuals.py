"""Each station's measurement against what the other stations predict for it.

At a fix x, station s measures z = h(x) + J·δ + noise of covariance C, where δ is the error of the fix and the clock.
With e = z − h(x), and the sums over the other stations that the fix used,

    P = (Σ Jᵀ·C⁻¹·J)⁻¹,    δ = P·Σ Jᵀ·C⁻¹·e,    d = e − J·δ,    S = C + J·P·Jᵀ.

d is the residual and S its covariance. Neither depends on how far the fix itself trusted the station.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.drift.observations import Observation
from nearfix.estimation.measurement import MEASUREMENT, PLACE, Measurements
from nearfix.fusion.packing import is_timed, site_extent
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, SPEED_OF_LIGHT, UP_COSINE
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

METRES = np.array([1.0, 1.0, 1.0, SPEED_OF_LIGHT])
"""Factors on a path's coordinates that turn its delay into a length."""
COSINES = [COSINE, UP_COSINE]
DEGREES_OF_FREEDOM = 3.0
"""ν of the Student's t that a residual follows, about that of a direct path among echoes."""
ECHO_COSINE = 0.12
"""The user's mirror image in a wall is nearly always in a direction that differs by more than this."""
PATCH = 1 / 40
"""Of the site's extent: the distance over which the echoes that a station cannot resolve stay alike."""
_IDENTITY = np.eye(COORDINATES)
_LOADING = 1e-12
"""The share by which the diagonal of the normal equations is raised, to keep it definite in spite of rounding."""


class Residuals(NamedTuple):
    """The arrays begin with the axes (fixes, stations). Coordinates that a station did not measure are zero."""

    values: FloatArray
    """d, with the delay in metres."""
    variances: FloatArray
    """The diagonal of S."""
    precisions: FloatArray
    """S⁻¹."""
    others_misfit: FloatArray
    """The χ² of the other stations about their own best position, over its degrees of freedom."""
    gains: FloatArray
    """J·P."""
    pulls: FloatArray
    """Jᵀ·C⁻¹. So d changes with another station's e by −gains·pulls."""

    @property
    def trust(self) -> FloatArray:
        """Student's weight of each measurement, which is at most 1."""
        counts = np.count_nonzero(np.diagonal(self.precisions, axis1=-2, axis2=-1), axis=-1)
        distances = squared_lengths(self.values, self.precisions)
        return np.asarray(np.minimum((DEGREES_OF_FREEDOM + counts) / (DEGREES_OF_FREEDOM + distances), 1))

    @property
    def is_near(self) -> NDArray[np.bool_]:
        """Which paths are too near the direct one to be a wall's echo."""
        is_near = np.abs(self.values[..., COSINES]).max(axis=-1) < ECHO_COSINE
        return np.asarray(is_near & (self.precisions[..., COSINE, COSINE] > 0))


def squared_lengths(vectors: FloatArray, precisions: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("...i,...ij,...j->...", vectors, precisions, vectors))


class Linearisation:
    """e, J and C of every station at each of some fixes."""

    def __init__(self, site: Site, observations: Sequence[Observation], *, with_ranges: bool = True) -> None:
        shape = len(observations), len(site.stations)
        records = np.frombuffer(b"".join([each.records for each in observations]), MEASUREMENT).reshape(shape)
        self.positions: FloatArray = np.array([each.position for each in observations])
        self.used: NDArray[np.bool_] = np.array([each.used for each in observations])
        parts = [_linearise(station, self.positions, records[:, s]) for s, station in enumerate(site.stations)]
        errors, jacobians, covariances, periods, measured = (np.stack(part, 1) for part in zip(*parts, strict=True))
        if site.dimensions == 2:
            jacobians[..., 2] = 0
        # The first station on the shared clock sets the user's, so that the others' delays are wrapped about it.
        first_timed = (self.used & measured[..., DELAY]).argmax(axis=1)
        errors[..., DELAY] -= errors[np.arange(shape[0]), first_timed, DELAY][:, None]
        periods[~np.isfinite(periods) | (periods <= 0)] = 0
        lobes = np.rint(np.divide(errors, periods, out=np.zeros_like(errors), where=periods > 0))
        measured[..., INVERSE_RANGE] &= with_ranges & (lobes[..., COSINE] == 0)  # a grating lobe has another range
        self.measured: NDArray[np.bool_] = measured
        paths = np.stack([station.pose.direct_path(self.positions) for station in site.stations], 1)
        self.directions: FloatArray = paths[..., COSINES]
        """The cosines of each fix at each station."""
        gains = np.abs(records["gain"]) / paths[..., INVERSE_RANGE]
        self.levels: FloatArray = 20 * np.log10(gains + np.finfo(float).tiny)
        """Each path's gain in decibels, with the free-space loss to the fix taken out."""
        self.measures_places: NDArray[np.bool_] = np.asarray((records["kind"] == PLACE).any(axis=0))
        self._pairs = measured[..., :, None] & measured[..., None, :]
        self._errors = (errors - lobes * periods) * measured
        self._jacobians = jacobians * measured[..., None]
        self._covariances = np.where(self._pairs, covariances, _IDENTITY)
        self._patch = PATCH * site_extent(site)
        self._prior_precision = _IDENTITY / site_extent(site) ** 2

    @property
    def neighbours(self) -> FloatArray:
        """How many of the fixes lie in each one's patch, itself included."""
        places = (self.positions - self.positions[0])[:, :2] / self._patch
        squares = (places**2).sum(axis=1)
        return np.asarray(np.exp(places @ places.T - (squares + squares[:, None]) / 2).sum(axis=1))

    def used_without(self, distrusted: Collection[int]) -> NDArray[np.bool_]:
        return self.used & ~np.isin(np.arange(self.used.shape[1]), list(distrusted))

    def typical_variances(self) -> FloatArray:
        """The median of C's diagonal, shape (stations, coordinates). It is zero for what a station never measured."""
        variances = np.where(self.measured, np.diagonal(self._covariances, axis1=-2, axis2=-1), np.nan)
        return np.asarray(np.nanmedian(np.where(self.measured.any(axis=0), variances, 0), axis=0))

    def residuals(
        self, trust: FloatArray | NDArray[np.bool_], biases: FloatArray | float = 0.0, scales: FloatArray | float = 1.0
    ) -> Residuals:
        """`trust` divides each measurement's C, shape (fixes, stations). One with none predicts nothing for the others.

        The `biases` are taken off e, and each coordinate's variance is multiplied by one of the `scales`.
        """
        errors, jacobians = ((self._errors - biases) * self.measured)[..., None], self._jacobians
        is_reference = trust > 0
        covariances = self._covariances * np.sqrt(np.outer(scales, scales))
        covariances /= np.where(is_reference, trust, 1)[..., None, None]
        weights = np.linalg.inv(covariances) * is_reference[..., None, None]
        others = 1 - np.eye(self.used.shape[1])

        def over_others(values: FloatArray) -> FloatArray:
            return np.asarray(others @ values.reshape(*values.shape[:2], -1)).reshape(values.shape)

        weighted = jacobians.swapaxes(-1, -2) @ weights
        information = over_others(weighted @ jacobians)
        gradient = over_others(weighted @ errors)
        covariance = np.linalg.inv(information * (1 + _LOADING * _IDENTITY) + self._prior_precision)
        step = covariance @ gradient
        gains = jacobians @ covariance
        spread = covariances + gains @ jacobians.swapaxes(-1, -2)
        misfit = over_others(squared_lengths(errors[..., 0], weights)) - (gradient * step).sum(axis=(-2, -1))
        unknowns = np.einsum("...ij,...ji->...", covariance, information)
        freedom = over_others((self.measured.sum(axis=-1) * is_reference).astype(float)) - unknowns
        return Residuals(
            (errors - jacobians @ step)[..., 0],
            np.diagonal(spread, axis1=-2, axis2=-1),
            np.linalg.inv(spread) * self._pairs,
            np.maximum(misfit, 0) / np.maximum(freedom, 1),
            gains,
            weighted,
        )


def _linearise(
    station: Station, positions: FloatArray, records: Measurements
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray, NDArray[np.bool_]]:
    """e, J by (x, y, z, clock), C with the declared errors, the aliases' periods, and which coordinates count."""
    count, is_place = len(positions), records["kind"] == PLACE
    measured = records["observed"][:, None] >> np.arange(COORDINATES) & 1 == 1
    jacobians = np.zeros((count, COORDINATES, 4))
    if is_place.any():
        jacobians[:, :3, :3] = np.eye(3)
        errors = records["mean"] - np.c_[positions, np.zeros(count)]
        covariances = records["covariance"] + station.position_sigma**2 * _IDENTITY
        return errors, jacobians, covariances, np.zeros_like(errors), measured & is_place[:, None]
    pose, radio = station.pose, station.radio
    measured &= [i in radio.measures and (i != DELAY or is_timed(station)) for i in range(COORDINATES)]
    jacobians[..., :3] = METRES[:, None] * pose.position_jacobian(positions)
    jacobians[:, DELAY, 3] = 1
    covariances = records["covariance"] * np.outer(METRES, METRES)
    covariances[:, DELAY, DELAY] += (SPEED_OF_LIGHT * (station.timing_sigma or 0.0)) ** 2
    if (declared := station.full_pose_covariance).any():
        by_pose = METRES[:, None] * pose.pose_jacobian(positions)
        covariances += by_pose @ declared @ by_pose.swapaxes(-1, -2)
    errors = METRES * (records["mean"] - pose.direct_path(positions))
    return errors, jacobians, covariances, np.tile(METRES * radio.live_periods, (count, 1)), measured
