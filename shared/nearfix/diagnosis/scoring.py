"""How well the stations' readings point at the users, by a measure that does not depend on the site's size.

The users are where the library's fusion puts them, and also where the truth does. A cosine with the standard deviation
σ that misses its user by e, where a chance match would miss by up to R, has the *merit*

    ½·ln((R² + σ²) / (e² + σ²)) nats, or 0 if that is negative.

A wavefront's curvature κ = (1 − u²)/r has the same merit with R = κ, and may have a negative one. Merit rises by 0.69
whenever a miss halves, until only noise is left. So one mistake shows while another remains, and a site gains nothing
by shrinking. A fix can meet as many measurements as it has coordinates, so that many merits of each epoch do not count.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from nearfix.adjustment.sightings import cosine_periods, wrapped
from nearfix.diagnosis.evidence import Evidence
from nearfix.diagnosis.reading import Reader, Reading
from nearfix.diagnosis.samples import Mask
from nearfix.errors import InputError
from nearfix.fusion_centre import FusionCentre
from nearfix.model.coordinates import COSINE, COSINES, INVERSE_RANGE
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

_TRUTH_ANGLE = 2e-4  # radians: the error of a true position. In metres, it would favour a larger site.
_REACH = 0.15  # R in a cosine at half a wavelength's spacing, or half a beam if that is more
_CURVATURE_ERROR = 0.005  # relative. An echo bends a wavefront by more than noise does.
_LEAST_CURVATURE_MERIT = -2.0
_FOCUS_NATS = 3.0  # for each factor of e by which the power outside the strongest path falls
_ECHO_SHARE = 0.1  # of the power: what is taken to stay outside it in any case
_AREA_MARGIN = 0.05  # of the area's size. A user who is further out is outside it.
_OUTSIDE = 0.5  # what is left of the merit of a fix outside the area


@dataclass(frozen=True, eq=False)
class Score:
    """Arrays have the shape (epochs, stations), unless they say another."""

    merit: FloatArray
    """Of all stations together, focus included, shape (epochs,)."""
    own_merits: FloatArray
    misses: FloatArray
    """The larger cosine's miss over its R, up to 1: from the truth if there is one, and else from the fix."""
    users: FloatArray
    """The fixes, shape (epochs, 3); NaN where there is none."""


class Scorer(Reader):
    """Scores corrected versions of one site. The errors that it states of its poses count as noise in all of them."""

    def __init__(self, site: Site) -> None:
        super().__init__()
        self._stated = {station.id: (station.position_sigma, station.rotation_sigma) for station in site.stations}

    def score(self, evidence: Evidence, *, thorough: bool = True, like: Evidence | None = None) -> Score:
        """The paths are rescaled from those of `like`, if given, which differs only in its arrays' sizes."""
        site = evidence.site
        readings = [self._reading(evidence, column, thorough, like) for column in range(len(site.stations))]

        def matches(users: FloatArray) -> Iterator[FloatArray]:
            own = [self.match(evidence, *pair, users) for pair in zip(readings, site.stations, strict=True)]
            return (np.stack(part, axis=1) for part in zip(*own, strict=True))

        own_merits = focus_merit(np.column_stack([reading.focus for reading in readings]))
        merit, misses = own_merits.sum(axis=1), np.ones(own_merits.shape)
        fixes = np.full((len(merit), 3), np.nan)
        if not evidence.unknown_gains:
            fixes = loose_fixes(site, readings)
            merits, misses = matches(fixes)
            own_merits += merits.sum(axis=2)
            spare = np.sort(merits.reshape(len(merits), -1), axis=1)[:, : -site.dimensions]
            merit += spare.sum(axis=1) * np.where(inside(site, fixes), 1, _OUTSIDE)
        if (truth := true_track(evidence, fixes)) is not None:
            merits, misses = matches(truth)
            own_merits += merits.sum(axis=2)
            merit += merits.sum(axis=(1, 2))
        return Score(merit, own_merits, misses, fixes)

    def match(
        self, evidence: Evidence, reading: Reading, station: Station, users: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Of the path that points best at each user: the merits of its two cosines and its curvature, and its miss.

        The users have the shape (epochs, 3), as the merits do, and are NaN where unknown.
        """
        radio, mean = reading.radio, reading.paths["mean"]
        variances = np.diagonal(reading.paths["covariance"], axis1=2, axis2=3)
        expected = station.pose.direct_path(users)[:, None]
        counts = (reading.paths["gain"] != 0) & ((station.pose.ahead(users) > 0) | station.array.all_round)[:, None]
        counts &= np.isfinite(users).all(axis=1, keepdims=True)
        position_sigma, rotation_sigma = self._stated[station.id]
        truth_sigma = 0.0 if evidence.positions is None else _TRUTH_ANGLE
        pose_variance = rotation_sigma**2 + (position_sigma * expected[..., INVERSE_RANGE]) ** 2 + truth_sigma**2

        periods, is_measured = cosine_periods(radio), np.array([cosine in radio.measures for cosine in COSINES])
        reach = _REACH * np.where(np.isfinite(radio.periods[COSINES]), periods / 2, 1)
        reach = np.where(is_measured, np.maximum(reach, radio.resolution[COSINES] / 2), 1)
        errors = np.nan_to_num(wrapped(mean[..., COSINES] - expected[..., COSINES], periods)) * is_measured
        if evidence.unknown_gains and counts[:, 0].any():  # they leave one offset: take the commonest
            gaps = np.abs(wrapped(errors[counts[:, 0], 0, None] - errors[counts[:, 0], 0], periods))
            errors = wrapped(
                errors - errors[counts[:, 0], 0][np.minimum(gaps, reach).sum(axis=(1, 2)).argmin()], periods
            )
        noise = variances[..., COSINES] + pose_variance[..., None]
        bearings = np.maximum(np.log((reach**2 + noise) / (errors**2 + noise)) / 2, 0) * is_measured

        curvatures = np.zeros(counts.shape)
        if INVERSE_RANGE in radio.measures:
            sines = 1 - mean[..., COSINE] ** 2
            found = mean[..., INVERSE_RANGE] * sines
            error = found - expected[..., INVERSE_RANGE] * (1 - expected[..., COSINE] ** 2)
            noise = variances[..., INVERSE_RANGE] * sines**2 + (_CURVATURE_ERROR**2 + pose_variance) * found**2
            curvatures = np.maximum(np.log((found**2 + noise) / (error**2 + noise)) / 2, _LEAST_CURVATURE_MERIT)
            curvatures *= np.minimum(bearings[..., 0], 1)

        merits = np.where(counts[..., None], np.nan_to_num(np.dstack([bearings, curvatures])), 0)
        best = np.arange(len(merits)), merits[..., :2].sum(axis=2).argmax(axis=1)
        misses = np.where(counts, np.minimum(np.abs(errors) / reach, 1).max(axis=-1), 1)
        return merits[best], misses[best]

    def _reading(self, evidence: Evidence, column: int, thorough: bool, like: Evidence | None) -> Reading:
        if like is not None and (reading := self.read(like, column, thorough=thorough)).paths["gain"].any():
            return reading.rescaled(evidence.site.stations[column].radio)
        return self.read(evidence, column, thorough=thorough)


def focus_merit(focus: FloatArray) -> FloatArray:
    """From no focus to all, it rises about as much as by one exact bearing."""
    return np.asarray(-_FOCUS_NATS * np.log1p(-(1 - _ECHO_SHARE) * focus))


def loose_fixes(site: Site, readings: list[Reading]) -> FloatArray:
    """Fusion's fixes as (x, y, z) from the readings' `loose_reports`. They are NaN where there is none."""
    users = np.full((len(readings[0].heard), 3), np.nan)
    with suppress(InputError):  # the site cannot locate at all
        fusion = None
        for epoch, user in enumerate(users):
            pairs = zip(site.stations, readings, strict=True)
            if reports := {
                s.id: reading.loose_reports[epoch] for s, reading in pairs if epoch in reading.loose_reports
            }:
                fusion = fusion or FusionCentre(replace(site, environment="open", walls=()))
                if (position := fusion.fuse(reports).position) is not None:
                    user[:] = [*position, site.user_height][:3]
    return users


def true_track(evidence: Evidence, fixes: FloatArray) -> FloatArray | None:
    """The true users. Where the truth has no height but the fixes do, it is theirs."""
    users, truth = evidence.true_users, evidence.truth
    if users is None or truth is None or truth.shape[1] >= evidence.site.dimensions:
        return users
    return np.column_stack([users[:, :2], np.where(np.isnan(fixes[:, 2]), users[:, 2], fixes[:, 2])])


def inside(site: Site, users: FloatArray) -> Mask:
    """Which users, shape (epochs, 2 or 3), are in the site's area or near it."""
    is_inside = np.ones(len(users), dtype=bool)
    if site.area is not None:
        low, high = np.array(site.area)
        margin = _AREA_MARGIN * (high - low).max()
        is_inside &= ((users[:, :2] > low - margin) & (users[:, :2] < high + margin)).all(axis=1)
    if site.height_range is not None and users.shape[1] == 3:  # heights are vaguer, so their range is doubled
        is_inside &= np.abs(users[:, 2] - np.mean(site.height_range)) < np.ptp(site.height_range)
    return is_inside
