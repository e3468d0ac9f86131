"""Judging a site at held-out epochs whose positions are not known.

A site's own statuses and covariances cannot judge it, since a wrong site can be sure of itself. These measures compare
each fix with the samples, and neither depends on the site's size:

- A station's *miss* is the difference between the cosines of its direct path and those of the fix. It is capped at the
  station's tolerance, which is also what it counts where no measurement is left over to check the fix.
- Its *share* is the part of the snapshot's power that the channel from the fix explains.

Fixes that collapse to one place miss, since the measured directions still vary. A site that is mirrored or scaled as
a whole would not, so the frame is never learnt: it is that of the site file's poses, and of any noted positions.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nearfix.adjustment import sight
from nearfix.adjustment.geometry import Geometry
from nearfix.adjustment.sightings import tolerance, wrapped
from nearfix.calibration.alignment import direct_share
from nearfix.calibration.held_out import helps
from nearfix.calibration.results import Trial
from nearfix.calibration.trial import distances
from nearfix.calibration.walk import Walk
from nearfix.estimation.measurement import Report
from nearfix.estimation.places.area import measures_position
from nearfix.estimation.results import UnusableSamplesError
from nearfix.fusion.results import Fix
from nearfix.fusion_centre import FusionCentre
from nearfix.receiver import Receiver
from nearfix.site.model import Site
from nearfix.types import FloatArray

CLOSE = 1 / 3
"""Of a station's tolerance, so about a sixth of a beam: a miss that chance seldom gives."""
LEAST_CLOSE_SHARE = 1 / 3
"""Of all stations' sightings. The others may be blocked."""

_LEAST_OWN_SHARE = 0.2  # of the epochs, at which each changed station must be close, or else be used in an ok fix
_LEAST_MISS = 1e-3  # of the tolerance
_SURELY = 2.0  # standard errors
_MAX_MISLEADING = 0.25  # share of the noted epochs that may be ok yet wrong; one always may


def reports_of(site: Site, walk: Walk) -> tuple[list[dict[str, Report]], FloatArray]:
    """Each epoch's reports by station id; and the share of the power that a station's places explain, if it has any."""
    reports: list[dict[str, Report]] = [{} for _ in walk.epochs]
    shares = np.zeros((len(reports), len(site.stations)))
    for i, receiver in enumerate(Receiver(site, station.id) for station in site.stations):
        for row, snapshot in enumerate(walk.recorded(receiver.station, i)):
            with suppress(UnusableSamplesError):
                estimate = receiver.estimate(snapshot)
                reports[row][receiver.station.id] = receiver.report(estimate)
                if estimate.places:
                    explained = np.mean(np.abs(estimate.channel) ** 2)
                    shares[row, i] = explained / (explained + estimate.noise_variance)
    return reports, shares


def users_of(site: Site, fixes: Sequence[Fix]) -> FloatArray:
    """The fixes as (x, y, z), with NaN where there is no position."""
    return np.array(
        [np.append(np.full(3, np.nan) if f.position is None else f.position, site.user_height)[:3] for f in fixes]
    )


def agreement(site: Site, walk: Walk) -> Trial:
    """The site's fixes at these epochs, and how well they explain each station's samples."""
    reports, shares = reports_of(site, walk)
    fixes = tuple(map(FusionCentre(site).fuse, reports))
    users = users_of(site, fixes)
    located = replace(walk, positions=users).only(np.flatnonzero(np.isfinite(users).all(axis=1)))
    for i, station in enumerate(site.stations):
        if not measures_position(site, station) and len((observed := located.observations(station, i)).epochs):
            shares[walk.rows(observed.epochs), i] = direct_share(station, observed)
    return Trial(fixes, distances(fixes, walk.noted), _misses(site, reports, users), shares)


def disagreement(site: Site, after: Trial, changed: Collection[int]) -> str | None:
    """Why the held-out epochs show that the calibrated site does not work, if they do."""
    ok = np.array([fix.status == "ok" for fix in after.fixes])
    noted = ~np.isnan(after.errors)
    if (wrong := int(np.sum(ok[noted] & (after.errors[noted] > site.ok_error)))) > max(
        _MAX_MISLEADING * noted.sum(), 1
    ):
        return (
            f"With it, {wrong} of {noted.sum()} held-out fixes with a noted position are ok yet over "
            f"{site.ok_error:g} m from it. Check that the positions and the poses are in one frame, in metres."
        )
    for i in changed:
        station = site.stations[i]
        if np.isnan(after.misses[:, i]).all() or station.radio.is_small:
            agrees = ok & [fix.stations[i].state == "used" for fix in after.fixes]
        else:
            agrees = after.misses[:, i] < CLOSE * tolerance(station.radio)[0]
        if agrees.mean() < _LEAST_OWN_SHARE:
            return (
                f"Even so calibrated, {station.id} supports the fix at only {agrees.sum()} of {len(agrees)} held-out "
                "epochs. Check its settings and the users' height, or calibrate it from known positions."
            )
    return None


def no_improvement(site: Site, walk: Walk, before: Trial, after: Trial) -> str | None:
    """Why the held-out epochs give no reason to prefer the calibration to the site as it was given, if they do not.

    The misses must shrink, or the shares grow, or the stations serve in more ok fixes. And the misses must not grow
    beyond chance, nor the shares fall, nor the errors at noted positions grow.
    """
    limits = np.array([tolerance(station.radio)[0] for station in site.stations])
    old, new = (np.log(np.clip(np.nan_to_num(one.misses / limits, nan=1), _LEAST_MISS, 1)) for one in (before, after))
    closer = (old - new).mean(axis=1)
    fuller = (after.shares - before.shares).mean(axis=1)
    old_uses, new_uses = (
        np.array([(fix.status == "ok") * sum(v.state == "used" for v in fix.stations) for fix in one.fixes], float)
        for one in (before, after)
    )
    noted = ~np.isnan(after.errors)
    further = np.diff(np.log(np.clip([before.errors[noted], after.errors[noted]], 1e-6, site.ok_error)), axis=0)[0]
    is_worse = (
        helps(-closer, walk.points)
        or helps(-fuller, walk.points, _SURELY)
        or helps(further, walk.points[noted], _SURELY)
    )
    if not is_worse and any(helps(gain, walk.points, _SURELY) for gain in (closer, fuller, new_uses - old_uses)):
        return None
    return (
        f"It does not help: at {walk.point_count} held-out points the stations agree no better with it than with the "
        "site as it is. Keep that site, or record more points."
    )


def _misses(site: Site, reports: list[dict[str, Report]], users: FloatArray) -> FloatArray:
    """Shape (epochs, stations); NaN where a station measured no direction."""
    geometry, sightings = Geometry(site), sight(site, reports)
    is_located = np.isfinite(users).all(axis=1)
    expected = geometry.predict(np.zeros((len(site.stations), 8)), np.nan_to_num(users)).cosines
    squares = wrapped(sightings.cosines - expected, geometry.periods) ** 2 * sightings.measured
    counts = sightings.measured.sum(axis=2)
    limits = geometry.tolerances[:, 0]
    misses = np.minimum(np.sqrt(squares.sum(axis=2) / np.maximum(counts, 1)), limits)
    # Stations that measure no direction, but places or delays, can check a fix too.
    others = np.array([len(epoch) for epoch in reports]) - np.count_nonzero(counts, axis=1)
    is_checked = is_located & (np.sum(counts * (misses < CLOSE * limits), axis=1) + others > site.dimensions)
    return np.where(counts > 0, np.where(is_checked[:, None], misses, limits), np.nan)
