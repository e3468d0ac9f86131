"""Calibrating a station that measures paths, keeping only what held-out points show to help.

| Part | It is kept if, at points that it never saw, | Module |
|---|---|---|
| Dead antennas; then gains and delays | the direct path explains more of the power | `alignment`, `refinement` |
| Pose | the direct path's direction is predicted better | `pose`, `bias` |
| Direction map | the same | `directions`, `bias` |

A room's fading at a few points looks like gains, but it is another at the next point, and so fails that test.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from nearfix.calibration.alignment import Alignment, align, direct_share
from nearfix.calibration.coverage import objection
from nearfix.calibration.directions import with_direction_errors
from nearfix.calibration.held_out import folds, helps
from nearfix.calibration.pose import PoseProblem
from nearfix.calibration.refinement import StationFit, refine_calibration
from nearfix.calibration.results import FittedStation
from nearfix.calibration.walk import FOLDS, PATH_EPOCHS, Observations, Walk, spread
from nearfix.site.conventions import model_gains
from nearfix.site.model import Calibration, Site, Station

_BAND_EPOCHS = 64  # a band's epochs take far longer, and each tells far more
_PATTERN_SHARE = 0.1
"""By this share, the mean of an imperfect array's patterns over the surveyed directions can raise the direct path's
power. Taken for gains, it does not help the directions, and it is wrong for the echoes."""
_EPOCHS_A_POINT = 8  # more of them repeat the same echoes


def fit_paths(
    site: Site, problem: PoseProblem, walk: Walk, column: int, progress: Callable[[float], None]
) -> FittedStation | str:
    """The fit of the station whose samples are in this column, or what is wrong with it."""
    observed = walk.observations(problem.declared, column)
    most = min(PATH_EPOCHS if observed.samples.shape[2] == 1 else _BAND_EPOCHS, _EPOCHS_A_POINT * observed.point_count)
    observed = observed.only(spread(len(observed.epochs), most))

    def outside(fold: int | None) -> Observations:
        return observed.only(observed.points % FOLDS != fold)

    whole = refine_calibration(problem, observed, align(problem, observed))
    if (reason := objection(site, problem, observed, whole)) or whole is None:
        return str(reason)
    progress(0.4)
    problem = replace(problem, is_imperfect=whole.is_imperfect)

    @cache
    def with_gains(fold: int | None) -> StationFit | None:
        return whole if fold is None else refine_calibration(problem, outside(fold), align(problem, outside(fold)))

    if with_gains(next(folds(walk.points))[0]) is None:
        return "cannot be fitted once a quarter of the points is held out, so the result cannot be tried. Add points."
    keeps_dead, keeps_gains = _helpful_parts(observed, with_gains, _PATTERN_SHARE * whole.is_imperfect)
    progress(0.8)

    def chosen(fold: int | None) -> StationFit | None:
        if keeps_gains:
            return with_gains(fold)
        station = whole.station
        gains = model_gains(station if keeps_dead else problem.declared) != 0
        delays = None if station.subcarriers is None or station.combiner is not None else np.zeros(len(gains))
        start = Alignment(replace(station, calibration=None), gains.astype(np.complex128), delays, np.empty(0))
        return refine_calibration(replace(problem, keep_gains=True), outside(fold), start)

    def calibrated(fold: int | None) -> Station:
        if (fit := chosen(fold)) is None:
            return problem.declared
        rest = walk.only(np.flatnonzero(walk.points % FOLDS != fold))
        rest = rest.only(spread(len(rest.epochs), min(PATH_EPOCHS, _EPOCHS_A_POINT * len(np.unique(rest.points)))))
        return with_direction_errors(site, problem, fit.station, rest, column, fit.is_imperfect)

    return FittedStation(calibrated(None), calibrated, observed.epochs, observed.epochs[whole.used])


def _helpful_parts(
    observed: Observations, without: Callable[[int], StationFit | None], margin: float
) -> tuple[bool, bool]:
    """Whether it helps to leave out the dead antennas, and whether the gains and delays help by a margin more."""
    shares = [np.empty((3, 0))]
    points = [np.empty(0, np.int64)]
    for fold, held, is_enough in folds(observed.points):
        if (fit := without(fold)) is not None and (learnt := fit.station.calibration) is not None:
            rivals = None, Calibration((learnt.gains != 0).astype(np.complex128)), learnt
            part = observed.only(held)
            shares.append(np.array([direct_share(replace(fit.station, calibration=one), part) for one in rivals]))
            points.append(part.points)
        if is_enough:
            break
    (as_declared, without_dead, with_gains), numbers = np.hstack(shares), np.concatenate(points)
    keeps_dead = helps(without_dead - as_declared, numbers)
    return keeps_dead, helps(with_gains / (1 + margin) - (without_dead if keeps_dead else as_declared), numbers)
