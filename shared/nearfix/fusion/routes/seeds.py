"""Where to start looking: the points at which two strong arrivals meet when they are followed back along routes.

Followed back from a route's virtual station, an arrival gives a *leg*: a stretch of the site with a point for each
length of the path. At a panel that is a straight ray. A line measures only a cone, and then it is the cone's cut with
the users' height. Two legs that pass near each other give a seed, and the other legs vote for it.
"""

import math

import numpy as np

from nearfix.fusion.kernels.prediction import wrapped
from nearfix.fusion.kernels.records import HEIGHT, PackedSite
from nearfix.fusion.routes.fitting import fit, misfit
from nearfix.fusion.routes.pairing import ECHO_VARIANCE, GATE, set_pair
from nearfix.fusion.routes.records import (
    ESTIMATE,
    LEG,
    PAIR,
    Arrival,
    Estimate,
    Leg,
    PackedWall,
    Prediction,
    Route,
    RouteProblem,
)
from nearfix.fusion.routes.tracing import (
    Point,
    as_point,
    dot,
    height_over,
    minus,
    plus,
    predict,
    row,
    set_errors,
    trace,
)
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.jit import inlined, inner, intp
from nearfix.numerics.layout import RecordArray

VOTERS_PER_ANCHOR = 3
"""The *anchors* are the likeliest legs, which are crossed with each other. So many times as many legs vote."""
SEED_STEPS = 2
"""Of Gauss-Newton, from the point at which two legs meet."""
SLACK_M = 0.3
"""Added to a leg's width, for the errors of walls and poses."""
WIDTHS = 3.0
"""A leg reaches this many standard deviations from its middle line."""


@inner
def _direction(site: PackedSite, arrival: Arrival, route: Route, length: float) -> Point:
    """The unit vector from the virtual station to the source of an arrival that has come this far."""
    frame = route.frame
    u, v = arrival.value[COSINE], arrival.value[UP_COSINE]
    if not arrival.used[UP_COSINE]:
        # Turn about the axis until the ray ends at the users' height: ahead·a + up·b = rise, with a² + b² = 1 − u².
        rise = (site.centre[HEIGHT] - route.position[HEIGHT]) / length - u * frame[0, HEIGHT]
        ahead, up = arrival.side * frame[1, HEIGHT], frame[2, HEIGHT]
        slope = ahead * ahead + up * up + 1e-9
        level = math.sqrt(max((1 - u * u) * slope - rise * rise, 0.0))
        v = (rise * up - math.copysign(level, up) * ahead) / slope
    forward = arrival.side * math.sqrt(max(1 - u * u - v * v, 0.0))
    return plus(plus(plus((0.0, 0.0, 0.0), u, row(frame, 0)), forward, row(frame, 1)), v, row(frame, 2))


@inlined
def _set_leg(
    site: PackedSite, walls: RecordArray[PackedWall], arrival: Arrival, route: Route, scratch: Prediction, leg: Leg
) -> float:
    """Set a leg's ends and width. Returns the route's weight at its middle, or 0 if no user on it can send that way."""
    origin = as_point(route.position)
    to_centre = minus(as_point(site.centre), origin)
    typical = math.sqrt(dot(to_centre, to_centre)) + site.extent / 4
    direction = _direction(site, arrival, route, typical)
    near, far = 0.1, site.max_range + typical
    if route.bounces:
        wall = walls[route.walls[0]]
        near = -height_over(wall, origin) / dot(row(wall.frame, 2), direction)
        if not near > 0:
            return 0.0
    u, v = arrival.value[COSINE], arrival.value[UP_COSINE]
    variance = max(arrival.variance[COSINE], arrival.variance[UP_COSINE] * arrival.used[UP_COSINE])
    angle = math.sqrt(ECHO_VARIANCE * variance / max(1 - u * u - v * v, 0.1))
    margin = SLACK_M + WIDTHS * angle * typical
    for k in range(3 if arrival.used[UP_COSINE] else 2):
        low = (site.lower[k] - margin - origin[k]) / direction[k]
        high = (site.upper[k] + margin - origin[k]) / direction[k]
        near = max(near, min(low, high))
        far = min(far, max(low, high))
    if arrival.used[INVERSE_RANGE]:
        doubt = WIDTHS * math.sqrt(ECHO_VARIANCE * arrival.variance[INVERSE_RANGE])
        near = max(near, 1 / (arrival.value[INVERSE_RANGE] + doubt) - SLACK_M)
        far = min(far, 1 / max(arrival.value[INVERSE_RANGE] - doubt, 1e-9) + SLACK_M)
    if not near < far:
        return 0.0
    start = plus(origin, near, _direction(site, arrival, route, near))
    span = minus(plus(origin, far, _direction(site, arrival, route, far)), start)
    middle = plus(start, 0.5, span)
    presence = trace(walls, route, middle, scratch)
    if presence == 0:
        return 0.0
    for k in range(3):
        leg.start[k] = start[k]
        leg.span[k] = span[k]
    leg.width = angle * far + SLACK_M / WIDTHS
    return presence * route.strength / ((near + far) / 2)


@inner
def _list_legs(problem: RouteProblem) -> RecordArray[Leg]:
    """The legs of all arrivals that have a direction, arrival by arrival."""
    legs = np.empty(len(problem.arrivals) * len(problem.predictions), LEG)
    count = 0
    for a in range(len(problem.arrivals)):
        arrival = problem.arrivals[a]
        for r in range(problem.route_starts[arrival.station], problem.route_starts[arrival.station + 1]):
            if arrival.used[COSINE]:
                leg, route = legs[count], problem.routes[r]
                weight = _set_leg(problem.site, problem.walls, arrival, route, problem.predictions[0], leg)
                if weight > 0:
                    leg.arrival = a
                    leg.route = r
                    # A station's weights sum to about 8 / extent: its direct route's, and as much again three times.
                    as_echo = arrival.log_echo_odds + math.log(weight * problem.site.extent / 8)
                    leg.log_odds = as_echo if route.bounces else min(arrival.log_direct_odds, 1.0)
                    count += 1
    return legs[:count]


@inner
def _likeliest(legs: RecordArray[Leg], most: int) -> RecordArray[Leg]:
    """Up to `most` of the legs, in their order."""
    chosen = np.empty(min(most, len(legs)), LEG)
    low, high = -30.0, 30.0
    for _ in range(12):  # bisect for the least log odds that so many legs exceed
        count = 0
        for leg in legs:
            count += leg.log_odds > (low + high) / 2
        if count > most:
            low = (low + high) / 2
        else:
            high = (low + high) / 2
    count = 0
    for k in range(len(legs)):
        if legs[k].log_odds > high:
            chosen[count] = legs[k]
            count += 1
    return chosen[:count]


@inner
def _meet(first: Leg, second: Leg, seed: Estimate) -> bool:
    """Put the seed between the nearest points of two legs, and say whether those are near enough."""
    a, b = as_point(first.span), as_point(second.span)
    gap = minus(as_point(first.start), as_point(second.start))
    aa, ab, bb = dot(a, a), dot(a, b), dot(b, b)
    s = min(max((ab * dot(b, gap) - bb * dot(a, gap)) / (aa * bb - ab * ab + 1e-9 * aa * bb), 0.0), 1.0)
    t = min(max((ab * s + dot(b, gap)) / bb, 0.0), 1.0)
    s = min(max((ab * t - dot(a, gap)) / aa, 0.0), 1.0)
    gap = plus(plus(gap, s, a), -t, b)
    for k in range(3):
        seed.position[k] = first.start[k] + s * a[k] - gap[k] / 2
    return bool(dot(gap, gap) < WIDTHS**2 * (first.width**2 + second.width**2))


@inner
def _votes(problem: RouteProblem, voters: RecordArray[Leg], seed: Estimate, skipped: tuple[int, int]) -> float:
    """Σ over the arrivals but the `skipped` of the best leg's log ratio at the seed, where that is positive."""
    user = as_point(seed.position)
    doubt = seed.covariance[0, 0] + seed.covariance[1, 1] + seed.covariance[2, 2] + (SLACK_M / WIDTHS) ** 2
    votes = counted = 0.0
    last_arrival = -1
    for leg in voters:
        arrival, route = problem.arrivals[leg.arrival], problem.routes[leg.route]
        ray = minus(user, as_point(route.position))
        squared_length = dot(ray, ray)
        length = math.sqrt(squared_length)
        variance = ECHO_VARIANCE * arrival.variance[COSINE] + doubt / squared_length
        squared_distance = (arrival.value[COSINE] - dot(row(route.frame, 0), ray) / length) ** 2 / variance
        if squared_distance > GATE / 2 or leg.arrival in skipped:
            continue
        ratio = 2 / math.sqrt(2 * math.pi * variance)  # a Gaussian's peak over the density of clutter
        if arrival.used[UP_COSINE]:
            variance = ECHO_VARIANCE * arrival.variance[UP_COSINE] + doubt / squared_length
            squared_distance += (arrival.value[UP_COSINE] - dot(row(route.frame, 2), ray) / length) ** 2 / variance
            ratio *= math.sqrt(math.pi / 8 / variance)
        clock = problem.clocks[arrival.clock]
        if clock.information > 0:
            variance = 2 * ECHO_VARIANCE * arrival.variance[DELAY] + 2 * doubt
            gap = wrapped(arrival.value[DELAY] - length - clock.offset, arrival.delay_period)
            squared_distance += gap * gap / variance
            ratio *= problem.site.extent / math.sqrt(2 * math.pi * variance)
        if leg.arrival != last_arrival:
            last_arrival = leg.arrival
            counted = 0.0
        log_ratio = leg.log_odds + math.log(ratio) - misfit(arrival, squared_distance)
        votes += max(log_ratio - counted, 0.0)
        counted = max(log_ratio, counted)
    return votes


@inner
def find_seeds(problem: RouteProblem, most_anchors: int) -> RecordArray[Estimate]:
    """A seed for each two likely legs that meet, whose log ratio includes the votes."""
    site, prediction = problem.site, problem.predictions[0]
    voters = _likeliest(_list_legs(problem), VOTERS_PER_ANCHOR * most_anchors)
    anchors = _likeliest(voters, most_anchors)
    seeds = np.empty(len(anchors) ** 2 // 2 + 1, ESTIMATE)
    pairs = np.empty(2, PAIR)
    count = 0
    for j in range(len(anchors)):
        for k in range(j):
            seed = seeds[count]
            first, second = anchors[j], anchors[k]
            if first.arrival == second.arrival or first.route == second.route or not _meet(first, second, seed):
                continue
            if site.dimensions == 2:
                seed.position[HEIGHT] = site.centre[HEIGHT]
            for i in range(3):
                seed.prior_mean[i] = site.centre[i]
                seed.prior_precision[i] = site.prior_precision[i]
            seed.count = 2
            for p in range(2):
                leg = first if p else second
                arrival, route = problem.arrivals[leg.arrival], problem.routes[leg.route]
                predict(route, as_point(seed.position), prediction)
                set_errors(problem.walls, problem.stations[route.station], route, as_point(seed.position), prediction)
                set_pair(arrival, route, prediction, pairs[p])
                pairs[p].arrival = leg.arrival
                pairs[p].route = leg.route
                pairs[p].log_odds = leg.log_odds
                problem.clocks[arrival.clock].offset = pairs[p].residual[DELAY]
            fit(problem, pairs, seed, intp(SEED_STEPS))
            if pairs[0].squared_distance + pairs[1].squared_distance < GATE:
                seed.log_ratio += _votes(problem, voters, seed, (first.arrival, second.arrival))
                count += 1
    return seeds[:count]
