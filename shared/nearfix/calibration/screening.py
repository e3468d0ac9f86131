"""Without a survey: which stations take part, what is to be fitted of each, and where the users were."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nearfix.adjustment import Adjustment
from nearfix.calibration.agreement import CLOSE, LEAST_CLOSE_SHARE
from nearfix.calibration.bearings import Arrivals, Bearings, takes_bearings
from nearfix.calibration.coverage import MIN_DIRECT
from nearfix.calibration.placing import adjust_bearings, surveyed_by
from nearfix.calibration.pose import ROUGH, TAPE, PoseProblem
from nearfix.calibration.walk import MIN_POINTS, Walk
from nearfix.estimation.places.area import measures_position
from nearfix.site.conventions import model_gains
from nearfix.site.model import Site
from nearfix.support.text import counted, listing

_KNOCKED = (3.0, 45.0)  # metres and degrees by which a station may have moved, where others hold the frame
_RIVAL_LOG_MISS = 0.05  # a solution whose stations miss by so little more fits equally well
_KNOWN_POINTS = "or give the true positions of a few dozen epochs (--positions)"


@dataclass
class Screening:
    """What the stations' own samples show. Keys are the stations' indices in the site."""

    site: Site
    chosen: Sequence[int]
    bearings: dict[int, Bearings] = field(default_factory=dict)
    """Of the stations that can take part."""
    left_out: dict[int, str] = field(default_factory=dict)
    """For each station that takes bearings but cannot take part, a sentence that says why."""

    @classmethod
    def of(cls, site: Site, walk: Walk, chosen: Sequence[int]) -> "Screening":
        screening = cls(site, chosen)
        for i, station in enumerate(site.stations):
            if takes_bearings(site, station):
                observed = walk.observations(station, i)
                own = Arrivals(site, station, observed).bearings() if len(observed.epochs) >= MIN_POINTS else None
                if reason := _unfit(own, len(observed.epochs), i in chosen):
                    screening.left_out[i] = f"{station.id} {reason}"
                elif own is not None:
                    screening.bearings[i] = own
        return screening

    def has_new_gains(self, i: int) -> bool:
        """Whether a chosen station has lost its phases or some antennas, or cannot show that it has not."""
        own = self.bearings.get(i)
        is_same = (
            own is not None and not own.has_lost_phases and np.all(own.gains == model_gains(self.site.stations[i]))
        )
        return i in self.chosen and not is_same

    def problem(self, i: int, keep_poses: bool, is_anchored: bool) -> PoseProblem:
        """What to fit of a station. The frame `is_anchored` if it does not rest on the chosen stations' poses."""
        station = self.site.stations[i]
        keep_gains = i in self.bearings and not self.bearings[i].has_lost_phases
        problem = PoseProblem(station, keep_poses, keep_gains, self.site.environment, assumed=TAPE)
        if i not in self.chosen:
            return replace(problem, keep_pose=not problem.is_uncertain, assumed=(0.0, 0.0))
        return replace(problem, assumed=ROUGH, reach=_KNOCKED) if is_anchored else problem

    def place_users(self, walk: Walk, keep_poses: bool) -> tuple[dict[int, PoseProblem], Walk, Adjustment | None] | str:
        """The problems, the epochs whose users were found and the adjustment that found them; or why there are none."""
        site = self.site
        trusted = [i for i in range(len(site.stations)) if i not in self.chosen and i not in self.left_out]
        others = [i for i in self.chosen if not takes_bearings(site, site.stations[i])]
        if trusted and (others or not set(trusted) <= set(self.bearings)):
            placed = surveyed_by(trusted, walk)
            if placed.point_count >= MIN_POINTS:
                wanted = [i for i in self.chosen if i not in self.left_out and not site.stations[i].radio.is_small]
                return {i: self.problem(i, keep_poses, True) for i in wanted}, placed, None
            if others:
                return (
                    f"The other stations give ok fixes at {counted(placed.point_count, 'point')}, but it takes "
                    f"{MIN_POINTS} to calibrate {site.stations[others[0]].id}. Record more, {_KNOWN_POINTS}."
                )
        if reason := self._too_few():
            return reason
        is_anchored = len(set(trusted) & set(self.bearings)) > 1
        problems = {i: self.problem(i, keep_poses, is_anchored) for i in self.bearings}
        best, *rivals = adjust_bearings(walk, list(problems.values()), list(self.bearings.values()))
        if reason := _doubt(best, rivals):
            return reason
        return problems, walk.with_users(np.where(best.placed[:, None], best.users, np.nan)), best

    def _too_few(self) -> str | None:
        cosines = sum(own.cosines.shape[1] for own in self.bearings.values())
        if len(self.bearings) > 1 and cosines > self.site.dimensions:
            return None
        if any(measures_position(self.site, station) for station in self.site.stations) and not self.bearings:
            return (
                "A station whose antennas surround the users needs a survey first. Give the true position of each "
                "epoch (--positions)."
            )
        names = listing([self.site.stations[i].id for i in self.bearings], "and") if self.bearings else "none"
        return (
            f"Too few stations can check each other. A position has {self.site.dimensions} unknowns, so it takes at "
            f"least {self.site.dimensions + 1} angles from evenly spaced arrays of four antennas or more, and this "
            f"walk has {cosines} ({names}). Add a station, {_KNOWN_POINTS}."
        )


def _unfit(own: Bearings | None, epochs: int, is_chosen: bool) -> str | None:
    """Why a station cannot take part, as the rest of a sentence that starts with its name."""
    if own is None:
        return f"has samples at {counted(epochs, 'epoch')}, but needs {MIN_POINTS}. Record more, or check its radio."
    if (count := len(np.unique(own.directions))) < MIN_DIRECT:
        return (
            f"receives from {counted(count, 'direction')} in {epochs} epochs, but needs {MIN_DIRECT}. A user who "
            "stands still cannot tell the antennas' phases from a direction, so record users all over the area."
        )
    if not own.is_coherent:
        return (
            "shows no wavefront under any steady antenna phases. Check the order of its antennas, that they share one "
            "oscillator, and that it receives the users above the noise."
        )
    if own.has_lost_phases and not is_chosen:
        return "does not have the antenna phases that the site file says. Calibrate it too."
    return None


def _doubt(best: Adjustment, rivals: Sequence[Adjustment]) -> str | None:
    """Why the bearings do not say where the users were, if they do not."""
    site = best.geometry.site
    is_close = best.misses < CLOSE * best.geometry.tolerances[:, 0]
    sightings = np.count_nonzero(~np.isnan(best.misses))
    if is_close.sum() < LEAST_CLOSE_SHARE * sightings or best.placed.sum() < MIN_POINTS:
        return (
            f"Under no antenna phases and nearby poses do the stations point at the same users: at best "
            f"{is_close.sum()} of their {sightings} bearings do. Check each station's pose, phase_sign, antenna order "
            f"and spacing, the order of the stations and area_m, {_KNOWN_POINTS}."
        )
    for rival in rivals:
        gap = np.median(np.linalg.norm(rival.users - best.users, axis=1)[best.placed])
        if rival.log_miss < best.log_miss + _RIVAL_LOG_MISS and gap > 2 * site.ok_error:
            return (
                f"The walk fits as well with the users {gap:.2g} m elsewhere, as when they keep to one line or a small "
                f"part of the area. Record users all over it, {_KNOWN_POINTS}."
            )
    return None
