"""Calibrating the stations that measure paths from a survey, keeping only what held-out points show to help.

| Part | It is kept if, at points that it never saw, | Module |
|---|---|---|
| Dead antennas; then gains and delays | the direct path explains more of the power | `alignment`, `refinement` |
| Pose | the direct path's direction is predicted better | `pose`, `bias` |
| Direction map | the same | `directions`, `bias` |

A room's fading at a few points looks like gains, but it is another at the next point, and so fails that test.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from nearfix.calibration.alignment import Alignment, align, direct_share
from nearfix.calibration.coverage import objection
from nearfix.calibration.directions import with_direction_errors
from nearfix.calibration.gains import PATTERN_SHARE
from nearfix.calibration.held_out import ENOUGH_POINTS, folds, helps
from nearfix.calibration.pose import PoseProblem
from nearfix.calibration.refinement import StationFit, refine
from nearfix.calibration.results import FittedStation
from nearfix.calibration.walk import FOLDS, PATH_EPOCHS, Observations, Walk
from nearfix.site.conventions import model_gains
from nearfix.site.model import Calibration, Site, Station

_BAND_EPOCHS = 64  # a band's epochs take far longer, and each tells far more
_EPOCHS_A_POINT = 8  # more of them repeat the same echoes
_TOO_FEW = "cannot be fitted once a quarter of the points is held out, so the result cannot be tried. Add points."

_Fits = dict[int, StationFit]


def fit_paths(
    site: Site, problems: Mapping[int, PoseProblem], walk: Walk, progress: Callable[[float], None]
) -> dict[int, FittedStation | str]:
    """By the index of each station, its fit or what is wrong with it."""
    has_band = any(len(problem.declared.radio.offsets) > 1 for problem in problems.values())
    some = walk.thinned(min(_BAND_EPOCHS if has_band else PATH_EPOCHS, _EPOCHS_A_POINT * walk.point_count))
    first_fold = next(folds(walk.points))[0]

    def from_nothing(which: Mapping[int, PoseProblem], fold: int | None) -> _Fits:
        part = some.only(some.points % FOLDS != fold)
        starts = {i: align(problem, part.observations(problem.declared, i)) for i, problem in which.items()}
        return refine(which, part, starts).fits

    first = from_nothing(problems, first_fold)
    progress(0.5)
    if first.keys() == problems.keys() and some.point_count >= FOLDS * ENOUGH_POINTS:
        known = {i: replace(problems[i], is_imperfect=fit.is_imperfect) for i, fit in first.items()}
        whole = refine(known, some, {i: fit.as_start for i, fit in first.items()}, is_near=True).fits
    else:
        whole = from_nothing(problems, None)
    progress(0.75)
    observed = {i: some.observations(problem.declared, i) for i, problem in problems.items()}
    reasons = {
        i: objection(site, problem, observed[i], whole.get(i)) or (None if i in first else _TOO_FEW)
        for i, problem in problems.items()
    }
    sound = {i: replace(problems[i], is_imperfect=whole[i].is_imperfect) for i in problems if not reasons[i]}

    @cache
    def with_gains(fold: int | None) -> _Fits:
        return whole if fold is None else first if fold == first_fold else from_nothing(sound, fold)

    plain: dict[int, Alignment] = {}
    for i, problem in sound.items():
        keeps_dead, keeps_gains = _helpful_parts(observed[i], with_gains, i, PATTERN_SHARE * problem.is_imperfect)
        if not keeps_gains:
            station = whole[i].station
            gains = model_gains(station if keeps_dead else problem.declared) != 0
            delays = None if station.subcarriers is None or station.combiner is not None else np.zeros(len(gains))
            plain[i] = Alignment(station, gains.astype(np.complex128), delays, np.empty(0))

    @cache
    def without_gains(fold: int | None) -> _Fits:
        which = {i: replace(sound[i], keep_gains=True) for i in plain}
        return refine(which, some.only(some.points % FOLDS != fold), plain).fits

    def calibrated(i: int, fold: int | None) -> Station:
        if (fit := (without_gains if i in plain else with_gains)(fold).get(i)) is None:
            return problems[i].declared
        rest = walk.only(walk.points % FOLDS != fold)
        rest = rest.thinned(min(PATH_EPOCHS, _EPOCHS_A_POINT * rest.point_count))
        return with_direction_errors(site, sound[i], fit.station, rest, i, fit.is_imperfect)

    return {
        i: reason or FittedStation(calibrated(i, None), partial(calibrated, i), observed[i].epochs, whole[i].used)
        for i, reason in reasons.items()
    }


def _helpful_parts(
    observed: Observations, without: Callable[[int], _Fits], index: int, margin: float
) -> tuple[bool, bool]:
    """Whether it helps to leave out the dead antennas, and whether the gains and delays help by a margin more."""
    shares = [np.empty((3, 0))]
    points = [np.empty(0, np.int64)]
    for fold, held, is_enough in folds(observed.points):
        if (fit := without(fold).get(index)) is not None and (learnt := fit.station.calibration) is not None:
            rivals = None, Calibration((learnt.gains != 0).astype(np.complex128)), learnt
            part = observed.only(held)
            shares.append(np.array([direct_share(replace(fit.station, calibration=one), part) for one in rivals]))
            points.append(part.points)
        if is_enough:
            break
    (as_declared, without_dead, with_gains), numbers = np.hstack(shares), np.concatenate(points)
    keeps_dead = helps(without_dead - as_declared, numbers)
    return keeps_dead, helps(with_gains / (1 + margin) - (without_dead if keeps_dead else as_declared), numbers)
