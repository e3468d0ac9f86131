"""Trying a calibration on surveyed points that it never saw, and refusing it if it does not work."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from nearfix.calibration.held_out import helps
from nearfix.calibration.results import RoomReport, Trial
from nearfix.calibration.walk import Walk
from nearfix.errors import InputError
from nearfix.fusion.results import Fix
from nearfix.locator import Locator
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray, IntArray

_CHECK = "Check that the positions belong to these epochs and are in the site's frame, in metres"
_HEIGHT_TOLERANCE = 0.05  # metres from the height at which fixes are sought
_MAX_MISLEADING = 0.1  # share of the fixes that may be ok yet wrong; one always may
_MIN_EPOCHS_A_STATION = 4  # to judge whether fusion uses a station, which it must in half of them
_MIN_EPOCHS = 3  # to judge whether the fixes are found at all, which a third must be
_SIGMAS = 3.0
_LOST = 4.0  # times ok_error_m; all larger errors count alike
_LEAST_ERROR = 1e-6  # metres
_SURELY = 2.0  # standard errors
_NU = 4.0  # the degrees of freedom of Student's t


def trial(site: Site, fallback: Site, walk: Walk, stations: Collection[int] | None = None) -> Trial:
    """The fixes at these epochs, from all stations or some. `fallback` serves if an echo map no longer suits."""
    try:
        locator = Locator(site)
    except InputError:
        locator = Locator(fallback)
    columns = [
        walk.recorded(station, i) if stations is None or i in stations else [None] * len(walk.epochs)
        for i, station in enumerate(site.stations)
    ]
    fixes = tuple(locator.locate(snapshots) for snapshots in zip(*columns, strict=True))
    return Trial(fixes, distances(fixes, walk.noted))


def distances(fixes: Sequence[Fix], noted: FloatArray) -> FloatArray:
    """Metres from each fix to its noted position: NaN where none was noted, and else inf where there is no fix."""
    errors = [
        np.inf if fix.position is None else np.linalg.norm(fix.position - position[: len(fix.position)])
        for fix, position in zip(fixes, noted, strict=True)
    ]
    return np.where(np.isnan(noted[:, 0]), np.nan, np.array(errors))


def joined(trials: Sequence[Trial]) -> Trial:
    return Trial(tuple(fix for one in trials for fix in one.fixes), np.concatenate([one.errors for one in trials]))


def no_benefit(
    site: Site, learnt: Sequence[Station], walk: Walk, before: Trial, after: Trial, is_repaired: bool
) -> str | None:
    """Why the held-out epochs give no reason to prefer the calibration to the site as it was given, if they do not.

    It must make the errors smaller or the regions truer, unless a `learnt` station has a direction map, which passed
    a trial of its own. And the errors must not be worse: beyond chance, or in both their median and geometric mean.
    The others may have hidden the fault of a station that `is_repaired`, so then only a sure loss counts.
    """
    limits = _LEAST_ERROR, _LOST * site.ok_error
    old, new = (np.clip(one.errors, *limits) for one in (before, after))
    gains = np.log(old / new)
    if is_repaired and not helps(-gains, walk.points, _SURELY):
        return None
    old_median, new_median = float(np.median(old)), float(np.median(new))
    truer = _losses(before, walk, limits[1]) - _losses(after, walk, limits[1])
    is_worse = (new_median > old_median and gains.mean() < 0) or helps(-gains, walk.points)
    is_mapped = any(s.calibration is not None and s.calibration.direction_map is not None for s in learnt)
    if not is_worse and (is_mapped or helps(gains, walk.points) or helps(truer, walk.points)):
        return None
    was, now = (f"{np.median(one.errors):.3g} m".replace("inf m", "no fix") for one in (before, after))
    return (
        f"It does not help: at {len(np.unique(walk.points))} held-out points the median error is {now} with it, and "
        f"{was} with the site as it is. Keep that site, or record more points."
    )


def _losses(result: Trial, walk: Walk, lost: float) -> FloatArray:
    """−ln of each fix's density at the truth, as Student's t. None counts as worse than a miss by `lost` metres."""
    losses = np.zeros(len(result.fixes))
    for n, (fix, truth) in enumerate(zip(result.fixes, walk.positions, strict=True)):
        if fix.position is not None and fix.covariance is not None:
            miss = (fix.position - truth[: len(fix.position)]) / lost
            covariance = fix.covariance / lost**2
            tail = (_NU + len(miss)) / 2 * np.log1p(miss @ np.linalg.solve(covariance, miss) / _NU)
            losses[n] = min(np.linalg.slogdet(covariance)[1] / 2 + tail, 0.0)
    return losses


def room_failure(site: Site, report: RoomReport, heights: FloatArray) -> str | None:
    """Why a station that measures position would not work, as the rest of a sentence that starts with its name."""
    found = int(np.sum(report.errors < site.ok_error))
    if found >= max(len(report.errors) / 2, 1):
        return None
    finding = (
        f"finds only {found} of {len(report.errors)} held-out epochs within {site.ok_error:g} m of their position."
    )
    low, high = site.height_range or (site.user_height,) * 2
    height = float(np.median(heights))
    if not low - _HEIGHT_TOLERANCE < height < high + _HEIGHT_TOLERANCE:
        return f"{finding} They are at a height of {height:.3g} m, where it does not search. Check user_height_m."
    return (
        f"{finding} {_CHECK}, and that its antennas are listed in the recorded order. "
        "If so, survey more points, closer together."
    )


def failure(site: Site, walk: Walk, after: Trial, used: Mapping[str, IntArray], doubtful: IntArray) -> str | None:
    """Why the fixes at the held-out epochs show that the calibration does not work, if they do."""
    counted = ~np.isin(walk.epochs, doubtful)
    if site.height_range is None:
        counted &= np.abs(walk.positions[:, 2] - site.user_height) < _HEIGHT_TOLERANCE  # fixes assume that height
    errors = after.errors[counted]
    fixes = [fix for fix, kept in zip(after.fixes, counted, strict=True) if kept]
    ok = np.array([fix.status == "ok" for fix in fixes], dtype=bool)
    misleading = int(np.sum(ok & (errors > site.ok_error)))
    if misleading > max(_MAX_MISLEADING * len(errors), 1):
        count = f"{misleading} of {len(errors)} held-out fixes"
        return f"With it, {count} are ok yet over {site.ok_error:g} m wrong. {_CHECK}."
    for i, station in enumerate(site.stations):
        # Where its own fit found the direct path and the fix is right, fusion must have been able to use the station.
        expected = np.isin(walk.epochs[counted], used.get(station.id, ())) & ok & (errors < site.ok_error)
        used_in_fix = sum(
            fix.stations[i].state == "used" for fix, counts in zip(fixes, expected, strict=True) if counts
        )
        if expected.sum() >= _MIN_EPOCHS_A_STATION and used_in_fix < expected.sum() / 2:
            return (
                f"Even so calibrated, {station.id} agrees with the others at only {used_in_fix} of {expected.sum()} "
                "held-out epochs. Check its height, and the spacing and order of its antennas."
            )
    if len(used) == len(site.stations) > 1 and len(errors) >= _MIN_EPOCHS:
        # Small arrays far apart are imprecise at best, so a fix also counts if its covariance covers its error.
        sizes = [0.0 if fix.covariance is None else np.sqrt(np.trace(fix.covariance)) for fix in fixes]
        found = int(np.sum(errors < np.maximum(site.ok_error, _SIGMAS * np.array(sizes))))
        if found < len(errors) / 3:
            return f"With it, only {found} of {len(errors)} held-out epochs are found at their position. {_CHECK}."
    return None
