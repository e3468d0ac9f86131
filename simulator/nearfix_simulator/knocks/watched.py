"""Fusion and its watch for drift in one process, as the fusion service joins them."""

from collections.abc import Iterable, Mapping

from nearfix.drift.monitor import Findings, Precautions, SiteMonitor
from nearfix.drift.observations import Observation
from nearfix.estimation.measurement import Report
from nearfix.fusion.results import Fix
from nearfix.fusion_centre import FusionCentre
from nearfix.site.model import Site

FIXES_PER_ASSESSMENT = 4


def observed(site: Site, epoch: int, fix: Fix, reports: Mapping[str, Report]) -> Observation:
    """What the watch keeps of a fix that has a position."""
    assert fix.position is not None
    own = [(reports[verdict.id].measurements.tobytes(), verdict.path) for verdict in fix.stations]
    return Observation.of(site, ("ue", epoch), fix.position.tolist(), own, fix.wall_hits)


class Watched:
    def __init__(self, site: Site) -> None:
        self.findings, self.precautions, self.epoch = Findings(), Precautions(), 0
        self.site, self.monitor, self._centre = site, SiteMonitor(site), FusionCentre(site)

    def fuse(self, epochs: Iterable[Mapping[str, Report]]) -> list[Fix]:
        """The fixes of these epochs' reports, each made with the precautions of its time."""
        return [self._fuse(reports) for reports in epochs]

    def _fuse(self, reports: Mapping[str, Report]) -> Fix:
        fix = self._centre.fuse(reports)
        if fix.position is not None:
            self.monitor.add(observed(self.site, self.epoch, fix, reports))
        self.epoch += 1
        if self.epoch % FIXES_PER_ASSESSMENT == 0:
            self.findings, precautions = self.monitor.assess(self.findings)
            if precautions != self.precautions:
                self.precautions, self._centre = precautions, FusionCentre(precautions.applied(self.site))
        return fix
