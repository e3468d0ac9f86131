"""The loop in one process, with a monitor that is asked every few fixes."""

import math
from dataclasses import replace

import numpy as np

from nearfix import LinearArray
from nearfix.drift.monitor import Findings, Precautions, SiteMonitor
from nearfix.drift.observations import Observation
from nearfix.fusion_centre import FusionCentre
from nearfix.receiver import Receiver
from nearfix_simulator.sites import paper_site

SITE = replace(paper_site(), stations=tuple(replace(s, array=LinearArray(64, 0.003)) for s in paper_site().stations))


def knocked(site, name, degrees=0.0, metres=(0.0, 0.0, 0.0)):
    def changed(station):
        position = tuple(np.add(station.position, metres).tolist())
        return replace(station, rotation=station.rotation + math.radians(degrees), position=position)

    return replace(site, stations=tuple(changed(s) if s.id == name else s for s in site.stations))


def reports_from(site, samples):
    receivers = [Receiver(site, station.id) for station in site.stations]
    found = {r.station.id: r.estimate_packed(list(samples[:, s])) for s, r in enumerate(receivers)}
    return [{name: own[epoch][1] for name, own in found.items()} for epoch in range(len(samples))]


def is_inside(fix, truth):
    """Whether the 95% ellipse holds the true place."""
    error = fix.position[:2] - truth[:2]
    return error @ np.linalg.solve(fix.covariance[:2, :2], error) < 5.991


class Watched:
    def __init__(self, site):
        self.site, self.monitor, self.centre = site, SiteMonitor(site), FusionCentre(site)
        self.findings, self.precautions, self.epoch = Findings(), Precautions(), 0

    def fuse(self, epochs):
        fixes = []
        for reports in epochs:
            fixes.append(fix := self.centre.fuse(reports))
            if fix.position is not None:
                own = [(reports[verdict.id].measurements.tobytes(), verdict.path) for verdict in fix.stations]
                self.monitor.add(Observation.of(self.site, ("ue", self.epoch), fix.position, own, fix.wall_hits))
            self.epoch += 1
            if self.epoch % 4 == 0:
                self.findings, precautions = self.monitor.assess(self.findings)
                if precautions != self.precautions:
                    self.precautions, self.centre = precautions, FusionCentre(precautions.widened(self.site))
        return fixes
