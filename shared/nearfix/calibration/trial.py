"""Trying a calibration on points that it never saw, and refusing it if it does not work."""

from collections.abc import Mapping

import numpy as np

from nearfix.calibration.results import RoomReport, Trial
from nearfix.calibration.walk import Walk
from nearfix.errors import InputError
from nearfix.locator import Locator
from nearfix.site.model import Site
from nearfix.types import FloatArray, IntArray

_CHECK = "Check that the positions belong to these epochs and are in the site's frame, in metres"
_HEIGHT_TOLERANCE = 0.05  # metres from the height at which fixes are sought
_MAX_MISLEADING = 0.1  # share of the fixes that may be ok yet wrong; one always may
_MIN_EPOCHS_A_STATION = 4  # to judge whether fusion uses a station, which it must in half of them
_MIN_EPOCHS = 3  # to judge whether the fixes are found at all, which a third must be
_SIGMAS = 3.0


def trial(site: Site, fallback: Site, walk: Walk) -> Trial:
    """The fixes at these epochs. `fallback` serves if the site's echo map no longer suits."""
    try:
        locator = Locator(site)
    except InputError:
        locator = Locator(fallback)
    columns = [walk.recorded(station, i) for i, station in enumerate(site.stations)]
    fixes = tuple(locator.locate(snapshots) for snapshots in zip(*columns, strict=True))
    errors = [
        np.inf if fix.position is None else np.linalg.norm(fix.position - position[: len(fix.position)])
        for fix, position in zip(fixes, walk.positions, strict=True)
    ]
    return Trial(fixes, np.array(errors))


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
