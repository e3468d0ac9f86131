"""From measurements to candidates: each path, grating lobe or place, with its odds of being the user."""

import math

import numpy as np

from nearfix.fusion.kernels.prediction import distance_to, pattern_loss, wrapped
from nearfix.fusion.kernels.records import AT_PLACE, BOUNCE, CANDIDATE, DIRECT, HEIGHT, STRONG, Record, Records
from nearfix.measurement import PLACE
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, SPEED_OF_LIGHT, UP_COSINE
from nearfix.numerics.jit import inner, intp, lean
from nearfix.types import FloatArray, IntArray

PLACE_TAIL = 30.0
"""Degrees of freedom of a place's error. Its covariance comes from held-out points, so it is close to Gaussian."""
MOST_LOBES = 64
"""On each side of a path. So many already cut the search short: see `proposals.MOST_SEEDS`."""
DETECTABLE = 3.0
"""A path is found from about this many standard deviations of its gain's noise."""
LEAD_CAP = 3.0
"""The most nepers that count for a path that stands alone."""
CUBIC = 0.075
"""A line's fit takes the wavefront's cubic term for a turn of CUBIC·aperture²·sin²θ·cos θ / r² in cos θ."""


@lean
def _period(station: Record, record: Record, coordinate: int) -> float:
    """The step between a path's aliases: its own if it states one, but no finer than its station's."""
    stated = record["period"][coordinate]
    return float(stated if station.periods[coordinate] < stated < math.inf else station.periods[coordinate])


@lean
def _lobes(station: Record, record: Record, coordinate: int) -> tuple[int, float]:
    """How many grating lobes to try on each side of a path in one cosine, and their step."""
    period = _period(station, record, coordinate)
    if record["kind"] == PLACE or not record["observed"] >> coordinate & 1 or not period < 2.1:
        return 0, 0.0
    return min(int(2.1 / period), MOST_LOBES // 4 if record["observed"] >> UP_COSINE & 1 else MOST_LOBES), period


@lean
def _delay_after(record: Record, other: Record, period: float) -> float:
    """Metres by which a path arrives after another, within half the delay's period."""
    return wrapped(SPEED_OF_LIGHT * (record["mean"][DELAY] - other["mean"][DELAY]), period)


@lean
def _choose_coordinates(setting: Record, mask: int, record: Record, candidate: Record) -> None:
    """Copy the measurement, and list the coordinates of `mask` that have a variance."""
    candidate.count = 0
    for i in range(COORDINATES):
        unit = SPEED_OF_LIGHT if i == DELAY else 1.0
        candidate.value[i] = unit * record["mean"][i]
        for k in range(COORDINATES):
            candidate.covariance[i, k] = unit * (SPEED_OF_LIGHT if k == DELAY else 1.0) * record["covariance"][i, k]
        limit = math.inf
        if i == INVERSE_RANGE and candidate.role != AT_PLACE:
            # A small array's range is noise. It counts if it tells parts of the site apart, or is clearly short.
            limit = max(2 / setting.extent, candidate.value[i] / 5) ** 2
        candidate.used[i] = mask >> i & 1 != 0 and 0 <= candidate.covariance[i, i] < limit
        if candidate.used[i]:
            candidate.coordinates[candidate.count] = i
            candidate.count += 1


@lean
def _log_student(tail: float, count: int) -> float:
    """ln of the constant of Student's t in `count` dimensions."""
    return math.lgamma((tail + count) / 2) - math.lgamma(tail / 2) - count / 2 * math.log(tail * math.pi)


@lean
def _move_to_lobe(setting: Record, station: Record, candidate: Record, u: float, v: float) -> None:
    """Put a path at the lobe (u, v). The lobes of a line share the wavefront's curvature, sin²θ / r."""
    value, covariance = candidate.value, candidate.covariance
    if u != value[COSINE] and not candidate.used[UP_COSINE]:
        sine_squared, q = 1 - value[COSINE] ** 2, value[INVERSE_RANGE]
        stretch = (sine_squared + 1e-6) / max(1 - u * u, 1e-6)
        bend = u * min(q * stretch, 1 / station.aperture) - value[COSINE] * q
        u += CUBIC * station.aperture**2 * sine_squared * q * bend
        value[INVERSE_RANGE] *= stretch
        for i in range(COORDINATES):
            covariance[i, INVERSE_RANGE] *= stretch
            covariance[INVERSE_RANGE, i] *= stretch
    value[COSINE], value[UP_COSINE], value[INVERSE_RANGE] = u, v, max(value[INVERSE_RANGE], 1 / setting.farthest)


@lean
def _aim_path(setting: Record, station: Record, candidate: Record) -> None:
    """Guess a path's source, and set its density as clutter: even over directions, and falling with 1/r."""
    u, q, v, frame = candidate.value[COSINE], candidate.value[INVERSE_RANGE], candidate.value[UP_COSINE], station.frame
    clutter, candidate.reach = 0.5, max(distance_to(station, setting.centre), setting.extent / 4)
    if candidate.used[INVERSE_RANGE]:
        scale = 1 / setting.extent + math.sqrt(candidate.covariance[INVERSE_RANGE, INVERSE_RANGE])
        clutter, candidate.reach = clutter * scale / (scale + q) ** 2, 1 / q
    if candidate.used[DELAY]:
        clutter /= setting.extent
    room = math.sqrt(max(1 - u * u, 1e-8))
    if candidate.used[UP_COSINE]:
        clutter *= 2 / math.pi
    else:  # of the cone around the axis, take the ray that reaches the users' height
        rise = (setting.centre[HEIGHT] - station.position[HEIGHT]) / candidate.reach
        rise -= u * frame[0, HEIGHT] + candidate.side * room * frame[1, HEIGHT]
        v = min(max(rise * frame[2, HEIGHT] / (frame[2, HEIGHT] ** 2 + 1e-6), -0.99 * room), 0.99 * room)
    ahead = candidate.side * math.sqrt(max(1 - u * u - v * v, 1e-8))
    for k in range(3):
        candidate.direction[k] = u * frame[0, k] + ahead * frame[1, k] + v * frame[2, k]
    candidate.log_scale = _log_student(candidate.tail, candidate.count) - math.log(clutter)


@lean
def _aim_place(setting: Record, station: Record, candidate: Record) -> None:
    """Point at a place. One that fits nowhere is anywhere in the site."""
    candidate.reach, candidate.tail = distance_to(station, candidate.value), PLACE_TAIL
    for k in range(3):
        candidate.direction[k] = (candidate.value[k] - station.position[k]) / candidate.reach
    candidate.log_scale = _log_student(PLACE_TAIL, candidate.count) + 2 * math.log(setting.extent) - math.log(2)
    if candidate.used[HEIGHT]:
        candidate.log_scale += math.log(setting.upper[HEIGHT] - setting.lower[HEIGHT])


@lean
def _arriving(station: Record, record: Record) -> float:
    """A path's amplitude before the antennas' pattern."""
    ahead = math.sqrt(max(1 - record["mean"][COSINE] ** 2 - record["mean"][UP_COSINE] ** 2, 0.0))
    return float(abs(record["gain"]) * math.exp(pattern_loss(station, ahead)))


@lean
def _lead(station: Record, report: Records, record: Record, noise: float) -> float:
    """Nepers by which a path exceeds all from other directions, and the faintest that the station could have found."""
    runner_up = DETECTABLE * noise / math.sqrt(station.samples)
    for other in report:
        across, up = (
            other["mean"][COSINE] - record["mean"][COSINE],
            other["mean"][UP_COSINE] - record["mean"][UP_COSINE],
        )
        if across * across + up * up > station.beam * station.beam:
            runner_up = max(runner_up, abs(other["gain"]))
    return min(math.log(max(abs(record["gain"]) / runner_up, 1.0)), LEAD_CAP)


@lean
def _rate(setting: Record, station: Record, report: Records, noise: float, heard: Record, candidate: Record) -> None:
    """A candidate's odds from its station's report alone, and what the cues need to know of it."""
    record, weights = report[candidate.index], setting.weights
    strongest, leftover = 1e-300, 1.0
    for other in report:
        strongest, leftover = max(strongest, _arriving(station, other)), leftover - other["weight"]
    candidate.lead = candidate.weakness = candidate.lateness = candidate.log_images = candidate.level = 0.0
    if candidate.role == AT_PLACE:
        candidate.log_odds = math.log(max(record["weight"], 1e-30) / max(leftover, 1e-9))
        return
    amplitude = max(_arriving(station, record), 1e-6 * strongest)
    candidate.weakness, weight = math.log(strongest / amplitude), weights.weakness
    if station.delay_resolution < math.inf:
        late = 0.0
        for other in report:
            if _arriving(station, other) >= STRONG * strongest:
                late = max(late, _delay_after(record, other, candidate.delay_period))
        candidate.lateness, weight = math.log(1 + late / station.delay_resolution), weights.timed_weakness
    else:
        candidate.lead = _lead(station, report, record, noise)
    candidate.log_odds = weights.direct + weight * candidate.weakness + weights.lateness * candidate.lateness
    candidate.log_odds += weights.lead * candidate.lead
    # The noise level comes from the same few samples, which alone makes the error Student's t.
    candidate.tail = min(setting.tail, max(station.samples - 2 * len(report), 2.0))
    candidate.level, heard.level = math.log(abs(record["gain"]) / noise + 1e-300), math.log(strongest / noise)
    if candidate.used[INVERSE_RANGE]:
        q, sigma = candidate.value[INVERSE_RANGE], math.sqrt(candidate.covariance[INVERSE_RANGE, INVERSE_RANGE])
        heard.sent = max(heard.sent, math.log(amplitude / noise / max(q + 3 * sigma, 1 / setting.farthest)))
        if amplitude >= STRONG * strongest:
            heard.nearest = max(heard.nearest, q - 5 * sigma)


@inner
def list_candidates(
    setting: Record, stations: Records, records: Records, starts: IntArray, noises: FloatArray, heard: Records
) -> Records:
    """Every station's candidates. Station s has the records from starts[s] on, and the noise variance noises[s]."""
    most = 0
    for s in range(len(stations)):
        for i in range(starts[s], starts[s + 1]):
            across, up = (
                _lobes(stations[s], records[i], intp(COSINE))[0],
                _lobes(stations[s], records[i], intp(UP_COSINE))[0],
            )
            most += (2 * across + 1) * (2 * up + 1) * (1 + stations[s].two_sided)
    candidates, count = np.empty(2 * most, CANDIDATE), 0
    for s in range(len(stations)):
        station, report, summary = stations[s], records[starts[s] : starts[s + 1]], heard[s]
        summary.first, summary.level, summary.sent, summary.nearest = count, -math.inf, -math.inf, 0.0
        noise = math.sqrt(noises[s]) if noises[s] > 0 else 1.0
        for index in range(len(report)):
            record = report[index]
            is_place = record["kind"] == PLACE
            mask = record["observed"] & ((1 << setting.dimensions) - 1 if is_place else station.usable)
            (across, step), (up, up_step) = (
                _lobes(station, record, intp(COSINE)),
                _lobes(station, record, intp(UP_COSINE)),
            )
            sides = 2 if station.two_sided and not is_place else 1
            variance = record["covariance"][COSINE, COSINE] + record["covariance"][UP_COSINE, UP_COSINE]
            for alias in range((2 * across + 1) * (2 * up + 1) * sides):
                u = record["mean"][COSINE] + (alias // sides % (2 * across + 1) - across) * step
                v = record["mean"][UP_COSINE] + (alias // sides // (2 * across + 1) - up) * up_step
                if not is_place and not math.sqrt(u * u + v * v) <= 1 + 1e-9 + min(3 * math.sqrt(variance), 0.2):
                    continue
                candidate = candidates[count]
                candidate.station, candidate.index, candidate.twin = s, index, count
                candidate.role = AT_PLACE if is_place else DIRECT
                candidate.side = -1.0 if alias % sides or record["behind"] else 1.0
                candidate.delay_period = SPEED_OF_LIGHT * _period(station, record, intp(DELAY))
                _choose_coordinates(setting, mask, record, candidate)
                if candidate.count == 0:
                    continue
                _rate(setting, station, report, noise, summary, candidate)
                if is_place:
                    _aim_place(setting, station, candidate)
                else:
                    _move_to_lobe(setting, station, candidate, u, v)
                    _aim_path(setting, station, candidate)
                count += (
                    abs(candidate.log_odds) + abs(candidate.log_scale) + abs(candidate.level) + candidate.reach < 1e12
                )
        for twin in range(summary.first, count if station.bounce_m2 else 0):
            if candidates[twin].role == DIRECT:
                candidates[count] = candidates[twin]
                echo, weights, count = candidates[count], setting.weights, count + 1
                echo.role, echo.log_odds = BOUNCE, weights.bounces + weights.bounce_weakness * echo.weakness
                echo.log_odds += weights.lateness * echo.lateness
        summary.last = count
    return candidates[:count]
