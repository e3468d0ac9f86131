"""Fusion: reports in, a fix and priors out."""

from collections.abc import Mapping

from nearfix.fusion.consensus import Consensus
from nearfix.fusion.results import Fix
from nearfix.measurement import Measurements, Report, to_records
from nearfix.paper import gfcl
from nearfix.site.model import Site
from nearfix.types import Algorithm, check_algorithm


class Fusion:
    """GFCL for one site. It keeps no state between calls, so one instance serves any users and threads.

    The published algorithm raises InputError for a site that is not of the paper's kind.
    """

    def __init__(self, site: Site, algorithm: Algorithm = "default") -> None:
        self.site = site
        self._consensus = Consensus(site) if check_algorithm(algorithm) == "default" else None
        if self._consensus is None:
            gfcl.check_site(site)

    def fuse(self, reports: Mapping[str, Report]) -> Fix:
        """The fix from one epoch's reports, by station id. A station without one is missing."""
        return self._consensus.fuse(reports) if self._consensus else gfcl.fuse(self.site, reports)

    def solve(self, reports: Mapping[str, Report]) -> tuple[Fix, dict[str, Measurements]]:
        """The fix, and by station id the priors: each one record, which `measurement.to_prior` unpacks."""
        if self._consensus:
            return self._consensus.solve(reports)
        fix = gfcl.fuse(self.site, reports)
        return fix, {name: to_records([prior]) for name, prior in gfcl.priors(self.site, fix, reports).items()}

    def warm_up(self) -> None:
        """Compile or load the kernels now, instead of in the first fix."""
        self.fuse({})
