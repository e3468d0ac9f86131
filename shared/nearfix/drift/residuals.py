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
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, SPEED_OF_LIGHT
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

METRES = np.array([1.0, 1.0, 1.0, SPEED_OF_LIGHT])
"""Factors on a path's coordinates that turn its delay into a length."""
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

    @property
    def squared_distances(self) -> FloatArray:
        return squared_lengths(self.values, self.precisions)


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
        ranges = np.linalg.norm(self.positions[:, None] - [station.position for station in site.stations], axis=-1)
        self.levels: FloatArray = 20 * np.log10(np.abs(records["gain"]) * ranges + np.finfo(float).tiny)
        """Each path's gain in decibels, with the free-space loss to the fix taken out."""
        self.measures_places: NDArray[np.bool_] = np.asarray((records["kind"] == PLACE).any(axis=0))
        self._pairs = measured[..., :, None] & measured[..., None, :]
        self._errors = (errors - lobes * periods) * measured
        self._jacobians = jacobians * measured[..., None]
        self._covariances = np.where(self._pairs, covariances, _IDENTITY)
        self._prior_precision = _IDENTITY / site_extent(site) ** 2

    def used_without(self, distrusted: Collection[int]) -> NDArray[np.bool_]:
        return self.used & ~np.isin(np.arange(self.used.shape[1]), list(distrusted))

    def residuals(self, is_reference: NDArray[np.bool_]) -> Residuals:
        """Each prediction is made from the measurements that are references, shape (fixes, stations)."""
        errors, jacobians = self._errors[..., None], self._jacobians
        weights = np.linalg.inv(self._covariances) * is_reference[..., None, None]
        others = 1 - np.eye(self.used.shape[1])

        def over_others(values: FloatArray) -> FloatArray:
            return np.asarray(others @ values.reshape(*values.shape[:2], -1)).reshape(values.shape)

        weighted = jacobians.swapaxes(-1, -2) @ weights
        information = over_others(weighted @ jacobians)
        gradient = over_others(weighted @ errors)
        covariance = np.linalg.inv(information * (1 + _LOADING * _IDENTITY) + self._prior_precision)
        step = covariance @ gradient
        spread = self._covariances + jacobians @ covariance @ jacobians.swapaxes(-1, -2)
        misfit = over_others(squared_lengths(self._errors, weights)) - (gradient * step).sum(axis=(-2, -1))
        unknowns = np.einsum("...ij,...ji->...", covariance, information)
        freedom = over_others((self.measured.sum(axis=-1) * is_reference).astype(float)) - unknowns
        return Residuals(
            (errors - jacobians @ step)[..., 0],
            np.diagonal(spread, axis1=-2, axis2=-1),
            np.linalg.inv(spread) * self._pairs,
            np.maximum(misfit, 0) / np.maximum(freedom, 1),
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
