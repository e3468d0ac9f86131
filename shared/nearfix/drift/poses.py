"""Follows the stations' residuals, and says which station was turned or moved, and which may have been."""

from collections import deque
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.drift.baseline import ECHO_DB, Baseline
from nearfix.drift.departure import WINDOWS, Departure, departures
from nearfix.drift.observations import Observation, Places, to_record
from nearfix.drift.pose_fit import (
    ANGLES,
    LEAST_PLACES,
    POSITION,
    Evidence,
    PoseChange,
    fit_change,
    is_knock,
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

# These are round numbers, chosen in simulated rooms with ideal arrays and with arrays of −13 and −10 dB.
PLACE_SIZE = 1 / 150
"""Of the site's extent. It is 12 cm in a lab, which is one step of a walker at ten fixes a second."""
HISTORY_SQUARE, MOST_SQUARES = 1 / 60, 1000
"""The history is the first fix in each square of this share of the extent. So it does not follow a later change."""
GROWTH = 1.35
"""The baseline is learnt anew when there are so many times more places."""
ALARM_NATS, SUSPECT_NATS = 20.0, 3.0
"""The evidence for an alarm, in units of the scatter that the change leaves; and for a precaution, which then stands
until the evidence is against it."""
RIVAL_SHARE, CLEAR_LEAD = 0.5, 2.0
"""A station with this share of the greatest evidence may be the one that changed. One is blamed only if the change of
each other one leaves so many times more misfit."""
MARGIN = 1.5
"""A suspected change is allowed for at so many times its estimate, which the prior has shrunk."""
LATEST, LEAST_LATEST, SUSPECT = 7, 5, 6.25
"""A station is suspect too if five of the latest seven fixes are off by 2.5 of its reported standard deviations. That
needs no second place, and holds for an error that is older than the baseline."""
OTHERS_AGREE = 3.0
"""The greatest χ² for each degree of freedom that the other stations may have, for the fault to be this one's."""
CALM_TRUST, CALM_SKIPS = 0.7, 3
"""While nothing is suspected and most of the latest residuals have this Student's weight, so many assessments in a row
are cut short."""
REWORDED_SHARE = 0.25
"""An alarm keeps its numbers while they give the station's residuals to within this share."""
_OFFSETS = [POSE_TERMS.index("cosine offset"), POSE_TERMS.index("up cosine offset")]
_WIDENED_BY = {COSINE: _OFFSETS[:1], UP_COSINE: _OFFSETS[1:], DELAY: POSITION}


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
        self._places = Places(PLACE_SIZE * self._extent, WINDOWS.max())
        self._latest: deque[Observation] = deque(maxlen=LATEST)
        self._firsts: dict[tuple[int, int], Observation] = {}
        self._baseline: Baseline | None = None
        self._learnt_places = self._skips = 0
        self._suspected_terms = np.zeros((len(site.stations), len(POSE_TERMS)))

    def add(self, observation: Observation) -> None:
        """Take the next fix. One that rests on a single station compares nothing."""
        if sum(observation.used) < 2:
            return
        observation = observation._replace(serial=self._latest[-1].serial + 1 if self._latest else 0)
        self._places.add(observation)
        self._latest.append(observation)
        if len(self._firsts) < MOST_SQUARES:
            self._firsts.setdefault(observation.square(HISTORY_SQUARE * self._extent), observation)

    def assess(self, earlier: Mapping[str, Condition], left_out: Collection[str] = ()) -> dict[str, Condition]:
        """Every station's condition, by its id. An earlier change stands until the fixes show another, or none.

        The stations that are `left_out` are neither judged nor believed.
        """
        stations, places = self._site.stations, self._places.in_order()
        conditions = {station.id: earlier.get(station.id, Condition()) for station in stations}
        if not places:
            return conditions
        changes = {s: each.change for s, each in enumerate(conditions.values()) if each.change}
        doubted = changes.keys() | {s for s, station in enumerate(stations) if station.id in left_out}
        baseline, fixes = self._learnt(places, doubted), Linearisation(self._site, [*places, *self._latest])
        judged = [s for s, each in enumerate(stations) if each.id not in left_out and not fixes.measures_places[s]]
        indices, losses = np.arange(len(fixes.used)), baseline.losses(fixes)
        residuals = baseline.residuals(fixes, fixes.used_without(doubted) & (losses < ECHO_DB))
        is_calm = np.median(np.where(losses < ECHO_DB, residuals.trust, 1)[len(places) :], axis=0).min() > CALM_TRUST
        if self._skips and is_calm and not changes:
            self._skips -= 1
            return conditions
        is_strong = (indices < len(places))[:, None] & (losses < ECHO_DB) & fixes.measured[..., COSINE]
        # Paths that are far off are echoes, unless there are enough of them to show a large change.
        is_near = fixes.used | residuals.is_near
        is_far_off = (is_strong & ~is_near).sum(axis=0) >= LEAST_PLACES
        counted = is_strong & (is_near | is_far_off)
        found = departures(self._site, fixes, baseline, residuals, counted)
        evidence = {}
        for s in judged:
            own = residuals.values[:, s], residuals.precisions[:, s], residuals.others_misfit[:, s], fixes.used[:, s]
            evidence[s] = Evidence(indices, fixes.positions, *own, losses[:, s]).at(counted[:, s])
        self._revise(changes, evidence, found, places)
        self._suspect({s: found[s] for s in judged if not is_far_off[s]}, changes.keys())
        as_reported = fixes.residuals(fixes.used_without(doubted))
        for s in judged:
            sigmas = _latest_errors(as_reported, fixes.used[:, s] & (indices >= len(places)), s)
            sigmas[_OFFSETS] = np.maximum(sigmas[_OFFSETS], baseline.unreported_sigmas[s])
            sigmas = np.maximum(sigmas, MARGIN * np.abs(self._suspected_terms[s]))
            conditions[stations[s].id] = Condition(changes.get(s), tuple(sigmas.tolist()) if sigmas.any() else None)
        self._skips = 0 if any(each.suspected for each in conditions.values()) else CALM_SKIPS
        return conditions

    def _learnt(self, places: list[Observation], doubted: set[int]) -> Baseline:
        """The baseline from before these places. The history does not grow while a station is in doubt."""
        history = {square: each for square, each in self._firsts.items() if each.serial < places[0].serial}
        if doubted:
            self._firsts = history
        if self._baseline is None or len(history) + len(places) > GROWTH * self._learnt_places:
            self._learnt_places = len(history) + len(places)
            fixes = Linearisation(self._site, [*history.values(), *places], with_ranges=False)
            self._baseline = Baseline(fixes, len(history), doubted)
        return self._baseline

    def _suspect(self, found: Mapping[int, Departure], changed: Collection[int]) -> None:
        """Every station is widened whose change would explain the residuals nearly as well as the likeliest one's."""
        greatest = max((each.nats for s, each in found.items() if s not in changed), default=0.0)
        for s, departure in found.items():
            if departure.nats > max(SUSPECT_NATS, RIVAL_SHARE * greatest):
                self._suspected_terms[s] = departure.terms
            elif departure.nats <= 0:
                self._suspected_terms[s] = 0

    def _revise(
        self,
        changes: dict[int, Change],
        evidence: Mapping[int, Evidence],
        found: list[Departure],
        places: list[Observation],
    ) -> None:
        """One station that has changed makes all the others disagree too, so one at most is newly blamed."""
        stations = self._site.stations
        nats = {s: found[s].nats for s in evidence if len(evidence[s].used) >= LEAST_PLACES}
        sound = [s for s in nats if s not in changes]
        fits: dict[int, PoseChange] = {}
        for s in changes.keys() & nats.keys():
            pose, terms = stations[s].pose, _terms(changes[s])
            if is_undone(pose, terms, evidence[s]):
                del changes[s]
            elif nats[s] > ALARM_NATS:
                fits[s] = fit_change(pose, evidence[s], found[s].places)
        if sound and nats[first := max(sound, key=nats.__getitem__)] > ALARM_NATS:
            rivals = [s for s in sound if nats[s] > RIVAL_SHARE * nats[first]]
            tried = {s: fit_change(stations[s].pose, evidence[s], found[first].places) for s in rivals}
            best, *others = sorted(tried, key=lambda s: tried[s].misfit)
            if all(tried[s].misfit > CLEAR_LEAD * tried[best].misfit for s in others):
                fits[best] = tried[best]
        for s, fit in fits.items():
            pose = stations[s].pose
            is_shown = nats[s] > ALARM_NATS * max(fit.scatter, fit.others_scatter) and is_knock(
                pose, fit, evidence[s], self._extent
            )
            if is_shown and (s not in changes or _differs(pose, _terms(changes[s]), fit, evidence[s])):
                changes[s] = _described(stations[s], fit, [places[i] for i in evidence[s].indices[fit.explained]])


def _latest_errors(residuals: Residuals, window: NDArray[np.bool_], s: int) -> FloatArray:
    """The errors over the POSE_TERMS that a station's residuals at these fixes suggest."""
    sigmas, squares = np.zeros(len(POSE_TERMS)), residuals.values[window, s] ** 2
    disagrees = np.count_nonzero(squares > SUSPECT * residuals.variances[window, s], axis=0) >= LEAST_LATEST
    if disagrees.any() and np.median(residuals.others_misfit[window, s]) < OTHERS_AGREE:
        for coordinate, terms in _WIDENED_BY.items():
            if disagrees[coordinate]:
                sigmas[terms] = np.sqrt(np.quantile(squares[:, coordinate], 0.75))
    return sigmas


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


def _described(station: Station, found: PoseChange, since: list[Observation]) -> Change:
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
