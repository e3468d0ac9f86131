"""Somebody else's fusion in the loop, or the paper's. Its fixes are checked, and its priors packed."""

from collections.abc import Mapping

import numpy as np

from nearfix.errors import InputError
from nearfix.estimation.measurement import Measurements, Report, to_records
from nearfix.fusion.protocol import Fusion
from nearfix.fusion.results import Fix
from nearfix.site.model import Site


class GuestFusion:
    """Gives a `Fusion` the calls of `Consensus`. One with no method `priors` sends no feedback."""

    def __init__(self, guest: Fusion, site: Site) -> None:
        if not callable(getattr(guest, "fuse", None)):
            raise InputError(
                f"The fusion's factory gave a {type(guest).__name__}, but it must give an object with a method "
                "fuse(reports)."
            )
        self._guest, self._dimensions = guest, site.dimensions

    def fuse(self, reports: Mapping[str, Report]) -> Fix:
        fix, size = self._guest.fuse(reports), self._dimensions
        if not isinstance(fix, Fix):
            raise InputError(f"The fusion gave a {type(fix).__name__}, but it must give a nearfix.Fix.")
        shapes = np.shape(np.asarray(fix.position)), np.shape(np.asarray(fix.covariance))
        if fix.status != "none" and shapes != ((size,), (size, size)):
            raise InputError(
                f"The fusion gave a position of shape {shapes[0]} and a covariance of shape {shapes[1]}, but a fix in "
                f'this site has {size} coordinates. Give the status "none" where there is no position.'
            )
        return fix

    def solve(self, reports: Mapping[str, Report]) -> tuple[Fix, dict[str, Measurements]]:
        fix = self.fuse(reports)
        priors = self._guest.priors(fix, reports) if hasattr(self._guest, "priors") else {}
        return fix, {station_id: to_records([prior]) for station_id, prior in priors.items()}
