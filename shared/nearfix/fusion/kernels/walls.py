"""How well the echoes that the stations hear fit a position's mirror images in the room's walls.

A line on one subcarrier may hear such an image even when its direct path is blocked. Nobody states the walls, so the
likelihood sums over three cases: the edges of the site's area are the walls; each wall stands a little beyond its edge,
or is absent; there are none. For one wall in one place, the likelihood ratio against clutter is

    Π over stations of (1 − HEARD + HEARD · Σ over paths of p(cosine, amplitude | image) / p(cosine, amplitude)).

A wall therefore counts only as far as the paths of this epoch bear it out.
"""

import math

from nearfix.fusion.kernels.prediction import LEAST_AHEAD, dot, pattern_loss
from nearfix.fusion.kernels.records import DIRECT, HEIGHT, WALL_PLACES, Problem, Record
from nearfix.model.coordinates import COSINE
from nearfix.numerics.jit import lean
from nearfix.types import IntArray

AT_EDGES, BEYOND_EDGES, NO_WALLS = 0.4, 0.5, 0.1
"""The prior probabilities of the three cases."""
ABSENT_AT_EDGE, ABSENT_BEYOND = 0.1, 0.3
"""In the first two cases, the chance that a given wall reflects nothing."""
WALL_STEP_M, STEPS_INSIDE = 0.06, 3
"""A wall is tried in WALL_PLACES places this far apart, from so many steps inside its edge outwards."""
HEARD = 0.5
"""The chance that a station reports the image in a wall that it faces."""
IMAGE_SIGMA_M = 0.04
"""By how much an image strays, because no wall is quite flat or square."""
LOSS, LOSS_SIGMA = 0.9, 0.6
"""Mean and standard deviation of the nepers that a path loses in a wall: 8 ± 5 dB."""
CLUTTER_NEPERS = 2.0
"""The span of a report's amplitudes."""
_STUDENT_3 = 2 / (math.pi * math.sqrt(3))  # the peak of Student's t with three degrees of freedom


@lean
def _hear_image(problem: Problem, s: int, member: int, sent: float, distance: float, ahead: float) -> None:
    """Multiply the wall's ratios by station s's factor, given the image's cosines for each place of the wall."""
    heard, work = problem.heard[s], problem.work[0]
    cosines, factors, ratios = work.image_cosines, work.wall_factors, work.wall_ratios
    low, high = min(cosines[0], cosines[WALL_PLACES - 1]), max(cosines[0], cosines[WALL_PLACES - 1])
    taken, paths = problem.candidates[member].twin if member >= 0 else -1, (heard.last - heard.first) / 2
    clutter = paths / 2 / CLUTTER_NEPERS  # paths for each unit of cosine and neper
    for i in range(WALL_PLACES):
        factors[i] = 1 - HEARD
    for c in range(heard.first, heard.last):
        path = problem.candidates[c]
        u, variance = path.value[COSINE], path.covariance[COSINE, COSINE] + (IMAGE_SIGMA_M / distance) ** 2
        if path.role != DIRECT or c == taken or not max(max(low - u, u - high), 0.0) ** 2 < 50 * variance:
            continue
        lost = sent - math.log(distance) - pattern_loss(problem.stations[s], ahead) - path.level
        of_amplitude = math.exp(-0.5 * ((lost - LOSS) / LOSS_SIGMA) ** 2) / (math.sqrt(2 * math.pi) * LOSS_SIGMA)
        peak, sharpness = HEARD * of_amplitude * _STUDENT_3 / math.sqrt(variance) / clutter, 1 / (3 * variance)
        for i in range(WALL_PLACES):
            fall = 1 + (cosines[i] - u) * (cosines[i] - u) * sharpness
            factors[i] += peak / (fall * fall)
    for i in range(WALL_PLACES):
        ratios[i] *= factors[i]


@lean
def _try_wall(problem: Problem, members: IntArray, point: Record, axis: int, outward: float) -> None:
    """Set `work.wall_ratios` for the wall across x (axis 0) or y (1), on the lower (outward −1) or upper (1) side."""
    setting, work = problem.setting, problem.work[0]
    edge = setting.upper[axis] if outward > 0 else setting.lower[axis]
    x, y = 2 * edge - point.x if axis == 0 else point.x, 2 * edge - point.y if axis == 1 else point.y
    cosines, ratios = work.image_cosines, work.wall_ratios
    for i in range(WALL_PLACES):
        ratios[i] = 1.0
    for s in range(len(members)):
        station = problem.stations[s]
        origin, frame = station.position, station.frame
        dx, dy, dz = x - origin[0], y - origin[1], setting.centre[HEIGHT] - origin[HEIGHT]
        squared = dx * dx + dy * dy + dz * dz
        distance = math.sqrt(squared)
        ahead = dot(frame[1], dx, dy, dz) / distance
        if station.hears_walls and problem.heard[s].last > problem.heard[s].first and ahead > LEAST_AHEAD:
            along, slope, normal = dot(frame[0], dx, dy, dz), outward * frame[0, axis], outward * (dy if axis else dx)
            for i in range(WALL_PLACES):
                shift = 2 * WALL_STEP_M * (i - STEPS_INSIDE)
                cosines[i] = (along + slope * shift) / math.sqrt(squared + shift * (2 * normal + shift))
            _hear_image(problem, s, members[s], point.sent, distance, ahead)


@lean
def wall_ratio(problem: Problem, members: IntArray, point: Record) -> float:
    """The likelihood ratio of the paths that are not members, as echoes of a user at a POINT against clutter."""
    ratios, at_edges, beyond = problem.work[0].wall_ratios, AT_EDGES, BEYOND_EDGES
    for wall in range(4):
        _try_wall(problem, members, point, wall // 2, 2.0 * (wall % 2) - 1)
        total = 0.0
        for i in range(WALL_PLACES):
            total += ratios[i]
        at_edges *= ABSENT_AT_EDGE + (1 - ABSENT_AT_EDGE) * ratios[STEPS_INSIDE]
        beyond *= ABSENT_BEYOND + (1 - ABSENT_BEYOND) * total / WALL_PLACES
    return at_edges + beyond + NO_WALLS
