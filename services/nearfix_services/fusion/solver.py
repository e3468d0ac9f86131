"""From the reports of an epoch to its fix and priors, as they are stored."""

import itertools
import logging
import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic_core import to_json

from nearfix.drift.monitor import Precautions
from nearfix.estimation.measurement import MEASUREMENT, Measurements, Report
from nearfix.fusion.results import Fix, Verdict
from nearfix.fusion_centre import FusionCentre
from nearfix.messages.reports import StationPrior, StationReport
from nearfix.recordings.matching import is_numbered_by_time
from nearfix.site.model import Site
from nearfix.types import Algorithm
from nearfix_services.fusion.sites import in_words
from nearfix_services.fusion.stored import pack_measurements
from nearfix_services.fusion.tracks.clocks import StationClocks

log = logging.getLogger(__name__)

_NO_PHASES = "it has lost its antennas' phases: see its drift at /v1/stations"
_RETRIAL_EVERY = 3
"""Of the ok fixes. Each retrial costs a second fusion."""


class Received(NamedTuple):
    """A report at fusion."""

    report: StationReport
    is_version_1: bool
    site_differences: list[str]


class Solution(NamedTuple):
    fix: Fix
    body: str
    """The fix as JSON, without its stations' measurements."""
    measurements: bytes
    wall_hits: str | None
    priors: dict[str, StationPrior]
    time_s: float | None
    received_at: float
    """When a station accepted the last of its snapshots."""
    latency: float


class _Wary:
    """Fusion in a site that has drifted."""

    def __init__(self, site: Site, precautions: Precautions) -> None:
        self.precautions = precautions
        self._all_walls = FusionCentre(precautions.applied(site))
        self._centre = self._all_walls.without_walls(precautions.distrusted_walls)
        self._fixes = itertools.count()

    def solve(self, reports: Mapping[str, Report]) -> tuple[Fix, dict[str, Measurements]]:
        """Now and then the distrusted walls' echoes are counted too, so that one which is back is noticed."""
        fix, priors = self._centre.solve(reports)
        if self.precautions.distrusted_walls and fix.status == "ok" and next(self._fixes) % _RETRIAL_EVERY == 0:
            fix = replace(fix, wall_hits={**self._all_walls.fuse(reports).wall_hits, **fix.wall_hits})
        return fix, priors


class Solver:
    """A fix depends on which reports there are, never on the order in which they came or on earlier revisions.

    So does its time, unless the stations' clocks disagree with no majority. In a site that has drifted, a fix also
    depends on the precautions at the time.
    """

    def __init__(self, site: Site, algorithm: Algorithm) -> None:
        self._site, self._algorithm = site, algorithm
        self._fusions = {algorithm: FusionCentre(site, algorithm)}
        self._wary: _Wary | None = None
        self._ids = [station.id for station in site.stations]
        self._reachable = {station.id for station in site.stations if station.url}
        self._clocks = StationClocks()

    def warm_up(self) -> None:
        self._fusions[self._algorithm].warm_up()

    def take_precautions(self, precautions: Precautions) -> None:
        """For the default algorithm's fixes from now on. Any one thread may call this."""
        if precautions == Precautions():
            self._wary = None
        elif self._wary is None or precautions != self._wary.precautions:
            self._wary = _Wary(self._site, precautions)

    def solve(self, user: str, epoch: int, revision: int, received: Mapping[str, Received]) -> Solution:
        """`received` is by the ids of the site's stations."""
        reports = {name: entry.report for name, entry in received.items()}
        asked = {report.algorithm or self._algorithm for report in reports.values()}
        algorithm: Algorithm = "published" if asked == {"published"} else "default"
        fix, direct = self._fuse(algorithm, received, {"user": user, "epoch": epoch})
        wall_hits = to_json(fix.wall_hits).decode() if fix.wall_hits else None
        # After the first revision, a station with no prior is told so: it may hold one that no longer stands.
        # Where reports are matched by time, each station has its own number for the epoch.
        priors = {
            name: StationPrior(user, report.epoch, revision, direct.get(name, b""), report.digest)
            for name, report in reports.items()
            if name in self._reachable and (name in direct or revision > 1)
        }
        received_at = max([report.received_at for report in reports.values()], default=0.0)
        time_s = self._time_of(user, epoch, reports, received_at)
        latency = max(time.time() - received_at, 0.0) if received_at else 0.0
        fields = {"user": user, "epoch": epoch, "time_s": time_s, "revision": revision, **fix.to_dict()}
        body = to_json(fields | {"algorithm": algorithm, "latency_ms": round(1e3 * latency, 2)}).decode()
        measurements = pack_measurements([reports[name].records if name in reports else b"" for name in self._ids])
        return Solution(fix, body, measurements, wall_hits, priors, time_s, received_at, latency)

    def _time_of(self, user: str, epoch: int, reports: Mapping[str, StationReport], received_at: float) -> float | None:
        stamps = {name: report.time_s for name, report in reports.items() if report.time_s is not None}
        if self._site.match_within and stamps and all(is_numbered_by_time(r.epoch, r.time_s) for r in reports.values()):
            return min(stamps.values())  # they were matched because they agree
        if stamps:
            return self._clocks.time_of(user, epoch, stamps, received_at)
        return None if self._site.epoch_period is None else epoch * self._site.epoch_period

    def _fuse(
        self, algorithm: Algorithm, received: Mapping[str, Received], context: dict[str, object]
    ) -> tuple[Fix, dict[str, bytes]]:
        """Reports that break the mathematics give a fix with the status "none", and hold up no other."""
        unusable = {name: reason for name, entry in received.items() if (reason := _objection(entry))}
        wary = self._wary if algorithm == "default" else None
        if wary is not None:
            unusable = dict.fromkeys(wary.precautions.without_phases & received.keys(), _NO_PHASES) | unusable
        try:
            if algorithm not in self._fusions:
                self._fusions[algorithm] = FusionCentre(self._site, algorithm)
            usable = {name: self._report(name, entry) for name, entry in received.items() if name not in unusable}
            fix, priors = self._fusions[algorithm].solve(usable) if wary is None else wary.solve(usable)
            if not _is_finite(fix):
                raise ArithmeticError("The fix is not finite.")
        except Exception as error:
            log.exception("Could not fuse an epoch", extra=context)
            verdicts = (Verdict(name, "rejected" if name in received else "missing") for name in self._ids)
            fix, priors = Fix("none", None, None, tuple(verdicts), f"fusion failed: {type(error).__name__}"), {}
        if unusable:
            verdicts = (Verdict(v.id, "rejected", unusable[v.id]) if v.id in unusable else v for v in fix.stations)
            fix = replace(fix, stations=tuple(verdicts))
            strangers = [(name, entry.site_differences) for name, entry in received.items() if entry.site_differences]
            if strangers and fix.status != "ok":
                name, differences = min(strangers)
                fix = replace(fix, reason=f"{name} {in_words(differences)}")
        return fix, {name: records.tobytes() for name, records in priors.items()}

    def _report(self, station: str, entry: Received) -> Report:
        if not entry.is_version_1:
            return entry.report.to_report()
        measurements = np.frombuffer(entry.report.records, MEASUREMENT).copy()
        measurements["period"] = self._site.station(station).radio.periods
        return Report(measurements, entry.report.noise_variance)


def _is_finite(fix: Fix) -> bool:
    if fix.position is None or fix.covariance is None:
        return True
    return math.isfinite(sum(fix.position.tolist()) + sum(fix.covariance.ravel().tolist()))


def _objection(entry: Received) -> str | None:
    if entry.site_differences:
        return f"it {in_words(entry.site_differences)}"
    return f"it has no estimate: {entry.report.note}" if entry.report.failed else None
