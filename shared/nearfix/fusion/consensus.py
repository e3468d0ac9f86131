"""The default GFCL: weigh every position that the stations' measurements support, and say how sure the best is."""

import math
from collections.abc import Mapping

import numpy as np

from nearfix.fusion.environments import ENVIRONMENTS, Environment
from nearfix.fusion.kernels.decision import BEHIND, ECHO, decide
from nearfix.fusion.kernels.quadrature import MOST_POINTS
from nearfix.fusion.kernels.records import POINT, Records
from nearfix.fusion.packing import pack_setting, pack_stations, site_sizes
from nearfix.fusion.results import Fix, Hypothesis, Verdict, longest_semi_axis
from nearfix.measurement import MEASUREMENT, PLACE, Measurements, Report
from nearfix.site.model import Site
from nearfix.types import FloatArray, IntArray

OUTSIDE = 6.6
"""−ln P(inside) of a position three standard deviations beyond the site's edge."""
AGREES = 18.4
"""The squared Mahalanobis distance within which a measurement that was not used still points at the fix."""
LONE_DOUBT = 0.02
"""The greatest probability that an ok fix from one station's places may leave to others, and to none."""
CONFIRMED = 0.85
"""The least probability that an ok fix rests on two direct paths, or on a place."""
CONFIRMED_BY_LINES = 0.97
"""The same where some station is blocked, in a room with lines, which cannot tell a direct path from a floor's echo."""
NEARER = 0.3
"""No echo is shorter than the straight line. From this value of the cue `nearer` on, two stations are not enough."""
NEGLIGIBLE = 0.005
"""A rival less probable than this is not listed in the fix."""

CUT_SHORT = "the paths have too many grating lobes to try them all: check the antennas' spacing and the wavelength"
_NO_PRIORS = np.zeros(0, MEASUREMENT)


class Consensus:
    """Fusion by consensus among all stations' measurements, for one site."""

    def __init__(self, site: Site, environment: Environment | None = None) -> None:
        self._site, self._environment = site, environment or ENVIRONMENTS[site.environment]
        self._ids = [station.id for station in site.stations]
        self._setting, self._stations = pack_setting(site, self._environment), pack_stations(site, self._environment)
        self._has_lines = bool(self._stations["bounce_m2"].any())
        self._hears_walls = bool(self._stations["hears_walls"].any())
        self._anywhere = np.diag(site_sizes(site)[: site.dimensions] ** 2 / 12)

    def fuse(self, reports: Mapping[str, Report]) -> Fix:
        return self._fix(reports, *self._decide(reports, _NO_PRIORS)[1:])

    def solve(self, reports: Mapping[str, Report]) -> tuple[Fix, dict[str, Measurements]]:
        """The fix, and if it is ok, a prior for each used station that the others can tell anything."""
        priors = np.zeros(len(self._ids), MEASUREMENT)
        fix = self._fix(reports, *self._decide(reports, priors)[1:])
        made = priors["observed"].tolist() if fix.status == "ok" else ()
        return fix, {self._ids[s]: priors[s : s + 1] for s, mask in enumerate(made) if mask}

    def hypotheses(self, reports: Mapping[str, Report]) -> Records:
        """Every hypothesis behind the fix, as `kernels.records.HYPOTHESIS`."""
        return self._decide(reports, _NO_PRIORS)[0]

    def _decide(
        self, reports: Mapping[str, Report], priors: Measurements
    ) -> tuple[Records, Records, FloatArray, bool, IntArray, FloatArray]:
        parts, starts, noises = [], [0], []
        for station_id in self._ids:
            report = reports.get(station_id)
            parts.append(report.measurements.tobytes() if report else b"")  # far quicker than concatenating records
            starts.append(starts[-1] + len(parts[-1]) // MEASUREMENT.itemsize)
            noises.append(report.noise_variance if report else 0.0)
        records = np.frombuffer(b"".join(parts), MEASUREMENT)
        variances, points = np.array(noises, np.float64), np.empty(MOST_POINTS, POINT) if self._hears_walls else None
        return decide(self._setting, self._stations, records, np.array(starts), variances, priors, points)

    def _fix(
        self,
        reports: Mapping[str, Report],
        modes: Records,
        overall: FloatArray,
        complete: bool,
        used: IntArray,
        distances: FloatArray,
    ) -> Fix:
        found = zip(self._ids, used.tolist(), distances.tolist(), strict=True)
        verdicts = tuple([_verdict(name, reports.get(name), index, distance) for name, index, distance in found])
        if not len(modes):
            return Fix("none", None, None, verdicts, _why_none(reports) if complete else CUT_SHORT)
        size, rows = self._site.dimensions, modes.tolist()
        hypotheses = tuple(
            [
                Hypothesis(probability, position[:size], covariance[:size, :size])
                for rank, (probability, position, covariance, *_) in enumerate(rows)
                if rank == 0 or probability > NEGLIGIBLE
            ]
        )
        best, supporters = hypotheses[0], {v.id: reports[v.id] for v in verdicts if v.state == "used"}
        shadowed = self._has_lines and any(verdict.state == "rejected" for verdict in verdicts)
        needed = CONFIRMED_BY_LINES if shadowed else CONFIRMED
        if reason := (self._weakness(hypotheses, supporters, needed, *rows[0][3:]) if complete else CUT_SHORT):
            covariance = overall[:size, :size] + self._environment.unforeseen * (1 - rows[0][3]) * self._anywhere
            return Fix("degraded", best.position, covariance, verdicts, reason, hypotheses)
        return Fix("ok", best.position, best.covariance, verdicts, None, hypotheses)

    def _weakness(
        self,
        hypotheses: tuple[Hypothesis, ...],
        used: dict[str, Report],
        needed: float,
        confirmed: float,
        outside: float,
        nearer: float,
    ) -> str | None:
        """Why a fix is not ok, or None. The last three numbers are of its `kernels.records.MODE`."""
        (best, *rivals), site = hypotheses, self._site
        trusted = [report for report in used.values() if not report.warning]
        if len(trusted) < 2 and not (trusted and trusted[0].measurements["kind"][0] == PLACE):
            return _warnings(used) or ("only one station supports this position" if used else "every path is an echo")
        if outside > OUTSIDE:
            limits = "area or range of heights" if site.height_range else "area"
            return f"the position is outside the site's {limits}: it may be a mirror image"
        if (reach := longest_semi_axis(best.covariance)) > site.ok_ellipse:
            return f"the position is known only to {reach:.2f} m"
        if (doubt := 1 - best.probability) <= (self._environment.doubt if len(used) > 1 else LONE_DOUBT):
            if len(used) == 2 and nearer > NEARER and site.environment == "reflective":
                return "only two stations agree, and a path is shorter than the way there: it may be a mirror image"
            return None if confirmed > needed else "all but one of the paths may be echoes in the floor or ceiling"
        if rivals and rivals[0].probability > doubt / 3:
            place = ", ".join(f"{value:.1f}" for value in rivals[0].position)
            return f"the measurements also fit another position, near ({place}) m"
        if len(used) == 1:
            return "the snapshot fits no place well: the room or the radio may have changed since the survey"
        return "the paths may all be echoes: the position may be a mirror image"


def _warnings(reports: Mapping[str, Report]) -> str:
    return "; ".join(f"station {name}: {report.warning}" for name, report in reports.items() if report.warning)


def _why_none(reports: Mapping[str, Report]) -> str:
    if warnings := _warnings(reports):
        return warnings
    if any(len(report.measurements) for report in reports.values()):
        return "no path points at a place where a user can be"
    return "no station found a path" if reports else "no station reported"


def _verdict(station_id: str, report: Report | None, index: int, distance: float) -> Verdict:
    if report is None:
        return Verdict(station_id, "missing", "no report")
    if index >= 0:
        return Verdict(station_id, "used", report.warning, index, report)
    if not len(report.measurements):
        reason = report.warning or "no path above the noise"
    elif math.isnan(distance):
        reason = "its measurements fix no position"
    elif report.measurements["kind"][0] == PLACE:
        reason = report.warning or "none of its places is at the position"
    elif distance == ECHO:
        reason = "the direct path seems blocked: the station hears its echo in the floor or ceiling"
    elif distance == BEHIND:
        reason = "the position is behind this array"
    elif distance < AGREES:
        reason = "the path towards the position is too weak, too late or too vague to be the direct one"
    else:
        reason = "no path points at the position: the direct path is blocked, or the pose is wrong"
    return Verdict(station_id, "rejected", reason)
