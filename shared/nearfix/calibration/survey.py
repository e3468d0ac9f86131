"""Calibrating from a survey: check the walk, fit every station, and try the result on points that were held out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nearfix.calibration.alignment import direct_share
from nearfix.calibration.clocks import synchronised
from nearfix.calibration.coverage import MIN_DIRECT, MIN_KEPT
from nearfix.calibration.held_out import folds
from nearfix.calibration.paths import fit_paths
from nearfix.calibration.pose import PoseProblem, plausible
from nearfix.calibration.results import CalibrationResult, FittedStation, Trial, refusal
from nearfix.calibration.room import inside, learn_room
from nearfix.calibration.small_stations import fit_small_station
from nearfix.calibration.trial import failure, joined, no_benefit, room_failure, trial
from nearfix.calibration.walk import FOLDS, MIN_POINTS, SAME_POINT, Observations, Walk, with_measures, with_stations
from nearfix.diagnosis import Finding, diagnose_walk
from nearfix.errors import InputError
from nearfix.estimation.places.area import Grid, measures_position
from nearfix.site.model import Site, Station

_REPAIR = 0.1  # a rise in the direct path's share of the power that shows a station to have been plainly wrong
_SMALL_MOVE = (0.5, 5.0)  # metres and degrees; a station that moves further is searched for mistakes
_FITTED = {"rotation", "tilt", "position", "height", "pose"}  # mistakes that a fit which succeeded has undone
_MIN_INSIDE = 0.1  # share of the points that must lie where a station searches for places


def calibrate_from_survey(
    site: Site, walk: Walk, chosen: list[int], keep_poses: bool, progress: Callable[[float], None]
) -> CalibrationResult:
    """Calibrate the stations with these indices afresh, whatever calibration they had."""
    uncalibrated = with_stations(site, {i: replace(site.stations[i], calibration=None) for i in chosen})
    _check_points(walk, keep_poses or not any(_has_pose_fitted(uncalibrated, uncalibrated.stations[i]) for i in chosen))

    fits = _fit_all(uncalibrated, walk, chosen, keep_poses, lambda share: progress(0.9 * share))
    calibrated = {i: with_measures(site, fit.station, uncalibrated.stations[i]) for i, fit in fits.items()}
    final = synchronised(with_stations(site, calibrated), walk, chosen)
    held_out, before, after, useless = _try_out(site, uncalibrated, walk, fits)
    used = {site.stations[i].id: fit.used for i, fit in fits.items()}
    doubtful = np.setdiff1d(np.concatenate([fit.given for fit in fits.values()]), np.concatenate(list(used.values())))
    if reason := failure(site, held_out, after, used, doubtful):
        raise refusal([reason, *map(str, _diagnosed(site, walk, chosen, suspicious=True))])
    rooms = {site.stations[i].id: fit.room for i, fit in fits.items() if fit.room is not None}
    epoch_counts = {site.stations[i].id: len(fit.given) for i, fit in fits.items()}
    kept = site if useless else final
    return CalibrationResult(
        kept, held_out.epochs, before, after, used, doubtful, rooms, epoch_counts, useless, users=walk.positions
    )


def _try_out(
    site: Site, uncalibrated: Site, walk: Walk, fits: dict[int, FittedStation]
) -> tuple[Walk, Trial, Trial, str | None]:
    """The epochs that were held out, their fixes before and after, and why the calibration is of no use, if so.

    Folds are held out in turn, until enough points have shown that it helps.
    """
    rows: list[int] = []
    befores, afters = [], []
    rises: dict[int, list[float]] = {i: [] for i in fits}
    for fold, held, is_enough in folds(walk.points):
        part = walk.only(np.flatnonzero(held))
        others = with_stations(site, {i: fit.without(fold) for i, fit in fits.items()})
        others = synchronised(others, walk.only(np.flatnonzero(~held)), fits)
        rows += np.flatnonzero(held).tolist()
        befores.append(trial(site, uncalibrated, part))
        afters.append(trial(others, others, part))
        for i, rise in rises.items():
            if len((observed := part.observations(site.stations[i], i)).epochs):
                rise.extend(direct_share(others.stations[i], observed) - direct_share(site.stations[i], observed))
        is_repaired = any(len(rise) and np.mean(rise) > _REPAIR for rise in rises.values())
        held_out, before, after = walk.only(np.array(rows)), joined(befores), joined(afters)
        useless = no_benefit(site, [fit.station for fit in fits.values()], held_out, before, after, is_repaired)
        if is_enough and not useless:
            break
    return held_out, before, after, useless


def _has_pose_fitted(site: Site, station: Station) -> bool:
    return not (measures_position(site, station) or station.radio.is_small)


def _check_points(walk: Walk, poses_known: bool) -> None:
    count = int(walk.points.max()) + 1
    needed = MIN_KEPT if poses_known else MIN_POINTS
    if count < needed:
        found = "stays at one point" if count == 1 else f"has {count} points"
        if count < len(walk.points):
            found += f" ({len(walk.points)} epochs; those within {100 * SAME_POINT:.0f} cm count as one)"
        fewer = "" if poses_known else f" If the poses are exact, --keep-poses needs only {MIN_KEPT}."
        raise InputError(
            f"The walk {found}, but a calibration needs at least {needed}. "
            f"Record a few dozen, spread over the area.{fewer}"
        )


def _fit_all(
    site: Site, walk: Walk, chosen: list[int], keep_poses: bool, progress: Callable[[float], None]
) -> dict[int, FittedStation]:
    """Fit each chosen station, or raise one error that says what is wrong at all of them."""
    outcomes: dict[int, FittedStation | str] = {}
    without_samples: dict[int, str] = {}
    with_paths: dict[int, PoseProblem] = {}
    for done, i in enumerate(chosen):
        station = site.stations[i]
        observed = walk.observations(station, i)
        needed = MIN_DIRECT if _has_pose_fitted(site, station) and not keep_poses else MIN_KEPT
        if observed.point_count < needed:
            without_samples[i] = (
                f"{station.id} has samples at {observed.point_count} points, but needs {needed}. Check its radio."
            )
        elif station.radio.is_small:
            outcomes[i] = _fit_small(station, observed)
        elif measures_position(site, station):
            advance = _part_of(progress, (done - len(with_paths)) / len(chosen), 1 / len(chosen))
            outcomes[i] = _fit_places(site, station, observed, advance)
        else:
            with_paths[i] = PoseProblem(station, keep_poses, environment=site.environment)
    if with_paths:
        share = len(with_paths) / len(chosen)
        outcomes |= fit_paths(site, with_paths, walk, _part_of(progress, 1 - share, share))
    outcomes = dict(sorted(outcomes.items()))
    fits = {i: fit for i, fit in outcomes.items() if not isinstance(fit, str)}
    problems = {i: f"{site.stations[i].id} {fit}" for i, fit in outcomes.items() if isinstance(fit, str)}
    suspect = [
        i
        for i, fit in outcomes.items()
        if isinstance(fit, str)
        or not plausible(site.stations[i], fit.station, *_SMALL_MOVE)
        or len(fit.used) < len(fit.given) / 2
    ]
    heard = [i for i in chosen if i not in without_samples]
    findings = _diagnosed(site, walk, heard, suspicious=bool(suspect)) if heard else []
    if not problems:
        findings = [finding for finding in findings if not set(finding.causes) <= _FITTED]
    found = {i for i in chosen if any(site.stations[i].id in finding.stations for finding in findings)}
    lines = [
        *map(str, findings),
        *without_samples.values(),
        *(problem for i, problem in problems.items() if i not in found),
    ]
    if lines:
        if set(fits) - found:
            lines.append("The other stations can be calibrated on their own (--station).")
        raise refusal(lines)
    return fits


def _part_of(progress: Callable[[float], None], start: float, size: float) -> Callable[[float], None]:
    return lambda share: progress(start + size * share)


def _fit_small(station: Station, observed: Observations) -> FittedStation | str:
    """The fit of a station of one to three antennas, or what is wrong with it."""
    fit = fit_small_station(station, observed)
    if isinstance(fit, str):
        return fit

    def without(fold: int) -> Station:
        rest = fit_small_station(station, observed.only(observed.points % FOLDS != fold))
        return station if isinstance(rest, str) else rest.station

    return FittedStation(fit.station, without, observed.epochs, fit.used)


def _fit_places(
    site: Site, station: Station, observed: Observations, progress: Callable[[float], None]
) -> FittedStation | str:
    """The fit of a station that measures position, or what is wrong with it."""
    Grid.over(site, station, echoes=False)  # refuses an area that cannot be searched
    within = observed.only(inside(site, station, observed.positions)).point_count
    fold_count = len(np.unique(observed.points % FOLDS))
    if within < MIN_KEPT or within / observed.point_count < _MIN_INSIDE or fold_count < 2:
        return (
            f"has {within} of its {observed.point_count} points inside the area that it searches. Check area_m, and "
            "that the positions are in the site's frame, in metres."
        )
    fit = learn_room(site, station, observed, progress)
    return room_failure(site, fit.report, observed.positions[:, 2]) or FittedStation(
        fit.station,
        lambda fold: fit.held_out_fits.get(fold, fit.station),
        observed.epochs,
        observed.epochs[fit.used],
        fit.report,
    )


def _diagnosed(site: Site, walk: Walk, chosen: list[int], *, suspicious: bool) -> list[Finding]:
    ids = [site.stations[i].id for i in chosen]
    return diagnose_walk(site, walk.samples, walk.positions, stations=ids, suspicious=suspicious)
