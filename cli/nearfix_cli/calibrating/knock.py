"""A change of one station's pose that is known roughly before the calibration, as from a drift alarm.

Traffic from after a knock cannot tell a small turn from an imperfect array's bias. The alarm compared it with the
traffic from before, so its change is the calibration's prior.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nearfix.adjustment import displacement
from nearfix.calibration.agreement import agreement, disagreement
from nearfix.calibration.pose import TAPE
from nearfix.calibration.procedure import calibrate_walk
from nearfix.calibration.results import CalibrationResult, refusal
from nearfix.calibration.walk import Walk
from nearfix.drift.poses import NAMED_MARGIN
from nearfix.errors import InputError
from nearfix.model.geometry import PLACE_TERMS, TURN_TERMS, moved, pose_step
from nearfix.site.model import Site

_LEAST_SIGMAS = TAPE[0], math.radians(0.2)
"""In metres and radians. A station that is turned moves a little too, and one that is moved turns."""
_CHECKED_EPOCHS = 64
_SURPRISING_SIGMAS = 3.0


@dataclass(frozen=True)
class StatedChange:
    station: str
    turn_deg: Sequence[float]
    move_m: Sequence[float]

    @classmethod
    def of(
        cls, stations: Sequence[str], keep_poses: bool, turn_deg: Sequence[float] | None, move_m: Sequence[float] | None
    ) -> "StatedChange | None":
        """From the command's options, if they state a change."""
        if turn_deg is None and move_m is None:
            return None
        if len(stations) != 1 or keep_poses:
            raise InputError("--turned-deg and --moved-m change one pose. Give one --station, and no --keep-poses.")
        knock = cls(stations[0], turn_deg or (0, 0, 0), move_m or (0, 0, 0))
        if not np.isfinite([knock.turn_deg, knock.move_m]).all():
            raise InputError("--turned-deg and --moved-m each take three finite numbers.")
        return knock

    @property
    def _sigmas(self) -> list[float]:
        """Of the move in metres, and of the turn in radians."""
        sizes = max(map(abs, self.move_m)), math.radians(max(map(abs, self.turn_deg)))
        return [max(NAMED_MARGIN * size, least) for size, least in zip(sizes, _LEAST_SIGMAS, strict=True)]

    def applied(self, site: Site) -> Site:
        """The site with the station's new pose, and with the error of that added to any that it states."""
        old, turn = site.station(self.station), np.radians(self.turn_deg)
        metres, radians = self._sigmas
        new = replace(
            moved(old, pose_step(turn, self.move_m)),
            position_sigma=math.hypot(old.position_sigma, metres),
            rotation_sigma=math.hypot(old.rotation_sigma, radians),
        )
        return replace(site, stations=tuple(new if station is old else station for station in site.stations))

    def calibrate(self, walk: Walk, progress: Callable[[float], None]) -> CalibrationResult:
        """From a walk whose site has this change `applied`. Raises InputError if the walk contradicts it."""
        try:
            result = calibrate_walk(walk, [self.station], False, progress)
            if not walk.is_survey and self._is_the_odd_one(result.site, walk):
                raise refusal([f"{self.station} points away from the users on whom the other stations agree."])
        except InputError as error:
            raise InputError(
                f"{error}\n  The pose of {self.station} was taken to be the site file's plus --turned-deg and "
                "--moved-m. Check that those give the change, in degrees and metres, or leave them out."
            ) from None
        return replace(result, notes=(*self._surprise(walk.site, result.site), *result.notes))

    def _is_the_odd_one(self, site: Site, walk: Walk) -> bool:
        """Where the stations cannot check each other, none supports the fixes, and that is no fault of this one."""
        trial = agreement(site, walk.thinned(_CHECKED_EPOCHS))
        supports = {station.id: not disagreement(site, trial, [i]) for i, station in enumerate(site.stations)}
        return any(supports.values()) and not supports[self.station]

    def _surprise(self, stated: Site, found: Site) -> Iterator[str]:
        step = np.abs(displacement(stated.station(self.station), found.station(self.station)))
        if (np.array([step[PLACE_TERMS].max(), step[TURN_TERMS].max()]) / self._sigmas).max() > _SURPRISING_SIGMAS:
            yield (
                f"The walk shows another change of {self.station} than you gave, and the file has the walk's. If an "
                "alarm named this station, another may have been knocked: calibrate again with no --station."
            )
