"""Mending the surveyed stations that measure position, from traffic, after their radios restarted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nearfix.calibration.agreement import agreement, disagreement, no_improvement
from nearfix.calibration.held_out import folds, helps
from nearfix.calibration.rephasing import Rephased, Rephasing
from nearfix.calibration.results import CalibrationResult, refusal, unchanged
from nearfix.calibration.steadiness import change, phases_changed
from nearfix.calibration.walk import FOLDS, MIN_POINTS, Walk, with_stations
from nearfix.site.conventions import model_gains
from nearfix.site.model import Site, Station
from nearfix.types import IntArray

_EPOCHS = 120
_LEAST_RISE = 0.02  # in the share of the power that the map explains
_RIVAL = 0.95  # of the best solution's mean fit
_MOST_SHARED_ERROR = 4.0  # beyond it, the phases' error would be most of a fix's


def mend_restarts(site: Site, walk: Walk, chosen: Sequence[int]) -> CalibrationResult:
    """New phases for the stations with these indices, each of which has an echo map, if they need them."""
    walk = walk.thinned(_EPOCHS)
    notes: list[str] = []
    problems = {i: _Problem.of(site, walk, i) for i in chosen}
    firsts = {i: epoch for i, problem in problems.items() if (epoch := problem.first_steady_epoch()) is not None}
    if firsts:
        notes = phases_changed(walk, firsts)
        walk = walk.since(max(firsts.values()))
        problems = {i: _Problem.of(site, walk, i, notes) for i in chosen}
    problems = {i: problem for i, problem in problems.items() if problem.is_needed()}
    if not problems:
        names = ", ".join(site.stations[i].id for i in chosen)
        return unchanged(site, f"The antenna phases of {names} fit the echo map as well as any that this walk gives.")
    for i, problem in problems.items():
        if reason := problem.doubt(site):
            raise refusal([f"{site.stations[i].id} {reason}", *notes])

    # The first station's points decide which epochs are held out, so its search has never seen them.
    first = next(iter(problems.values()))
    held_out = replace(walk.only(walk.rows(first.epochs)), points=first.rephasing.points).only(first.is_held)
    tried = with_stations(site, {i: problem.without(held_out.epochs) for i, problem in problems.items()})
    before, after = agreement(site, held_out), agreement(tried, held_out)
    if reason := disagreement(tried, after, problems):
        raise refusal([reason, "If the room or the antennas have changed, and not only the phases, survey it again."])
    if reason := no_improvement(site, held_out, before, after):
        return CalibrationResult(site, held_out.epochs, before, after, {}, np.empty(0, np.int64), declined=reason)
    stations, used, users = {}, {}, []
    for i, problem in problems.items():
        final = problem.rephasing.improved(problem.found[0].turns, np.ones(len(problem.epochs), dtype=bool))
        stations[i] = problem.rephasing.station(final)
        is_found = final.fits >= _least_fit(stations[i])
        used[site.stations[i].id] = problem.epochs[is_found]
        users.append(final.users[is_found])
    notes.append("The frame, the antennas' positions and the room are still those of the survey.")
    return CalibrationResult(
        with_stations(site, stations),
        held_out.epochs,
        before,
        after,
        used,
        np.empty(0, np.int64),
        heard={site.stations[i].id: len(problem.epochs) for i, problem in problems.items()},
        notes=tuple(notes),
        users=users[0],
    )


@dataclass(frozen=True, eq=False)
class _Problem:
    """One station's search for its phases, on all but the first fold of its points."""

    station: Station
    rephasing: Rephasing
    epochs: IntArray
    is_held: NDArray[np.bool_]
    found: list[Rephased]

    @classmethod
    def of(cls, site: Site, walk: Walk, column: int, notes: Sequence[str] = ()) -> "_Problem":
        station = site.stations[column]
        observed = walk.observations(station, column)
        rephasing = Rephasing(site, station, observed) if len(observed.epochs) else None
        count = 0 if rephasing is None else len(np.unique(rephasing.points))
        if rephasing is None or count < MIN_POINTS:
            reason = (
                f"{station.id} has {len(observed.epochs)} snapshots, of which {count} differ from each other, but "
                f"needs {MIN_POINTS} that do. A user who stands still fits any place, so record users all over the "
                "area."
            )
            raise refusal([reason, *notes])
        is_held = rephasing.points % FOLDS == next(folds(rephasing.points))[0]
        return cls(station, rephasing, observed.epochs, is_held, rephasing.solutions(~is_held))

    def first_steady_epoch(self) -> int | None:
        first = change(self.found[0].fits, lambda chosen: self.rephasing.solutions(chosen)[0].fits)
        return None if first is None else int(self.epochs[first])

    def is_needed(self) -> bool:
        """Whether antennas have died, or the old phases fit worse than the new ones or than the survey did."""
        best, as_given = self.found[0], self.rephasing.as_given()
        rise = (best.fits - as_given)[self.is_held] - _LEAST_RISE
        has_died = np.any((best.turns == 0) & (model_gains(self.station) != 0))
        is_stale = np.median(as_given) < _least_fit(self.station)
        return bool(has_died or is_stale or helps(rise, self.rephasing.points[self.is_held]))

    def doubt(self, site: Site) -> str | None:
        """Why the walk does not determine the phases, as the rest of a sentence that starts with the station's name."""
        best, *others = self.found
        if np.median(best.fits) < _least_fit(self.station):
            return (
                f"fits its echo map under no phases: the best explain {np.median(best.fits):.0%} of the power, under "
                f"the {_least_fit(self.station):.0%} that its survey reached. If more than its phases has changed, "
                "survey it again."
            )
        is_ambiguous = any(
            other.fits.mean() > _RIVAL * best.fits.mean()
            and np.median(np.linalg.norm(other.users - best.users, axis=1)) > site.ok_error / 2
            for other in others
        )
        if is_ambiguous or best.shared_error > _MOST_SHARED_ERROR:
            return (
                "fits this walk as well with other phases and the users elsewhere. Record users all over the area, or "
                "calibrate from known positions."
            )
        return None

    def without(self, epochs: IntArray) -> Station:
        return self.rephasing.station(self.rephasing.improved(self.found[0].turns, ~np.isin(self.epochs, epochs)))


def _least_fit(station: Station) -> float:
    echo_map = None if station.calibration is None else station.calibration.echo_map
    return 0.0 if echo_map is None else echo_map.trust.least_fit
