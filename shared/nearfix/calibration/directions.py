"""The errors that are left in the directions of a calibrated station: their map, and their size.

They are measured on the reports that fusion would get, from all of a snapshot's looks. The size is the scale of the
Student's t that fits the errors which remain when each point's bias is predicted from the others. It leaves out their
tails, which are echoes: the station's allowances and the map's own variance are added for those.
"""

import math
from dataclasses import replace

import numpy as np

from nearfix.calibration.bias import Misses, fit_bias, student_scale
from nearfix.calibration.direct_paths import ANY_DIRECTION_SIGMA, DirectPath, direct_path
from nearfix.calibration.held_out import ENOUGH_POINTS
from nearfix.calibration.pose import PoseProblem
from nearfix.calibration.walk import Walk, in_view
from nearfix.estimation.results import UnusableSamplesError
from nearfix.receiver import Receiver
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

_DECIMALS = 3  # of direction_sigma_deg


def with_direction_errors(
    site: Site, problem: PoseProblem, station: Station, walk: Walk, column: int, is_imperfect: bool
) -> Station:
    """The station with its `direction_sigma`, and a direction map if that helps. An ideal array gets neither.

    On one subcarrier a misfit looks like noise, so an array that does not seem `is_imperfect` may still show a bias.
    """
    if station.direction_sigma == 0 or not (is_imperfect or station.subcarriers is None):
        return station
    measuring = replace(station, direction_sigma=ANY_DIRECTION_SIGMA) if is_imperfect else station
    found = _reported(replace(site, stations=(measuring,)), problem, walk, column)
    points = walk.points[list(found)]
    count = len(np.unique(points))
    if count < 2:
        return station
    misses = _as_misses(problem, station, list(found.values()), walk.positions[list(found)])
    directions, predicted = fit_bias(misses.at_points(points), is_imperfect, problem.least_bias)
    if directions is None and not is_imperfect:
        return station
    assert station.calibration is not None
    residuals = misses.misses - predicted[np.unique(points, return_inverse=True)[1]]
    sigma = direction_sigma(student_scale(np.sum(residuals**2, axis=1), residuals.shape[1]), count)
    return replace(station, direction_sigma=sigma, calibration=replace(station.calibration, direction_map=directions))


def _as_misses(problem: PoseProblem, station: Station, found: list[DirectPath], positions: FloatArray) -> Misses:
    """The direct paths from these positions, for a pose that is no longer in question."""
    return Misses(
        problem.wrapped(station.pose.direct_path(positions)[:, problem.cosines]),
        np.array([one.miss for one in found]),
        np.array([one.variances.mean() for one in found]),
        np.empty((len(found), len(problem.cosines), 0)),
    )


def _reported(site: Site, problem: PoseProblem, walk: Walk, column: int) -> dict[int, DirectPath]:
    """The direct paths that the site's one station reports, by their epoch's place in the walk."""
    (station,) = site.stations
    receiver = Receiver(site, station.id)
    snapshots = walk.recorded(station, column)
    found = {}
    for epoch in np.flatnonzero(in_view(station, walk.positions)).tolist():
        try:
            paths = receiver.report(receiver.estimate(snapshots[epoch])).paths
        except UnusableSamplesError:
            continue
        if direct := direct_path(problem, station, paths, walk.positions[epoch]):
            found[epoch] = direct
    return found


def direction_sigma(scale: float, points: int) -> float:
    """The setting for errors of this scale, which is widened where few points have shown it."""
    sigma = scale * math.sqrt(1 + ENOUGH_POINTS / points)
    return math.radians(max(round(math.degrees(sigma), _DECIMALS), 10.0**-_DECIMALS))
