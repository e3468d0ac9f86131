"""Calibrating the stations that measure paths from ordinary traffic, of which few positions are known, or none.

`screening` finds the users. The stations are then fitted as in a survey, but with the users free to move, and with
the gains as the site has them wherever those still hold. `agreement` judges the result at points that were held out.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from nearfix.adjustment import Adjustment, stated_priors
from nearfix.adjustment.terms import term_count
from nearfix.calibration.agreement import agreement, disagreement, no_improvement
from nearfix.calibration.alignment import Alignment, align
from nearfix.calibration.clocks import synchronised
from nearfix.calibration.coverage import objection, shortfall
from nearfix.calibration.directions import direction_sigma
from nearfix.calibration.held_out import folds
from nearfix.calibration.pose import TAPE, PoseProblem
from nearfix.calibration.refinement import Refinement, StationFit, refine
from nearfix.calibration.results import CalibrationResult, refusal, unchanged
from nearfix.calibration.screening import Screening
from nearfix.calibration.small_stations import fit_small_station
from nearfix.calibration.walk import Walk, with_measures, with_stations
from nearfix.site.conventions import model_delays
from nearfix.site.model import Site, Station
from nearfix.support.text import listing
from nearfix.types import FloatArray, IntArray

_EPOCHS = 160
_BAND_EPOCHS = 96  # of those, for the fit of a band, whose epochs take far longer
_MOST_ERROR = 2.0  # times ok_error_m: what the calibration's own error may add to a typical fix
_PLACES = 64  # over the area, at which that error is taken


def calibrate_from_traffic(
    site: Site, walk: Walk, chosen: Sequence[int], keep_poses: bool, progress: Callable[[float], None]
) -> CalibrationResult:
    """Calibrate the stations with these indices. Raises InputError if one plainly needs it, and the walk cannot."""
    walk = walk.thinned(_EPOCHS)
    screening = Screening.of(site, walk, chosen)
    notes = list(screening.left_out.values())
    if all(i in screening.left_out for i in chosen) and chosen:
        raise refusal(notes)
    is_sound = not any(screening.has_new_gains(i) for i in chosen if i not in screening.left_out)
    if is_sound and keep_poses and chosen:
        return unchanged(site, "The antennas' phases are as the site file has them, and the poses are kept.", notes)
    progress(0.1)
    placed = screening.place_users(walk, keep_poses)
    if isinstance(placed, str):
        if is_sound:
            return unchanged(site, placed, notes)
        raise refusal([placed, *notes])
    progress(0.25)
    problems, found, start = placed
    if any(len(problem.declared.radio.offsets) > 1 for problem in problems.values()):
        found = found.thinned(_BAND_EPOCHS)
    is_held = next(folds(found.points))[1]
    rest, held_out = found.only(~is_held), found.only(is_held)
    poses = [problem.declared for problem in problems.values()] if start is None else start.site.stations
    starts = {i: _start(screening, problems[i], pose, rest, i) for i, pose in zip(problems, poses, strict=True)}
    first = refine(problems, rest, starts)
    progress(0.65)
    known = {i: replace(problems[i], is_imperfect=fit.is_imperfect) for i, fit in first.fits.items()}
    whole = refine(known, found, {i: fit.as_start for i, fit in first.fits.items()}, is_near=True)
    progress(0.85)

    found = _with_adjusted_users(found, whole)
    changed = [i for i in chosen if i not in screening.left_out and _changes(screening, whole, i)]
    if not changed:
        return unchanged(site, "The antennas' phases and the poses fit this walk as the site file has them.", notes)
    if reasons := list(_objections(site, problems, found, whole, changed)):
        raise refusal([*reasons, *notes])
    tried = _assembled(site, changed, problems, _with_adjusted_users(rest, first), first)[0]
    final, used = _assembled(site, changed, problems, found, whole)
    held_out = replace(held_out, is_noted=walk.is_noted[walk.rows(held_out.epochs)])
    before, after = agreement(site, held_out), agreement(tried, held_out)
    if reason := disagreement(tried, after, changed):
        raise refusal([reason, *notes])
    useless = no_improvement(site, held_out, before, after)
    placed_epochs = np.concatenate([fit.used for fit in whole.fits.values()] + list(used.values()))
    doubtful = np.setdiff1d(np.intersect1d(walk.epochs[walk.is_noted], found.epochs), placed_epochs)
    doubtful = np.union1d(doubtful, np.setdiff1d(walk.epochs[walk.is_noted], placed[1].epochs))
    if 2 * len(doubtful) > walk.is_noted.sum() > 1:
        reason = (
            f"The stations agree on where the users were, but at {len(doubtful)} of the {walk.is_noted.sum()} noted "
            "positions they find none. Check that those belong to these epochs and are in the site's frame, in metres."
        )
        raise refusal([reason])
    return CalibrationResult(
        site if useless else final,
        held_out.epochs,
        before,
        after,
        used,
        doubtful,
        heard=dict.fromkeys(used, len(found.epochs)),
        declined=useless,
        notes=(*notes, *_frame_notes(site, changed, whole, int(walk.is_noted.sum()) - len(doubtful))),
        users=found.positions,
    )


def _start(screening: Screening, problem: PoseProblem, at: Station, walk: Walk, column: int) -> Alignment:
    """The gains to begin with, for a station that the first adjustment put `at` this pose."""
    if problem.keep_gains:
        return Alignment(at, screening.bearings[column].gains, model_delays(problem.declared), np.empty(0))
    is_placed = at is not problem.declared
    return align(replace(problem, declared=at, keep_pose=problem.keep_pose or is_placed), walk.observations(at, column))


def _changes(screening: Screening, whole: Refinement, i: int) -> bool:
    return screening.has_new_gains(i) or (i in whole.fits and whole.fits[i].is_moved)


def _with_adjusted_users(walk: Walk, refined: Refinement) -> Walk:
    if (found := refined.adjustment) is None:
        return walk
    return walk.with_users(np.where(found.placed[:, None], found.users, walk.positions))


def _objections(
    site: Site, problems: Mapping[int, PoseProblem], walk: Walk, whole: Refinement, changed: Sequence[int]
) -> Iterator[str]:
    """Why the fit of the changed stations cannot be trusted."""
    is_refused = False
    for i in (i for i in changed if i in problems):
        fit = whole.fits.get(i)
        problem = replace(problems[i], keep_pose=fit is not None and not fit.is_moved)
        observed = walk.observations(problem.declared, i)
        reason = shortfall(site, problem, problem.declared, observed)
        if reason := reason or objection(site, problem, observed, fit, is_survey=False):
            is_refused = True
            yield f"{problem.declared.id} {reason}"
    if is_refused or whole.adjustment is None or walk.is_noted.all():
        return
    if (error := _typical_error(whole.adjustment)) > _MOST_ERROR * site.ok_error:
        yield (
            f"The walk leaves the stations so uncertain that a typical fix would be {error:.2g} m off. Record "
            "users all over the area, measure the poses more exactly, or give the true positions of some epochs."
        )


def _typical_error(found: Adjustment) -> float:
    return float(np.median(found.fix_errors(found.geometry.cells(_PLACES)[0])))


def _assembled(
    site: Site, changed: Sequence[int], problems: Mapping[int, PoseProblem], walk: Walk, refined: Refinement
) -> tuple[Site, dict[str, IntArray]]:
    """The site with the `changed` stations as fitted, and by their ids the epochs that fit."""
    is_moved = [i in refined.fits and refined.fits[i].is_moved for i in range(len(site.stations))]
    exact = replace(site, stations=tuple(replace(s, position_sigma=0.0, rotation_sigma=0.0) for s in site.stations))
    earlier = stated_priors(exact)
    stations, used = {}, {}
    for i in changed:
        old = site.stations[i]
        if i in refined.fits:
            # The error that earlier calibrations left in the stations that stay is that of the frame.
            inherited = earlier[i] if not is_moved[i] else earlier[~np.array(is_moved)].sum(axis=0)
            inherited = inherited / (max(is_moved.count(False), 1) if is_moved[i] else 1)
            stations[i] = _in_place_of(site, problems[i], refined.fits[i], inherited, walk.point_count)
            used[old.id] = refined.fits[i].used
        elif old.radio.is_small:
            fit = fit_small_station(old, walk.observations(old, i))
            if isinstance(fit, str):
                raise refusal([f"{old.id} {fit}"])
            stations[i], used[old.id] = fit
    with_new_delays = [i for i in stations if i not in problems or not problems[i].keep_gains]
    return synchronised(with_stations(site, stations), walk, with_new_delays), used


def _in_place_of(site: Site, problem: PoseProblem, fit: StationFit, inherited: FloatArray, points: int) -> Station:
    """The fitted station, with what its old calibration knew that traffic cannot tell."""
    old, calibration = problem.declared, fit.station.calibration
    assert calibration is not None
    assert calibration.covariance is not None
    size = term_count(old)
    calibration = replace(
        calibration,
        covariance=calibration.covariance + inherited[:size, :size],
        direction_map=None if old.calibration is None else old.calibration.direction_map,
    )
    station = replace(fit.station, calibration=calibration)
    if fit.is_imperfect and old.direction_sigma is None:
        station = replace(station, direction_sigma=direction_sigma(fit.direction_error, points))
    return with_measures(site, station, old)


def _frame_notes(site: Site, changed: Sequence[int], whole: Refinement, noted: int) -> Iterator[str]:
    """What the walk could not determine, and what stands in for it."""
    moved = [site.stations[i] for i in changed if i in whole.fits and whole.fits[i].is_moved]
    if len(moved) < len(site.stations) - 1 or whole.adjustment is None:
        source = "the poses that are kept, with any error that the site file states for them"
    else:
        source = "the poses in the site file"
        if unstated := [station.id for station in moved if not station.position_sigma]:
            source += (
                f", with {listing(unstated, 'and')} taken as measured to {100 * TAPE[0]:g} cm (position_sigma_m states "
                "another error)"
            )
    source += f", and from {noted} noted positions" * (noted > 1) + ", and from one noted position" * (noted == 1)
    yield f"Traffic cannot show where the site lies, how it is turned or how large it is. That comes from {source}."
    if whole.tape_excess > 1:
        yield (
            f"The stations' positions fit their bearings only if they are {whole.tape_excess:.1f} times less exact "
            "than that, and are taken so. Check them, the antennas' spacing and user_height_m."
        )
    if whole.adjustment is not None and len(whole.fits) > 1 and (error := _typical_error(whole.adjustment)):
        yield f"What this walk leaves uncertain adds {100 * error:.2g} cm to a fix's error. The ellipses include it."
