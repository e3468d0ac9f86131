"""From measurements to candidates: each path, grating lobe or place, with its odds of coming from the user.

    ln odds = Σ weightᵢ · cueᵢ                         for a path, over the cues that its own report decides
    ln odds = ln(probability / (1 − Σ probabilities))   for a place, with the probabilities that its station gave

This replaces steps 1 to 3 of the paper's Algorithm 3, which keep only each station's most precise path. In a room that
path is often an echo, so here every path stays a candidate.
"""

import math

import numpy as np

from nearfix.estimation.measurement import PLACE, Measurements
from nearfix.fusion.kernels.cue_values import LEAST_AMPLITUDE_SHARE, incident_amplitude, score, set_path_cues
from nearfix.fusion.kernels.cues import CUE_COUNT
from nearfix.fusion.kernels.prediction import distance_to
from nearfix.fusion.kernels.records import (
    AT_PLACE,
    BOUNCE,
    CANDIDATE,
    DIRECT,
    HEIGHT,
    STRONG,
    Candidate,
    PackedSite,
    PackedStation,
    ReportSummary,
)
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, SPEED_OF_LIGHT, UP_COSINE
from nearfix.numerics.jit import inner, intp
from nearfix.numerics.layout import RecordArray
from nearfix.types import FloatArray, IntArray

PLACE_DEGREES_OF_FREEDOM = 30.0
"""Of a place's error. Its covariance comes from held-out points, so the error is close to Gaussian."""
COSINE_SPAN = 2.1
"""The span of a cosine, from −1 to 1, and a margin for its error. Aliases that are further apart cannot both exist."""
VISIBLE_SIGMAS, VISIBLE_MARGIN = 3.0, 0.2
"""A direction may lie outside the unit circle by so many standard deviations, but by no more than the margin."""
MOST_LOBES = 64
"""On each side of a line's path, and a quarter of it for a panel. So many already reach `proposals.MOST_SEEDS`."""
SHORT_RANGE_SIGMAS = 5.0
"""An inverse range that is this many standard deviations above some value is surely above it."""
CREDIBLE_RANGE_SIGMAS = 3.0
"""A path's inverse range may be this many standard deviations above the measured one."""
CUBIC = 0.075
"""A line's fit takes the wavefront's cubic term for a shift of CUBIC·aperture²·sin²θ·cos θ / r² in cos θ.

It is 3/40: the straight line that best fits x³/2 over an aperture D has the slope 3·D²/40.
"""
ABSURD = 1e12
"""A candidate whose odds, level or distance is not below this comes from a corrupt measurement, and is dropped."""


@inner
def _period(station: PackedStation, measurement: np.void, coordinate: int) -> float:
    """The step between a path's aliases: its own if it states one, but no finer than its station's."""
    stated = measurement["period"][coordinate]
    return float(stated if station.periods[coordinate] < stated < math.inf else station.periods[coordinate])


@inner
def _lobes(station: PackedStation, measurement: np.void, coordinate: int) -> tuple[int, float]:
    """How many grating lobes to try on each side of a path in one cosine, and their step."""
    period = _period(station, measurement, coordinate)
    if measurement["kind"] == PLACE or not measurement["observed"] >> coordinate & 1 or not period < COSINE_SPAN:
        return 0, 0.0
    most = MOST_LOBES // 4 if measurement["observed"] >> UP_COSINE & 1 else MOST_LOBES
    return min(int(COSINE_SPAN / period), most), period


@inner
def _copy_measurement(site: PackedSite, mask: int, measurement: np.void, candidate: Candidate) -> None:
    """Copy the mean and covariance with the delay in metres, and list the coordinates of `mask` that are of use."""
    candidate.count = 0
    for i in range(COORDINATES):
        unit = SPEED_OF_LIGHT if i == DELAY else 1.0
        candidate.value[i] = unit * measurement["mean"][i]
        for k in range(COORDINATES):
            other_unit = SPEED_OF_LIGHT if k == DELAY else 1.0
            candidate.covariance[i, k] = unit * other_unit * measurement["covariance"][i, k]
        variance_limit = math.inf
        if i == INVERSE_RANGE and candidate.role != AT_PLACE:
            # A small array's range is noise. It counts if it tells parts of the site apart, or is clearly short.
            variance_limit = max(site.vaguest_inverse_range, candidate.value[i] / SHORT_RANGE_SIGMAS) ** 2
        candidate.used[i] = mask >> i & 1 != 0 and 0 <= candidate.covariance[i, i] < variance_limit
        if candidate.used[i]:
            candidate.coordinates[candidate.count] = i
            candidate.count += 1


@inner
def _log_student_constant(candidate: Candidate) -> float:
    """ln of the normalising constant of the candidate's Student's t, for a scale matrix of determinant 1."""
    nu, n = candidate.degrees_of_freedom, candidate.count
    return math.lgamma((nu + n) / 2) - math.lgamma(nu / 2) - n / 2 * math.log(nu * math.pi)


@inner
def _move_to_lobe(site: PackedSite, station: PackedStation, candidate: Candidate, u: float, v: float) -> None:
    """Put a path at the lobe with the cosines (u, v). The lobes of a line share the wavefront's curvature sin²θ / r."""
    value, covariance = candidate.value, candidate.covariance
    if u != value[COSINE] and not candidate.used[UP_COSINE]:
        sine_squared = 1 - value[COSINE] ** 2
        q = value[INVERSE_RANGE]
        stretch = (sine_squared + 1e-6) / max(1 - u * u, 1e-6)  # of 1/r, which keeps the curvature
        cubic_change = u * min(q * stretch, 1 / station.aperture) - value[COSINE] * q  # of cos θ / r
        u += CUBIC * station.aperture**2 * sine_squared * q * cubic_change
        value[INVERSE_RANGE] *= stretch
        for i in range(COORDINATES):
            covariance[i, INVERSE_RANGE] *= stretch
            covariance[INVERSE_RANGE, i] *= stretch
    value[COSINE], value[UP_COSINE] = u, v
    value[INVERSE_RANGE] = max(value[INVERSE_RANGE], 1 / site.max_range)


@inner
def _complete_path(site: PackedSite, station: PackedStation, candidate: Candidate) -> None:
    """Set a path's density as clutter, and a first guess of its source.

    Clutter is uniform in the cosine (1/2) or on the disc of both cosines (1/π), and in the delay over the site's
    extent. In q = 1/r its density is s / (s + q)², where s is the inverse extent plus q's standard deviation.
    """
    u, q, v = candidate.value[COSINE], candidate.value[INVERSE_RANGE], candidate.value[UP_COSINE]
    frame = station.frame
    clutter = 1 / math.pi if candidate.used[UP_COSINE] else 0.5 if candidate.used[COSINE] else 1.0
    if candidate.used[DELAY]:
        clutter /= site.extent
    if candidate.used[INVERSE_RANGE]:
        scale = 1 / site.extent + math.sqrt(candidate.covariance[INVERSE_RANGE, INVERSE_RANGE])
        clutter *= scale / (scale + q) ** 2
        candidate.distance = 1 / q
    else:
        candidate.distance = max(distance_to(station, site.centre), site.extent / 4)
    candidate.log_scale = _log_student_constant(candidate) - math.log(clutter)
    if not candidate.used[UP_COSINE]:  # of the cone around the axis, take the ray that reaches the users' height
        sine = math.sqrt(max(1 - u * u, 1e-8))
        rise = (site.centre[HEIGHT] - station.position[HEIGHT]) / candidate.distance
        rise -= u * frame[0, HEIGHT] + candidate.side * sine * frame[1, HEIGHT]
        v = min(max(rise * frame[2, HEIGHT] / (frame[2, HEIGHT] ** 2 + 1e-6), -0.99 * sine), 0.99 * sine)
    ahead = candidate.side * math.sqrt(max(1 - u * u - v * v, 1e-8))
    for k in range(3):
        candidate.direction[k] = u * frame[0, k] + ahead * frame[1, k] + v * frame[2, k]
    if not candidate.used[COSINE]:  # a delay alone may come from any side, so guess the middle of the site
        candidate.side = 0.0
        for k in range(3):
            candidate.direction[k] = (site.centre[k] - station.position[k]) / candidate.distance


@inner
def _complete_place(site: PackedSite, station: PackedStation, report: Measurements, candidate: Candidate) -> None:
    """Set a place's odds, and its density as clutter: uniform over the site, whose area is about extent² / 2."""
    unassigned = 1.0  # the probability that the user is at none of the station's places
    for i in range(len(report)):
        unassigned -= report[i]["weight"]
    candidate.log_odds = math.log(max(report[candidate.index]["weight"], 1e-30) / max(unassigned, 1e-9))
    candidate.level = 0.0
    for i in range(CUE_COUNT):
        candidate.cues.vector[i] = 0.0
    candidate.degrees_of_freedom = PLACE_DEGREES_OF_FREEDOM
    candidate.log_scale = _log_student_constant(candidate) + 2 * math.log(site.extent) - math.log(2)
    if candidate.used[HEIGHT]:
        candidate.log_scale += math.log(site.upper[HEIGHT] - site.lower[HEIGHT])
    candidate.distance = distance_to(station, candidate.value)
    for k in range(3):
        candidate.direction[k] = (candidate.value[k] - station.position[k]) / candidate.distance


@inner
def _add_to_summary(site: PackedSite, amplitude: float, path: Candidate, summary: ReportSummary) -> None:
    """Note what a path of this incident amplitude says about the transmitter's level and distance."""
    summary.peak_level = math.log(summary.peak_amplitude / summary.noise_amplitude)
    if path.used[INVERSE_RANGE]:
        amplitude = max(amplitude, LEAST_AMPLITUDE_SHARE * summary.peak_amplitude)
        q = path.value[INVERSE_RANGE]
        sigma = math.sqrt(path.covariance[INVERSE_RANGE, INVERSE_RANGE])
        greatest_q = max(q + CREDIBLE_RANGE_SIGMAS * sigma, 1 / site.max_range)
        summary.least_tx_level = max(summary.least_tx_level, math.log(amplitude / summary.noise_amplitude / greatest_q))
        if amplitude >= STRONG * summary.peak_amplitude:
            summary.sure_inverse_range = max(summary.sure_inverse_range, q - SHORT_RANGE_SIGMAS * sigma)


@inner
def list_candidates(
    site: PackedSite,
    stations: RecordArray[PackedStation],
    measurements: Measurements,
    starts: IntArray,
    noise_variances: FloatArray,
    summaries: RecordArray[ReportSummary],
) -> RecordArray[Candidate]:
    """All candidates, station by station, with each station's bounces last. It also fills in the `summaries`.

    Station s reported measurements[starts[s]:starts[s + 1]]. The aliases of one measurement follow each other.
    """
    most = 0
    for s in range(len(stations)):
        for i in range(starts[s], starts[s + 1]):
            u_lobes = _lobes(stations[s], measurements[i], intp(COSINE))[0]
            v_lobes = _lobes(stations[s], measurements[i], intp(UP_COSINE))[0]
            most += (2 * u_lobes + 1) * (2 * v_lobes + 1) * (2 if stations[s].two_sided else 1)
    candidates = np.empty(2 * most, CANDIDATE)  # each may also be a bounce
    count = 0
    for s in range(len(stations)):
        station, summary = stations[s], summaries[s]
        report = measurements[starts[s] : starts[s + 1]]
        summary.start = count
        summary.peak_level = summary.least_tx_level = -math.inf
        summary.sure_inverse_range = 0.0
        summary.noise_amplitude = math.sqrt(noise_variances[s]) if noise_variances[s] > 0 else 1.0
        summary.peak_amplitude = 1e-300
        for index in range(len(report)):
            summary.peak_amplitude = max(summary.peak_amplitude, incident_amplitude(station, report[index]))
        # The noise variance is estimated from the same few samples, which alone makes a path's error Student's t.
        degrees_of_freedom = min(site.degrees_of_freedom, max(station.samples - 2 * len(report), 2.0))
        for index in range(len(report)):
            measurement = report[index]
            is_place = measurement["kind"] == PLACE
            mask = measurement["observed"] & ((1 << site.dimensions) - 1 if is_place else station.usable_mask)
            u_lobes, u_step = _lobes(station, measurement, intp(COSINE))
            v_lobes, v_step = _lobes(station, measurement, intp(UP_COSINE))
            sides = 2 if station.two_sided and not is_place else 1
            variance = measurement["covariance"][COSINE, COSINE] + measurement["covariance"][UP_COSINE, UP_COSINE]
            visible_radius = 1 + 1e-9 + min(VISIBLE_SIGMAS * math.sqrt(variance), VISIBLE_MARGIN)
            for alias in range((2 * u_lobes + 1) * (2 * v_lobes + 1) * sides):
                lobe = alias // sides
                u = measurement["mean"][COSINE] + (lobe % (2 * u_lobes + 1) - u_lobes) * u_step
                v = measurement["mean"][UP_COSINE] + (lobe // (2 * u_lobes + 1) - v_lobes) * v_step
                if not is_place and not math.sqrt(u * u + v * v) <= visible_radius:
                    continue
                candidate = candidates[count]
                candidate.station = s
                candidate.index = index
                candidate.as_direct = count
                candidate.role = AT_PLACE if is_place else DIRECT
                candidate.side = -1.0 if alias % sides or measurement["behind"] else 1.0
                candidate.delay_period = SPEED_OF_LIGHT * _period(station, measurement, intp(DELAY))
                candidate.log_image_ratio = 0.0
                candidate.factor_is_constant = False
                _copy_measurement(site, mask, measurement, candidate)
                if candidate.count == 0:
                    continue
                if is_place:
                    _complete_place(site, station, report, candidate)
                else:
                    candidate.degrees_of_freedom = degrees_of_freedom
                    candidate.level = math.log(abs(measurement["gain"]) / summary.noise_amplitude + 1e-300)
                    set_path_cues(station, report, summary, candidate)
                    candidate.log_odds = score(candidate.cues, site.weights)
                    _add_to_summary(site, incident_amplitude(station, measurement), candidate, summary)
                    _move_to_lobe(site, station, candidate, u, v)
                    _complete_path(site, station, candidate)
                size = abs(candidate.log_odds) + abs(candidate.log_scale) + abs(candidate.level) + candidate.distance
                if size < ABSURD:
                    count += 1
        if station.bounce_excess_m2 > 0:
            for direct in range(summary.start, count):
                if candidates[direct].role == DIRECT:
                    candidates[count] = candidates[direct]
                    bounce = candidates[count]
                    bounce.role = BOUNCE
                    set_path_cues(station, report, summary, bounce)
                    bounce.log_odds = score(bounce.cues, site.weights) + station.log_bounce_odds
                    count += 1
        summary.stop = count
    return candidates[:count]
