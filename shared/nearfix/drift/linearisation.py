"""What each station measured at some fixes, against what its pose in the site file predicts.

At a fix x, station s measures z with the covariance C. Its error is e = z − h(x) ≈ J·δ + noise, where δ is the error of
the fix and of the user's clock.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nearfix.drift.observations import Observation
from nearfix.estimation.measurement import MEASUREMENT, PLACE, Measurements
from nearfix.estimation.places.area import measures_position
from nearfix.fusion.packing import is_timed, site_extent
from nearfix.model.coordinates import COORDINATES, COSINE, COSINES, DELAY, INVERSE_RANGE, SPEED_OF_LIGHT
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

METRES = np.array([1.0, 1.0, 1.0, SPEED_OF_LIGHT])
"""Factors on a path's coordinates that turn its delay into a length."""
PATCH, SHARED = 1 / 40, 0.3
"""Within this share of the site's extent, the echoes that a station cannot resolve give errors of this correlation."""
SPARE_COSINES = 2
"""Echoes spoil a wavefront's curvature first. So ranges count only where the cosines exceed the unknowns by fewer."""


class Linearisation:
    """The arrays begin with the axes (fixes, stations). Those of e, J and C go on with the site's `coordinates`."""

    def __init__(self, site: Site, observations: Sequence[Observation]) -> None:
        shape = len(observations), len(site.stations)
        records = np.frombuffer(b"".join([each.records for each in observations]), MEASUREMENT).reshape(shape)
        self.extent = site_extent(site)
        self.positions: FloatArray = np.array([each.position for each in observations])
        self.used: NDArray[np.bool_] = np.array([each.used for each in observations])
        self.measures_places = np.array([measures_position(site, station) for station in site.stations])
        counts = _counted_coordinates(site, self.measures_places)
        self.coordinates = kept = np.flatnonzero(counts.any(axis=0))
        """Those of a path's four that some station measures."""

        parts = [_linearise(station, self.positions, records[:, s]) for s, station in enumerate(site.stations)]
        errors, jacobians, covariances, periods = (np.stack(part, 1) for part in zip(*parts, strict=True))
        measured = (records["observed"][..., None] >> np.arange(COORDINATES) & 1 == 1) & counts
        if site.dimensions == 2:
            jacobians[..., 2] = 0
        # The first station on the shared clock sets the user's, so that the others' delays are wrapped about it.
        first_timed = (self.used & measured[..., DELAY]).argmax(axis=1)
        errors[..., DELAY] -= errors[np.arange(shape[0]), first_timed, DELAY][:, None]
        periods[~np.isfinite(periods) | (periods <= 0)] = 0
        lobes = np.rint(np.divide(errors, periods, out=np.zeros_like(errors), where=periods > 0))
        measured[..., INVERSE_RANGE] &= lobes[..., COSINE] == 0  # a grating lobe has another range

        self.measured: NDArray[np.bool_] = measured[..., kept]
        self.errors: FloatArray = (errors - lobes * periods)[..., kept] * self.measured
        self.jacobians: FloatArray = jacobians[:, :, kept] * self.measured[..., None]
        """By the user's (x, y, z, clock)."""
        pairs = self.measured[..., :, None] & self.measured[..., None, :]
        self.covariances: FloatArray = np.where(pairs, covariances[:, :, kept][..., kept], np.eye(len(kept)))
        self.variances: FloatArray = np.diagonal(self.covariances, axis1=-2, axis2=-1)

        paths = np.stack([station.pose.direct_path(self.positions) for station in site.stations], 1)
        self.directions: FloatArray = paths[..., COSINES]
        gains = np.abs(records["gain"]) / paths[..., INVERSE_RANGE]
        self.levels: FloatArray = 20 * np.log10(gains + np.finfo(float).tiny)
        """Each path's gain in decibels, with the free-space loss to the fix taken out."""
        self.shares = 1 / (1 + SHARED * (_neighbours(self.positions[:, :2] / (PATCH * self.extent)) - 1))
        """How much of an independent trial each fix is, shape (fixes,)."""


def _neighbours(points: FloatArray) -> FloatArray:
    """How many of the points lie within about a unit of each, itself included."""
    points = points - points[0]
    squares = (points**2).sum(axis=1)
    return np.asarray(np.exp(points @ points.T - (squares + squares[:, None]) / 2).sum(axis=1))


def _counted_coordinates(site: Site, measures_places: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Shape (stations, 4). A place has (x, y, z) in the first three."""
    counts = np.array([[c in station.radio.measures for c in range(COORDINATES)] for station in site.stations])
    counts[:, DELAY] &= [is_timed(station) for station in site.stations]
    counts[:, INVERSE_RANGE] &= counts[:, COSINES].sum() - site.dimensions < SPARE_COSINES
    counts[measures_places] = np.arange(COORDINATES) < site.dimensions
    return counts


def _linearise(
    station: Station, positions: FloatArray, records: Measurements
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """e, J, C with the declared errors, and the aliases' periods."""
    count = len(positions)
    jacobians = np.zeros((count, COORDINATES, 4))
    if (records["kind"] == PLACE).any():
        jacobians[:, :3, :3] = np.eye(3)
        errors = records["mean"] - np.c_[positions, np.zeros(count)]
        covariances = records["covariance"] + station.position_sigma**2 * np.eye(COORDINATES)
        return errors, jacobians, covariances, np.zeros_like(errors)
    pose = station.pose
    jacobians[..., :3] = METRES[:, None] * pose.position_jacobian(positions)
    jacobians[:, DELAY, 3] = 1
    covariances = records["covariance"] * np.outer(METRES, METRES)
    covariances[:, DELAY, DELAY] += (SPEED_OF_LIGHT * (station.timing_sigma or 0.0)) ** 2
    if (declared := station.full_pose_covariance).any():
        by_pose = METRES[:, None] * pose.pose_jacobian(positions)
        covariances += by_pose @ declared @ by_pose.swapaxes(-1, -2)
    errors = METRES * (records["mean"] - pose.direct_path(positions))
    return errors, jacobians, covariances, np.tile(METRES * station.radio.live_periods, (count, 1))
