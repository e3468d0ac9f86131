"""Follows the stations' residuals, and says which station was turned or moved, and which may have been."""

from collections import deque
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.drift.observations import Observation, Places, to_record
from nearfix.drift.pose_fit import (
    ANGLES,
    DISAGREES,
    ECHO_COSINE,
    LEAST_PLACES,
    POSITION,
    Evidence,
    PoseChange,
    find_change,
    is_undone,
    shift_of,
)
from nearfix.drift.residuals import Linearisation, Residuals, squared_lengths
from nearfix.fusion.packing import site_extent
from nearfix.messages.drift import Change
from nearfix.model.coordinates import COSINE, DELAY, UP_COSINE
from nearfix.model.geometry import POSE_TERMS, Pose
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

PLACES = 40
"""The number of latest places by which a pose is judged."""
PLACE_SIZE = 1 / 150
"""Of the site's extent. It is 12 cm in a lab, which is one step of a walker at ten fixes a second."""
LATEST, LEAST_LATEST, SUSPECT = 7, 5, 4.0
"""A station is suspect if it is two standard deviations off in five of the latest seven fixes or places. With Gaussian
errors that happens by chance 4 times in a million."""
OTHERS_AGREE = 3.0
"""The greatest χ² for each degree of freedom that the other stations may have, for the fault to be this one's."""
CLEAR_LEAD = 2.0
"""Of two stations whose change would explain the residuals, one is blamed only if the other leaves this much more."""
REMEMBERED_PLACES, ABOVE_USUAL = 240, 3.0
"""A change must be so many times the other stations' usual disagreement, over so many places."""
GREATEST_BIAS, SMALL_ABOVE_USUAL = 0.02, 10.0
"""An array's own bias can shift a cosine by this much, and along a stretch of a walk by several times the others'. So
a smaller change must be this many times what their disagreement has beyond their stated errors."""
ECHO_DB = 15.0
"""A path that is this much weaker than usual is an echo. An antenna's pattern alone varies by less."""
REWORDED_SHARE = 0.25
"""An alarm keeps its numbers while they give the station's residuals to within this share."""
_WIDENED_BY = {
    COSINE: [POSE_TERMS.index("cosine offset")],
    UP_COSINE: [POSE_TERMS.index("up cosine offset")],
    DELAY: POSITION,
}


class Condition(NamedTuple):
    """What is known of one station's pose."""

    change: Change | None = None
    suspected: tuple[float, ...] | None = None
    """Standard deviations over the POSE_TERMS that would account for its latest residuals, if they need any."""

    @property
    def sigmas(self) -> FloatArray:
        """The errors that fusion must allow for, over the POSE_TERMS."""
        known = np.zeros(len(POSE_TERMS)) if self.change is None else np.abs(_terms(self.change))
        return np.asarray(np.maximum(known, self.suspected or 0.0))


class PoseMonitor:
    def __init__(self, site: Site) -> None:
        self._site, self._extent = site, site_extent(site)
        self._places = Places(PLACE_SIZE * self._extent, PLACES)
        self._memory = Places(PLACE_SIZE * self._extent, REMEMBERED_PLACES)
        self._latest: deque[Observation] = deque(maxlen=LATEST)

    def add(self, observation: Observation) -> None:
        """Take the next fix. One that rests on a single station compares nothing."""
        if sum(observation.used) < 2:
            return
        self._places.add(observation)
        self._memory.add(observation)
        self._latest.append(observation)

    def assess(self, earlier: Mapping[str, Condition], left_out: Collection[str] = ()) -> dict[str, Condition]:
        """Every station's condition, by its id. An earlier change stands until the fixes show another, or none.

        The stations that are `left_out` are neither judged nor believed.
        """
        stations = self._site.stations
        conditions = [earlier.get(station.id, Condition()) for station in stations]
        if places := self._places.in_order():
            fixes = Linearisation(self._site, [*places, *self._latest])
            absent = {s for s, station in enumerate(stations) if station.id in left_out}
            changes = {s: condition.change for s, condition in enumerate(conditions) if condition.change}
            residuals = fixes.residuals(fixes.used_without(absent | changes.keys()))
            changes = self._changes(fixes, residuals, places, absent, changes)
            for s in set(range(len(stations))) - absent:
                conditions[s] = Condition(changes.get(s), _suspected(fixes, residuals, len(places), s))
        return {station.id: condition for station, condition in zip(stations, conditions, strict=True)}

    def _changes(
        self,
        fixes: Linearisation,
        residuals: Residuals,
        places: list[Observation],
        absent: set[int],
        earlier: dict[int, Change],
    ) -> dict[int, Change]:
        """One station that has changed makes all the others disagree too, so one at most is newly blamed."""
        changes, suspects = dict(earlier), dict[int, PoseChange]()
        doubted = absent | earlier.keys()
        for s, station in enumerate(self._site.stations):
            if s in absent or fixes.measures_places[s]:
                continue
            own = residuals.values[:, s], residuals.precisions[:, s], residuals.others_misfit[:, s], fixes.used[:, s]
            evidence = Evidence(fixes.positions, *own).at(slice(len(places)))
            disagrees = np.count_nonzero(evidence.squared_distances()[-LATEST:] > DISAGREES) >= LEAST_LATEST
            if s in earlier and is_undone(station.pose, _terms(earlier[s]), evidence):
                del changes[s]
            elif disagrees and (found := find_change(station.pose, evidence, self._extent)):
                if s not in earlier:
                    suspects[s] = found
                elif _differs(station.pose, _terms(earlier[s]), found, evidence) and self._stands(s, found, doubted):
                    changes[s] = _described(station, found, places)
        ranked = sorted(suspects, key=lambda s: suspects[s].misfit)
        if ranked and all(suspects[s].misfit > CLEAR_LEAD * suspects[ranked[0]].misfit for s in ranked[1:]):
            s = ranked[0]
            if self._stands(s, suspects[s], doubted):
                changes[s] = _described(self._site.stations[s], suspects[s], places)
        return changes

    def _stands(self, s: int, found: PoseChange, doubted: set[int]) -> bool:
        """Whether a station's change also holds against all the places that are remembered."""
        memory, without = Linearisation(self._site, self._memory.in_order(), with_ranges=False), doubted | {s}
        usual = _usual_misfit(memory, without)
        least = ABOVE_USUAL**2 * usual if found.cosine_shift > GREATEST_BIAS else SMALL_ABOVE_USUAL**2 * (usual - 1)
        return found.size > least and not _is_weakened(memory, without, s, found.explained)


def _usual_misfit(memory: Linearisation, without: set[int]) -> float:
    """The median χ² for each degree of freedom that the other stations have, where the most of them see the user.

    Arrays that are worse than the site file says disagree so much that a fix uses only two, which always agree. So
    here every path counts that is too near to be an echo, and no vague range adds a degree of freedom.
    """
    is_direct = memory.used | _is_near(memory, memory.residuals(memory.used_without(without)))
    is_direct[:, list(without)] = False
    counts = is_direct.sum(axis=1)
    fullest = counts >= np.sort(counts)[-LEAST_PLACES:].min()
    return float(np.median(memory.residuals(is_direct).others_misfit[fullest, min(without)]))


def _is_weakened(memory: Linearisation, without: set[int], s: int, explained: NDArray[np.bool_]) -> bool:
    """Whether the `explained` ones of the latest places have a path so weak that it is an echo. A knock weakens none.

    The level is taken against the other stations'. Until the station has a usual one, all are taken to have one scale.
    """
    others = memory.used_without(without)
    levels = memory.levels[:, s] - (memory.levels * others).sum(axis=1) / np.maximum(others.sum(axis=1), 1)
    since = np.flatnonzero(explained) + len(levels) - len(explained)
    before = np.flatnonzero((memory.used[:, s] & others.any(axis=1))[: since[0]])
    usual = np.quantile(levels[before], 0.75) if len(before) >= LEAST_LATEST else 0.0
    return bool(np.median(levels[since]) < usual - ECHO_DB)


def _is_near(fixes: Linearisation, residuals: Residuals) -> NDArray[np.bool_]:
    """Which paths are too near the direct one to be an echo, shape (fixes, stations)."""
    is_near = np.abs(residuals.values[..., [COSINE, UP_COSINE]]).max(axis=-1) < ECHO_COSINE
    return np.asarray(is_near & fixes.measured[..., COSINE])


def _suspected(fixes: Linearisation, residuals: Residuals, places: int, s: int) -> tuple[float, ...] | None:
    """The errors that a station's latest residuals suggest, long before they show what has happened.

    One user's fixes at one place say little, so there only a path that fusion took as direct counts. At different
    places, so does any that is too near to be an echo.
    """
    values = residuals.values[:, s]
    is_place = np.arange(len(values)) < places
    is_near = _is_near(fixes, residuals)[:, s]
    latest_places = is_place & (np.arange(len(values)) >= places - LATEST)
    sigmas = np.zeros(len(POSE_TERMS))
    window: NDArray[np.bool_]
    for window in (latest_places & (fixes.used[:, s] | is_near), ~is_place & fixes.used[:, s]):
        if window.sum() < LEAST_LATEST or fixes.measures_places[s]:
            continue
        squares = values[window] ** 2
        disagrees = np.count_nonzero(squares > SUSPECT * residuals.variances[window, s], axis=0) >= LEAST_LATEST
        if disagrees.any() and np.median(residuals.others_misfit[window, s]) < OTHERS_AGREE:
            for coordinate, terms in _WIDENED_BY.items():
                if disagrees[coordinate]:
                    sigmas[terms] = np.maximum(sigmas[terms], np.sqrt(np.quantile(squares[:, coordinate], 0.75)))
    return tuple(sigmas.tolist()) if sigmas.any() else None


def _differs(pose: Pose, earlier: FloatArray, found: PoseChange, evidence: Evidence) -> bool:
    """Whether an alarm needs rewording: the station has changed again, or a longer walk has shown better how."""
    since = evidence.at(found.explained)
    old, new = (shift_of(pose, terms, since.positions) for terms in (earlier, found.terms))
    gap, size = (np.median(squared_lengths(shift, since.precisions)) for shift in (new - old, new))
    return bool(gap > REWORDED_SHARE**2 * size)


def _terms(change: Change) -> FloatArray:
    terms = np.zeros(len(POSE_TERMS))
    terms[ANGLES] = np.radians(change.turn_deg or 0.0)
    terms[POSITION] = change.move_m or 0.0
    return terms


def _described(station: Station, found: PoseChange, places: list[Observation]) -> Change:
    since = [place for place, explained in zip(places, found.explained, strict=True) if explained]
    # The first of them may be from before the change, and fit it by chance.
    user, first_epoch = to_record([(place.user, place.epoch) for place in since[2:]])
    turn, move = found.terms[ANGLES], found.terms[POSITION]
    distance = np.median(np.linalg.norm(np.array([place.position for place in since]) - station.position, axis=1))
    return Change(
        kind="turned" if distance * np.linalg.norm(turn) > np.linalg.norm(move) else "moved",
        turn_deg=(np.degrees(turn).round(2) + 0.0).tolist() if turn.any() else None,
        move_m=(move.round(3) + 0.0).tolist() if move.any() else None,
        user=user,
        first_epoch=first_epoch,
    )
