"""All that is known of a site's drift, and what fusion must do about it until the site is mended."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from nearfix.drift.observations import Observation
from nearfix.drift.poses import Condition, PoseMonitor, terms_of
from nearfix.drift.walls import WallMonitor
from nearfix.messages.drift import Change
from nearfix.model.geometry import moved
from nearfix.site.model import Calibration, Site, Station

USELESS_PHASE_DEG = 40.0
"""With this RMS error of its phases an array has lost two fifths of its gain, and a side lobe may be its strongest."""


@dataclass(frozen=True)
class Findings:
    """What must outlast a restart. Each is by the id of a station or of a wall."""

    poses: Mapping[str, Change] = field(default_factory=dict)
    arrays: Mapping[str, Change] = field(default_factory=dict)
    walls: Mapping[str, Change] = field(default_factory=dict)
    hit_rates: Mapping[str, float] = field(default_factory=dict)
    """The usual ones of stated walls."""

    @property
    def without_phases(self) -> frozenset[str]:
        """The stations whose paths mean nothing."""
        return frozenset(name for name, each in self.arrays.items() if (each.phase_error_deg or 0) > USELESS_PHASE_DEG)


@dataclass(frozen=True)
class Precautions:
    """How fusion departs from the site file."""

    pose_changes: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    pose_sigmas: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """By station, what to add to its POSE_TERMS, and their further errors."""
    without_phases: frozenset[str] = frozenset()
    distrusted_walls: frozenset[str] = frozenset()

    def applied(self, site: Site) -> Site:
        """The site with those changes and errors in its stations' poses, for fusion alone."""

        def with_errors(station: Station) -> Station:
            if station.id in self.pose_changes:
                station = moved(station, np.array(self.pose_changes[station.id]))
            calibration = station.calibration or Calibration(np.ones(station.array.antennas, np.complex128))
            covariance = np.diag(np.square(self.pose_sigmas[station.id]))
            if (left := calibration.covariance) is not None:
                covariance[: len(left), : len(left)] += left
            return replace(station, calibration=replace(calibration, covariance=covariance))

        return replace(site, stations=tuple(with_errors(s) if s.id in self.pose_sigmas else s for s in site.stations))


class SiteMonitor:
    """Follows the fixes of one site."""

    def __init__(self, site: Site) -> None:
        self._poses, self._walls = PoseMonitor(site), WallMonitor(site)

    @property
    def has_suspects(self) -> bool:
        """Whether a station may have changed, and no alarm says so yet. It is then worth assessing more often."""
        return self._poses.has_suspects

    def add(self, observation: Observation) -> None:
        self._poses.add(observation)
        self._walls.add(observation)

    def remember(self, observations: Iterable[Observation]) -> None:
        """Take fixes from before a restart, the oldest first, since the poses last changed."""
        self._poses.remember(observations)

    def assess(self, earlier: Findings, left_out: Collection[str] = ()) -> tuple[Findings, Precautions]:
        """The stations that are `left_out` are neither judged nor believed. The findings on arrays are kept."""
        conditions = self._poses.assess(earlier.poses, earlier.without_phases | set(left_out))
        poses = {name: each.change for name, each in conditions.items() if each.change}
        walls, hit_rates = self._walls.assess(earlier.walls, earlier.hit_rates)
        sigmas = {name: _rounded_up(each) for name, each in conditions.items() if each.sigmas.any()}
        changes = {name: tuple(terms_of(change).tolist()) for name, change in poses.items()}
        findings = Findings(poses, earlier.arrays, walls, hit_rates)
        return findings, Precautions(changes, sigmas, earlier.without_phases, frozenset(walls))


def _rounded_up(condition: Condition) -> tuple[float, ...]:
    """Its sigmas as powers of √2, so that fusion need not be set up anew after every fix."""
    with np.errstate(divide="ignore"):
        return tuple((2 ** (np.ceil(2 * np.log2(condition.sigmas)) / 2)).tolist())
