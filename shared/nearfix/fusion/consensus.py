"""The default GFCL: weigh every position that the stations' measurements support, and say how sure the best is."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.measurement import MEASUREMENT, PATH, PLACE, Measurements, Report
from nearfix.fusion.environments import ENVIRONMENTS, EnvironmentModel
from nearfix.fusion.error_scale import (
    DEGREES_OF_FREEDOM,
    INFLATION,
    LOG_ODDS_OF_IDEAL,
    SEEN_MISFIT_NATS,
    ImperfectArrays,
    likely_squared_scale,
    log_evidence,
    scaled,
)
from nearfix.fusion.kernels.decision import AS_BOUNCE, BEHIND, NO_POSITION, USED, decide
from nearfix.fusion.kernels.quadrature import MOST_POINTS
from nearfix.fusion.kernels.records import QUADRATURE_POINT
from nearfix.fusion.mounts import WallMounts
from nearfix.fusion.packing import pack_site, pack_stations, site_sizes, uses_time_differences
from nearfix.fusion.results import Fix, Hypothesis, Verdict, longest_semi_axis
from nearfix.fusion.solvability import check_can_locate, is_unchecked
from nearfix.site.model import Site
from nearfix.types import FloatArray, IntArray

OUTSIDE = 6.6
"""−ln P(inside) of a position three standard deviations beyond the site's edge."""
AGREES = 18.4
"""The squared Mahalanobis distance within which a measurement that was not used still points at the fix. It is the
99.99% point of χ² with two degrees of freedom."""
NEGLIGIBLE = 0.005
"""A rival less probable than this is not listed in the fix."""
NAMED_RIVAL = 1 / 3
"""A reason names the best rival if that holds this share of the probability that the fix leaves."""

# The limits of an ok fix were chosen with ray-traced rooms in view.
ONE_STATION_RIVAL_LIMIT = 0.02
"""The greatest probability that an ok fix from one station's places may leave to others, and to none."""
CONFIRMED = 0.85
"""The least probability that an ok fix rests on two direct paths, or on a place."""
CONFIRMED_BY_LINES = 0.97
"""The same where some station is blocked, in a room with lines, which cannot tell a direct path from a floor's echo."""
SHORTER_PATHS = 0.3
"""No echo is shorter than the straight line. Above this value of the cue of that name, two stations are not enough."""

CUT_SHORT = "the paths have too many grating lobes to try them all: check the antennas' spacing and the wavelength"
_NO_PRIORS = np.zeros(0, MEASUREMENT)


class Epoch(NamedTuple):
    """All stations' reports, as the kernels take them."""

    records: Measurements
    starts: IntArray
    """Station s has records[starts[s]:starts[s + 1]]."""
    noise_variances: FloatArray


class Decision(NamedTuple):
    """All that the kernels found at one epoch. The records are those of `kernels.records`."""

    candidates: NDArray[np.void]
    hypotheses: NDArray[np.void]
    """Empty if there is no position, and then so are the modes."""
    members: IntArray
    """For each hypothesis and station, an index into the candidates, or −1."""
    modes: NDArray[np.void]
    """The fix's first."""
    overall_covariance: FloatArray
    """About the fix, allowing for its rivals, shape (3, 3)."""
    outcomes: NDArray[np.void]
    """One for each station."""
    complete: bool
    """False if there were too many seeds to try them all."""
    as_built: bool = False
    """Whether the arrays were taken to be imperfect."""
    other_candidates: NDArray[np.void] | None = None
    """Where the stations left that open, the candidates as they are in the opposite case, for `routes` to try."""


class Consensus:
    """Fusion by consensus among all stations' measurements, for one site."""

    def __init__(self, site: Site, environment: EnvironmentModel | None = None) -> None:
        check_can_locate(site)
        self._site = site
        self._environment = environment or ENVIRONMENTS[site.environment]
        self._ids = [station.id for station in site.stations]
        self._ideal_site = pack_site(site, self._environment)
        self._ideal_stations = pack_stations(site, self._environment)
        self._as_built_site = self._ideal_site.copy()
        self._as_built_site["degrees_of_freedom"] = DEGREES_OF_FREEDOM
        self._as_built_stations = self._ideal_stations.copy()
        is_small = np.array([station.radio.is_small for station in site.stations])
        self._as_built_stations["inflation"][~is_small] = INFLATION
        self._small_ids = {station.id for station in site.stations if station.radio.is_small}
        self._mounts = WallMounts(site)
        self._imperfect_arrays = ImperfectArrays(site)
        # A small station resolves few of its echoes, so their error changes slowly along a walk.
        self._has_lasting_bias = any(s.radio.is_small or s.full_pose_covariance.any() for s in site.stations)
        self._uses_bounces = bool(self._ideal_stations["bounce_excess_m2"][~is_small].any())
        self._uses_walls = bool(self._ideal_stations["uses_walls"].any())
        self._uses_time_differences = uses_time_differences(site)
        self._uniform_covariance = np.diag(site_sizes(site)[: site.dimensions] ** 2 / 12)

    def fuse(self, reports: Mapping[str, Report]) -> Fix:
        """The fix from one epoch's reports, by station id."""
        return self.fix(reports, self.decide(reports))

    def solve(self, reports: Mapping[str, Report]) -> tuple[Fix, dict[str, Measurements]]:
        """The fix, and if it is ok, a prior for each used station that the others can tell anything."""
        priors = np.zeros(len(self._ids), MEASUREMENT)
        fix = self.fix(reports, self.decide(reports, priors))
        if fix.status != "ok":
            return fix, {}
        return fix, {self._ids[s]: priors[s : s + 1] for s, mask in enumerate(priors["observed"].tolist()) if mask}

    def decide(self, reports: Mapping[str, Report], priors: Measurements = _NO_PRIORS) -> Decision:
        """Everything behind the fix. If `priors` has a zeroed record for each station, they are filled in too."""
        parts: list[bytes] = []
        starts = [0]
        noise_variances = []
        for station_id in self._ids:
            report = reports.get(station_id)
            parts.append(report.measurements.tobytes() if report else b"")  # far quicker than concatenating records
            starts.append(starts[-1] + len(parts[-1]) // MEASUREMENT.itemsize)
            noise_variances.append(report.noise_variance if report else 0.0)
        epoch = Epoch(np.frombuffer(b"".join(parts), MEASUREMENT), np.array(starts), np.array(noise_variances, float))
        saw_misfit = _saw_misfit(reports, self._small_ids)
        if 2 * sum(saw_misfit) >= len(saw_misfit) > 0:
            as_built = self._decide_as_built(epoch._replace(records=self._imperfect_arrays.widened(*epoch)), priors)
            if all(saw_misfit) or not self._site.walls:
                return as_built
            ideal = self._decide(self._ideal_stations, self._ideal_site, epoch, _NO_PRIORS)
            return as_built._replace(other_candidates=ideal.candidates)
        ideal = self._decide(self._ideal_stations, self._ideal_site, epoch, priors)
        if not (self._imperfect_arrays.may_be_hidden and len(epoch.records)):
            return ideal
        epoch = epoch._replace(records=self._imperfect_arrays.widened(*epoch))
        as_built = self._decide(self._as_built_stations, self._as_built_site, epoch, _NO_PRIORS)
        log_odds_of_ideal = LOG_ODDS_OF_IDEAL - SEEN_MISFIT_NATS * sum(saw_misfit)
        if log_evidence(as_built.hypotheses) < log_evidence(ideal.hypotheses) + log_odds_of_ideal:
            return ideal._replace(other_candidates=as_built.candidates)
        priors[:] = np.zeros_like(priors)
        return self._decide_as_built(epoch, priors)._replace(other_candidates=ideal.candidates)

    def _decide_as_built(self, epoch: Epoch, priors: Measurements) -> Decision:
        def at_scale(squared_scale: float, priors: Measurements = _NO_PRIORS) -> Decision:
            records = scaled(epoch.records, squared_scale)
            return self._decide(self._as_built_stations, self._as_built_site, epoch._replace(records=records), priors)

        return at_scale(likely_squared_scale(lambda squared: log_evidence(at_scale(squared).hypotheses)), priors)

    def _decide(
        self, stations: NDArray[np.void], site: NDArray[np.void], epoch: Epoch, priors: Measurements
    ) -> Decision:
        points = np.empty(MOST_POINTS, QUADRATURE_POINT) if self._uses_walls else None
        crossings = np.empty((2, 3)) if self._uses_time_differences else None
        epoch.records.flags.writeable = False  # as they come from bytes, or Numba would compile the kernel twice
        as_built = site is self._as_built_site
        found: tuple[Any, ...] = decide(site, stations, *epoch, priors, points, crossings)
        return Decision(*found)._replace(as_built=as_built)

    def fix(self, reports: Mapping[str, Report], decision: Decision) -> Fix:
        """The fix that a decision on these reports amounts to."""
        outcomes = list(zip(self._ids, decision.outcomes.tolist(), strict=True))
        verdicts = tuple([_verdict(name, reports.get(name), *outcome) for name, outcome in outcomes])
        modes = decision.modes.tolist()
        if not modes:
            return Fix("none", None, None, verdicts, _why_none(reports) if decision.complete else CUT_SHORT)
        size = self._site.dimensions
        hypotheses = tuple(
            [
                Hypothesis(probability, position[:size], covariance[:size, :size])
                for rank, (probability, position, covariance, *_) in enumerate(modes)
                if rank == 0 or probability > NEGLIGIBLE
            ]
        )
        best = hypotheses[0]
        *_, confirmed, outside_cost, shorter_paths = modes[0]
        reason: str | None = CUT_SHORT
        if decision.complete:
            behind = [name for name, (kind, *_) in outcomes if kind == BEHIND]
            reason = self._why_degraded(
                reports, verdicts, hypotheses, decision, behind, confirmed, outside_cost, shorter_paths
            )
        lasting_bias = decision.as_built or self._has_lasting_bias
        if reason is None:
            return Fix("ok", best.position, best.covariance, verdicts, None, hypotheses, lasting_bias)
        covariance = self._degraded_covariance(decision, confirmed)
        return Fix("degraded", best.position, covariance, verdicts, reason, hypotheses, lasting_bias)

    def _degraded_covariance(self, decision: Decision, confirmed: float) -> FloatArray:
        """It allows for the fix's rivals, and for a user who is at none of them."""
        size = self._site.dimensions
        anywhere = self._environment.unforeseen * (1 - confirmed) * self._uniform_covariance
        return np.asarray(decision.overall_covariance[:size, :size] + anywhere)

    def _why_degraded(
        self,
        reports: Mapping[str, Report],
        verdicts: tuple[Verdict, ...],
        hypotheses: tuple[Hypothesis, ...],
        decision: Decision,
        behind: list[str],
        confirmed: float,
        outside_cost: float,
        shorter_paths: float,
    ) -> str | None:
        """Why a fix is not ok, or None. It lies `behind` these stations, and the rest is from its `records.Mode`."""
        site = self._site
        best, *rivals = hypotheses
        used = {verdict.id: reports[verdict.id] for verdict in verdicts if verdict.state == "used"}
        sound = [report for report in used.values() if not report.warning]
        if len(sound) < 2 and not (sound and sound[0].measurements["kind"][0] == PLACE):
            return _warnings(used or reports) or (
                "only one station supports this position" if used else "every path is an echo"
            )
        if outside_cost > OUTSIDE:
            limits = "area or range of heights" if site.height_range else "area"
            return f"the position is outside the site's {limits}: it may be a mirror image"
        if behind and (mounted := self._mounts.wall_before(behind, used)):
            return f"the position is behind station {mounted}, which may be on a wall: it may be a mirror image"
        if self._small_ids and is_unchecked(site, used, reports):
            return "no measurement is left over to check this position, so a blocked path would go unnoticed"
        if longest_semi_axis(best.covariance) > site.ok_ellipse:
            semi_axis = longest_semi_axis(self._degraded_covariance(decision, confirmed))
            return f"the position is known only to {semi_axis:.2f} m"
        elsewhere = 1 - best.probability
        if elsewhere <= (self._environment.rival_limit if len(used) > 1 else ONE_STATION_RIVAL_LIMIT):
            if len(used) == 2 and shorter_paths > SHORTER_PATHS and site.environment == "reflective":
                return "only two stations agree, and a path is shorter than the way there: it may be a mirror image"
            shadowed = self._uses_bounces and any(verdict.state == "rejected" for verdict in verdicts)
            if confirmed > (CONFIRMED_BY_LINES if shadowed else CONFIRMED):
                return None
            return "all but one of the paths may be echoes in the floor or ceiling"
        if rivals and rivals[0].probability > NAMED_RIVAL * elsewhere:
            place = ", ".join(f"{value:.1f}" for value in rivals[0].position)
            return f"the measurements also fit another position, near ({place}) m"
        if len(used) == 1:
            return "the snapshot fits no place well: the room or the radio may have changed since the survey"
        return "the paths may all be echoes: the position may be a mirror image"


def _saw_misfit(reports: Mapping[str, Report], small_ids: set[str]) -> list[bool]:
    """For each station that reports paths, whether it found its array imperfect. Small ones cannot tell."""
    strongest = (
        report.measurements[0] for name, report in reports.items() if len(report.measurements) and name not in small_ids
    )
    return [bool(record["weight"] > 0) for record in strongest if record["kind"] == PATH]


def _warnings(reports: Mapping[str, Report]) -> str:
    return "; ".join(f"station {name}: {report.warning}" for name, report in reports.items() if report.warning)


def _why_none(reports: Mapping[str, Report]) -> str:
    if warnings := _warnings(reports):
        return warnings
    if any(len(report.measurements) for report in reports.values()):
        return "no path points at a place where a user can be"
    return "no station found a path" if reports else "no station reported"


def _verdict(station_id: str, report: Report | None, kind: int, index: int, squared_distance: float) -> Verdict:
    """A station's verdict, from its report and the fields of its `kernels.records.StationOutcome`."""
    if report is None:
        return Verdict(station_id, "missing", "no report")
    if kind == USED:
        return Verdict(station_id, "used", report.warning, index, report)
    if not len(report.measurements):
        reason = report.warning or "no path above the noise"
    elif kind == NO_POSITION:
        reason = "its measurements fix no position"
    elif report.measurements["kind"][0] == PLACE:
        reason = report.warning or "none of its places is at the position"
    elif kind == AS_BOUNCE:
        reason = "the direct path seems blocked: the station receives its echo in the floor or ceiling"
    elif kind == BEHIND:
        reason = "the position is behind this array"
    elif squared_distance < AGREES:
        reason = "the path towards the position is too weak, too late or too vague to be the direct one"
    else:
        reason = "no path points at the position: the direct path is blocked, or the pose is wrong"
    return Verdict(station_id, "rejected", reason)
