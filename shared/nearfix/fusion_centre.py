"""The fusion centre, which is the receiver's counterpart: reports in, a fix and priors out."""

from collections.abc import Collection, Mapping
from copy import copy

from nearfix.estimation.measurement import Measurements, Report
from nearfix.fusion.consensus import Consensus
from nearfix.fusion.guest import GuestFusion
from nearfix.fusion.protocol import FusionFactory
from nearfix.fusion.results import Fix
from nearfix.fusion.routes.fusion import RouteFusion
from nearfix.paper.gfcl import PublishedFusion
from nearfix.site.model import Site
from nearfix.types import Algorithm, check_algorithm


class FusionCentre:
    """The fusion of one site: the one that `fusion` makes, or else the `algorithm`'s GFCL.

    nearfix's own keep no state between calls, so one instance serves any users and threads. The published algorithm
    raises InputError for a site that is not of the paper's kind.
    """

    def __init__(self, site: Site, algorithm: Algorithm = "default", *, fusion: FusionFactory | None = None) -> None:
        self.site = site
        if fusion is None and check_algorithm(algorithm) == "published":
            fusion = PublishedFusion
        self._fusion: Consensus | RouteFusion | GuestFusion
        if fusion is not None:
            self._fusion = GuestFusion(fusion(site), site)
        else:
            self._fusion = RouteFusion(site) if site.walls else Consensus(site)

    def without_walls(self, ids: Collection[str]) -> "FusionCentre":
        """A copy that uses no echo off the walls with these ids. It costs less than a fix, and compiles nothing."""
        centre = copy(self)
        if isinstance(self._fusion, RouteFusion):
            centre._fusion = self._fusion.without_walls(ids)
        return centre

    def fuse(self, reports: Mapping[str, Report]) -> Fix:
        """The fix from one epoch's reports, by station id. A station without one is missing."""
        return self._fusion.fuse(reports)

    def solve(self, reports: Mapping[str, Report]) -> tuple[Fix, dict[str, Measurements]]:
        """The fix, and by station id the priors: each one record, which `measurement.to_prior` unpacks."""
        return self._fusion.solve(reports)

    def warm_up(self) -> None:
        """Compile or load the kernels now, instead of in the first fix."""
        self.fuse({})
