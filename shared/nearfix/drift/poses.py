"""Follows the stations' poses: which were turned or moved, and what fusion must allow for meanwhile."""

from bisect import bisect_left
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from nearfix.drift.causes import Knock
from nearfix.drift.history import BEFORE, FixHistory
from nearfix.drift.latest import as_pose_sigmas, latest_sigmas
from nearfix.drift.observations import Observation, to_record
from nearfix.drift.suspicions import Suspicion, is_proven, likeliest_knocks
from nearfix.drift.window import Window
from nearfix.messages.drift import Change
from nearfix.model.coordinates import COSINE
from nearfix.model.geometry import OFFSET_TERMS, PLACE_TERMS, POSE_TERMS, TURN_TERMS, pose_step
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

# These are round numbers, chosen in the rooms of `nearfix_simulator.knocks`.
SUSPECT_NATS = 2.0
"""The evidence for a precaution, which then stands until the evidence is against it."""
DOUBT_NATS = 5.0
"""With so much, the fixes since the suspected knock are kept out of the history."""
SUSPECTED_MARGIN, NAMED_MARGIN = 1.5, 0.25
"""Fusion allows for so many times a suspected change. It corrects a pose by a named one, and allows for this share."""
REWORDED_SHARE = 0.1
"""An alarm keeps its numbers, and so its commands, while they are right to within this share."""


class Condition(NamedTuple):
    """What is known of one station's pose."""

    change: Change | None
    sigmas: FloatArray
    """The errors that fusion must allow for, over the POSE_TERMS."""


class PoseMonitor:
    def __init__(self, site: Site) -> None:
        self._stations, self._history = site.stations, FixHistory(site)
        self._changes: list[Change | None] = [None] * len(site.stations)
        """As the alarms say them."""
        self._known = [Knock(station.pose, pose_step()) for station in site.stations]
        """The same as exactly as they are known."""
        self._suspects: dict[int, tuple[Knock, int]] = {}
        """By station: the knock that is suspected, and the serial number of the first fix since."""

    @property
    def has_suspects(self) -> bool:
        return bool(self._suspects)

    def add(self, observation: Observation) -> None:
        if observation.compares_stations:
            self._history.add(observation)

    def remember(self, observations: Iterable[Observation]) -> None:
        self._history.remember(each for each in observations if each.compares_stations)

    def assess(self, earlier: Mapping[str, Change], left_out: Collection[str] = ()) -> dict[str, Condition]:
        """Every station's condition, by its id. An earlier change stands until the fixes show another, or none.

        The stations that are `left_out` are neither judged nor believed.
        """
        stations, places = self._stations, self._history.places()
        for s, station in enumerate(stations):
            if (change := earlier.get(station.id)) != self._changes[s]:  # from before a restart, or another replica
                self._changes[s] = change
                self._note(s, Knock(station.pose, terms_of(change)), places[0].serial if places else BEFORE)
        sigmas = np.zeros((len(stations), len(POSE_TERMS)))
        if places:
            is_left_out = np.array([station.id in left_out for station in stations])
            window = self._history.window(np.flatnonzero(is_left_out).tolist())
            has_bearings = np.array([COSINE in s.radio.measures for s in stations]) & ~window.fixes.measures_places
            judged = np.flatnonzero(has_bearings & ~is_left_out).tolist()
            self._judge(window, judged, places)
            sigmas[judged] = self._unreported(window)[judged]
        return {
            station.id: Condition(self._changes[s], np.maximum(sigmas[s], self._doubts(s)))
            for s, station in enumerate(stations)
        }

    def _judge(self, window: Window, judged: list[int], places: list[Observation]) -> None:
        """One station that has changed makes all the others disagree too, so one at most is newly blamed."""
        serials = [place.serial for place in places]
        earlier = {s: (knock, bisect_left(serials[:-1], since)) for s, (knock, since) in self._suspects.items()}
        found = likeliest_knocks(window, {s: self._known[s] for s in judged}, earlier)
        self._suspects = {
            s: (each.knock, serials[each.fit.first])
            for s, each in found.items()
            if each.nats > (0 if s in earlier else SUSPECT_NATS)
        }
        for s, each in found.items():
            if len(found) == 1 and is_proven(window, s, each):
                self._note(s, each.knock, serials[each.fit.first])
                said = each.knock._replace(terms=terms_of(self._changes[s])).start
                if np.linalg.norm(each.knock.start - said) > REWORDED_SHARE * np.linalg.norm(said):
                    self._changes[s] = _described(self._stations[s], each, places)
            elif each.nats > DOUBT_NATS:
                self._history.doubt(serials[each.fit.first])

    def _note(self, s: int, knock: Knock, serial: int) -> None:
        self._known[s] = knock
        self._suspects.pop(s, None)
        self._history.note_change(serial, s, knock.terms)

    def _doubts(self, s: int) -> FloatArray:
        """What is left open of a station's POSE_TERMS, by its named change and its suspected one."""
        named = terms_of(self._changes[s])
        sigmas = NAMED_MARGIN * np.abs(named)
        if s in self._suspects:
            sigmas = np.maximum(sigmas, SUSPECTED_MARGIN * np.abs(self._suspects[s][0].terms - named))
        sigmas[OFFSET_TERMS] = np.sum(sigmas[TURN_TERMS] ** 2) / 2  # fusion allows for a turn to first order alone
        return sigmas

    def _unreported(self, window: Window) -> FloatArray:
        """Over the POSE_TERMS, the errors that the stations evidently leave out of their reports."""
        fixes, known = self._history.linearised(self._history.latest)
        return as_pose_sigmas(fixes, np.maximum(window.baseline.unreported, latest_sigmas(fixes, fixes.errors - known)))


def terms_of(change: Change | None) -> FloatArray:
    """What it adds to the POSE_TERMS."""
    return pose_step(np.radians(change.turn_deg or 0.0), change.move_m or 0.0) if change else pose_step()


def _described(station: Station, proven: Suspicion, places: list[Observation]) -> Change | None:
    turn, move, support = proven.knock.terms[TURN_TERMS], proven.knock.terms[PLACE_TERMS], proven.fit.support
    if not proven.knock.terms.any():
        return None
    since = [places[i] for i in np.flatnonzero(support > support.max() / 4)]
    # The first of them may be from before the change, and fit it by chance.
    user, first_epoch = to_record([(place.user, place.epoch) for place in since[len(since) // 4 :]])
    distance = np.median(np.linalg.norm(np.array([place.position for place in since]) - station.position, axis=1))
    return Change(
        kind="turned" if distance * np.linalg.norm(turn) > np.linalg.norm(move) else "moved",
        turn_deg=(np.degrees(turn).round(2) + 0.0).tolist() if turn.any() else None,
        move_m=(move.round(3) + 0.0).tolist() if move.any() else None,
        user=user,
        first_epoch=first_epoch,
    )
