"""A change of one station's pose that is known roughly before the calibration, as from a drift alarm.

Traffic from after a knock cannot tell a small turn from an imperfect array's bias. The alarm compared it with the
traffic from before, so its change is the calibration's prior.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nearfix.calibration.pose import TAPE
from nearfix.drift.poses import NAMED_MARGIN
from nearfix.errors import InputError
from nearfix.model.geometry import moved, pose_step
from nearfix.site.model import Site

_LEAST_SIGMAS = TAPE[0], math.radians(0.2)
"""In metres and radians. A station that is turned moves a little too, and one that is moved turns."""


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

    def applied(self, site: Site) -> Site:
        """The site with the station's new pose, and with the error of that added to any that it states."""
        old, turn = site.station(self.station), np.radians(self.turn_deg)
        sizes = np.array([np.abs(self.move_m).max(), np.abs(turn).max()])
        metres, radians = np.maximum(NAMED_MARGIN * sizes, _LEAST_SIGMAS).tolist()
        new = replace(
            moved(old, pose_step(turn, self.move_m)),
            position_sigma=math.hypot(old.position_sigma, metres),
            rotation_sigma=math.hypot(old.rotation_sigma, radians),
        )
        return replace(site, stations=tuple(new if station is old else station for station in site.stations))
