"""How well the reported echoes fit a position's mirror images in the room's walls. This goes beyond the paper.

A line on one subcarrier may receive such an image even when its direct path is blocked. For one wall at one offset,
the likelihood ratio against clutter is, with P_D the chance that a station detects the image,

    Π over stations of (1 − P_D + P_D · Σ over paths of p(cosine, level | image) / density of clutter).

Nobody states the walls, so the ratio is averaged over three cases: the edges of the site's area are the walls; each
wall stands a little beyond its edge; there are none. In the first two, each of the four walls may also be absent. A
wall therefore counts only as far as the paths of this epoch bear it out.
"""

import math

from nearfix.fusion.kernels.prediction import LEAST_AHEAD, dot, pattern_loss
from nearfix.fusion.kernels.records import DIRECT, HEIGHT, WALL_OFFSETS, FusionProblem, QuadraturePoint
from nearfix.model.coordinates import COSINE
from nearfix.numerics.jit import inner
from nearfix.types import IntArray

# These are round numbers, chosen with ray-traced rooms in view.
AT_EDGES, BEYOND_EDGES, NO_WALLS = 0.4, 0.5, 0.1
"""The prior probabilities of the three cases."""
ABSENT_AT_EDGE, ABSENT_BEYOND = 0.1, 0.3
"""In the first two cases, the chance that a given wall reflects nothing."""
WALL_STEP_M, STEPS_INSIDE = 0.06, 3
"""A wall is tried at WALL_OFFSETS offsets this far apart, from so many steps inside its edge outwards."""
DETECTION_PROBABILITY = 0.5
"""P_D, the chance that a station reports the image in a wall that it faces."""
IMAGE_SIGMA_M = 0.04
"""The standard deviation of an image's position, because no wall is quite flat or square."""
WALL_LOSS, WALL_LOSS_SIGMA = 0.9, 0.6
"""The mean and standard deviation of the nepers that a path loses in a wall: 8 ± 5 dB."""
CLUTTER_NEPERS = 2.0
"""The span of a report's levels."""
COSINE_GATE = 50.0
"""A path whose cosine is further from every image's, in squared standard deviations, is skipped."""
_STUDENT_3_PEAK = 2 / (math.pi * math.sqrt(3))  # of Student's t with three degrees of freedom


@inner
def _multiply_by_station(problem: FusionProblem, s: int, member: int, lossless_level: float, distance: float) -> None:
    """Multiply `work.wall_ratios` by station s's factor, given `work.image_cosines`.

    The image is `distance` metres away, and would arrive with `lossless_level` from a perfect mirror. A path's cosine
    follows Student's t with three degrees of freedom, and its level a Gaussian. The station's `member` is left out.
    """
    report, work = problem.reports[s], problem.work[0]
    cosines, station_ratios = work.image_cosines, work.station_ratios
    lowest = min(cosines[0], cosines[WALL_OFFSETS - 1])
    highest = max(cosines[0], cosines[WALL_OFFSETS - 1])
    explained = problem.candidates[member].as_direct if member >= 0 else -1
    paths = (report.stop - report.start) / 2  # each is a candidate twice: as direct, and as a bounce
    clutter = paths / 2 / CLUTTER_NEPERS  # paths for each unit of cosine and neper
    for i in range(WALL_OFFSETS):
        station_ratios[i] = 1 - DETECTION_PROBABILITY
    for c in range(report.start, report.stop):
        path = problem.candidates[c]
        u = path.value[COSINE]
        variance = path.covariance[COSINE, COSINE] + (IMAGE_SIGMA_M / distance) ** 2
        gap = max(max(lowest - u, u - highest), 0.0)
        if path.role != DIRECT or c == explained or not gap**2 < COSINE_GATE * variance:
            continue
        loss_sigmas = (lossless_level - path.level - WALL_LOSS) / WALL_LOSS_SIGMA
        level_density = math.exp(-0.5 * loss_sigmas**2) / (math.sqrt(2 * math.pi) * WALL_LOSS_SIGMA)
        peak = DETECTION_PROBABILITY * level_density * _STUDENT_3_PEAK / math.sqrt(variance) / clutter
        precision = 1 / (3 * variance)
        for i in range(WALL_OFFSETS):
            base = 1 + (cosines[i] - u) * (cosines[i] - u) * precision
            station_ratios[i] += peak / (base * base)
    for i in range(WALL_OFFSETS):
        work.wall_ratios[i] *= station_ratios[i]


@inner
def _set_wall_ratios(
    problem: FusionProblem, members: IntArray, point: QuadraturePoint, axis: int, outward: float
) -> None:
    """Set `work.wall_ratios` for the wall across x (axis 0) or y (1), on the lower (outward −1) or upper (1) side."""
    site, work = problem.site, problem.work[0]
    edge = site.upper[axis] if outward > 0 else site.lower[axis]
    image_x = 2 * edge - point.x if axis == 0 else point.x
    image_y = 2 * edge - point.y if axis == 1 else point.y
    for i in range(WALL_OFFSETS):
        work.wall_ratios[i] = 1.0
    for s in range(len(members)):
        station, report = problem.stations[s], problem.reports[s]
        origin, frame = station.position, station.frame
        dx, dy, dz = image_x - origin[0], image_y - origin[1], site.centre[HEIGHT] - origin[HEIGHT]
        squared = dx * dx + dy * dy + dz * dz
        distance = math.sqrt(squared)
        ahead = dot(frame[1], dx, dy, dz) / distance
        if station.uses_walls and report.stop > report.start and ahead > LEAST_AHEAD:
            ray_along_axis = dot(frame[0], dx, dy, dz)
            normal_along_axis = outward * frame[0, axis]
            ray_along_normal = outward * (dx if axis == 0 else dy)
            for i in range(WALL_OFFSETS):
                shift = 2 * WALL_STEP_M * (i - STEPS_INSIDE)  # an image moves twice as far as its wall
                length = math.sqrt(squared + shift * (2 * ray_along_normal + shift))
                work.image_cosines[i] = (ray_along_axis + normal_along_axis * shift) / length
            lossless_level = point.log_tx_amplitude - math.log(distance) - pattern_loss(station, ahead)
            _multiply_by_station(problem, s, members[s], lossless_level, distance)


@inner
def wall_ratio(problem: FusionProblem, members: IntArray, point: QuadraturePoint) -> float:
    """The likelihood of the paths that are not members as echoes of a user at this point, over that as clutter."""
    ratios = problem.work[0].wall_ratios
    at_edges, beyond_edges = AT_EDGES, BEYOND_EDGES
    for wall in range(4):
        _set_wall_ratios(problem, members, point, wall // 2, 1.0 if wall % 2 else -1.0)
        total = 0.0
        for i in range(WALL_OFFSETS):
            total += ratios[i]
        at_edges *= ABSENT_AT_EDGE + (1 - ABSENT_AT_EDGE) * ratios[STEPS_INSIDE]
        beyond_edges *= ABSENT_BEYOND + (1 - ABSENT_BEYOND) * total / WALL_OFFSETS
    return at_edges + beyond_edges + NO_WALLS
