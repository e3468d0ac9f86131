"""Calibrating a site: the steps that a walk allows, in their order."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace

from numpy.typing import ArrayLike

from nearfix.calibration.bearings import takes_bearings
from nearfix.calibration.coverage import MIN_KEPT
from nearfix.calibration.hidden_bias import with_hidden_bias
from nearfix.calibration.reflectors import with_walls
from nearfix.calibration.restart import mend_restarts
from nearfix.calibration.results import CalibrationResult, refusal
from nearfix.calibration.steadiness import last_changes, phases_changed
from nearfix.calibration.survey import calibrate_from_survey
from nearfix.calibration.traffic import calibrate_from_traffic
from nearfix.calibration.walk import Walk, as_walk
from nearfix.diagnosis import diagnose_walk
from nearfix.errors import InputError
from nearfix.estimation.places.area import measures_position
from nearfix.site.model import Site, Station
from nearfix.support.text import listing

_STATIONS_SHARE = 0.6  # of the work, where walls are learnt too


def calibrate(
    site: Site,
    samples: ArrayLike,
    positions: ArrayLike | None = None,
    *,
    stations: Collection[str] | None = None,
    keep_poses: bool = False,
    progress: Callable[[float], None] | None = None,
) -> CalibrationResult:
    """Learn antenna gains and delays, station poses, error scales and the room, from samples of users all over it.

    `samples` has shape (epochs, stations, antennas[, subcarriers]). `positions`, if any are known, has shape
    (epochs, 2), or (epochs, 3) with heights. NaN marks an unknown position or a missing sample. Only the `stations`
    with these ids are changed, if given, and the walls then stay as they are. `keep_poses` takes the site's geometry
    as exact. `progress` is told the share of work done. Raises InputError, with the reason, if the walk cannot
    determine the answer or the answer does not work. One that works but does not help is `declined`, and the result
    then has the site as it was given.
    """
    return calibrate_walk(as_walk(site, samples, positions), stations, keep_poses, progress or (lambda share: None))


def calibrate_walk(
    walk: Walk, stations: Collection[str] | None, keep_poses: bool, progress: Callable[[float], None]
) -> CalibrationResult:
    """`calibrate`, for epochs that are chosen and checked already."""
    site = walk.site
    wanted = {station.id for station in (site.stations if stations is None else map(site.station, stations))}
    chosen = [i for i, station in enumerate(site.stations) if station.id in wanted]
    if not chosen:
        raise InputError("No station is named. Name at least one, or leave `stations` out to calibrate all.")
    changes = last_changes(walk, chosen)
    notes = phases_changed(walk, changes)
    walk = walk.since(max(changes.values(), default=0))
    learns_walls = stations is None
    share = _STATIONS_SHARE if learns_walls and site.environment != "open" else 1.0
    try:
        result = _calibrate_stations(walk, chosen, keep_poses, lambda done: progress(share * done))
    except InputError as error:
        hints = [] if walk.is_survey else diagnose_walk(site, walk.samples, stations=wanted)
        raise InputError("\n  ".join([str(error), *map(str, hints), *notes])) from None
    if learns_walls:
        result = with_walls(result, walk, lambda done: progress(share + (1 - share) * done))
    progress(1.0)
    return replace(result, notes=(*notes, *result.notes))


def _calibrate_stations(
    walk: Walk, chosen: list[int], keep_poses: bool, progress: Callable[[float], None]
) -> CalibrationResult:
    if walk.is_survey:
        return calibrate_from_survey(walk.site, walk, chosen, keep_poses, progress)

    def from_noted_alone() -> CalibrationResult | None:
        """Where the other epochs are of no use, as with too few stations, the noted ones may do by themselves."""
        survey = replace(walk.only(walk.is_noted).renumbered(), is_survey=True)
        if survey.point_count >= MIN_KEPT:
            with suppress(InputError):
                if not (found := calibrate_from_survey(walk.site, survey, chosen, keep_poses, progress)).declined:
                    return found
        return None

    try:
        result = _from_traffic(walk, chosen, keep_poses, progress)
    except InputError:
        if (surveyed := from_noted_alone()) is None:
            raise
        return surveyed
    if result.declined and (surveyed := from_noted_alone()):
        return surveyed
    return with_hidden_bias(result, walk, chosen)


def _from_traffic(
    walk: Walk, chosen: list[int], keep_poses: bool, progress: Callable[[float], None]
) -> CalibrationResult:
    """Mend the surveyed stations that measure places, and then calibrate those that measure paths."""
    site = walk.site
    is_named = len(chosen) < len(site.stations)
    mapped = [i for i in chosen if _has_usable_map(site, site.stations[i])]
    with_paths = [
        i
        for i in chosen
        if takes_bearings(site, site.stations[i]) or (is_named and not measures_position(site, site.stations[i]))
    ]
    others = [site.stations[i] for i in chosen if i not in mapped and i not in with_paths]
    notes = _left_alone(site, others)
    if not mapped and not with_paths:
        raise refusal(notes)
    results = [mend_restarts(site, walk, mapped)] if mapped else []
    if with_paths:
        site = results[0].site if results else site
        results.append(calibrate_from_traffic(site, replace(walk, site=site), with_paths, keep_poses, progress))
    helpful = [result for result in results if not result.declined] or results
    return replace(
        helpful[-1],
        used={name: epochs for result in helpful for name, epochs in result.used.items()},
        heard={name: count for result in helpful for name, count in result.heard.items()},
        notes=(*notes, *(note for result in helpful for note in result.notes)),
    )


def _has_usable_map(site: Site, station: Station) -> bool:
    is_surveyed = station.calibration is not None and station.calibration.echo_map is not None
    return is_surveyed and measures_position(site, station) and station.combiner is None


def _left_alone(site: Site, stations: list[Station]) -> list[str]:
    """Why traffic does not calibrate these stations."""
    notes = []
    if names := [station.id for station in stations if measures_position(site, station)]:
        notes.append(
            f"It takes a survey to calibrate {listing(names, 'and')}, whose antennas surround the users. Give the true "
            "position of each epoch (--positions)."
        )
    if names := [station.id for station in stations if not measures_position(site, station)]:
        notes.append(
            f"It takes known positions to calibrate {listing(names, 'and')}: fewer than four antennas, uneven ones "
            "or a combiner cannot show their phases alone. Give true positions (--positions), or name one station "
            "(--station), for which the others' fixes then serve."
        )
    return notes
