"""Which route each arrival took, if the user is near an estimate.

A station's echo takes each route that exists with a probability in proportion to its weight,

    w = presence · Π strength of its walls · the antennas' gain that way / its length.

The weights are shared out over all of the station's routes, so a position that predicts echoes which were not reported
has lower odds for those that were. An arrival that is paired with no route is clutter.

The clocks are not known beforehand. Each possible pair implies one, and the clock that most others support is taken.
Then pairs are chosen one to one, the likeliest first.
"""

import math

from nearfix.fusion.kernels.prediction import SIDE_TOLERANCE, wrapped
from nearfix.fusion.routes.fitting import HALF_LOG_TWO_PI, misfit
from nearfix.fusion.routes.records import Arrival, Estimate, Pair, Prediction, Route, RouteProblem
from nearfix.fusion.routes.tracing import Point, as_point, predict, set_errors, trace
from nearfix.model.coordinates import COORDINATES, DELAY
from nearfix.numerics.jit import inner, intp
from nearfix.numerics.layout import RecordArray

# These are round numbers, chosen with simulated and ray-traced rooms in view.
ECHO_VARIANCE = 2.0
"""The factor on an arrival's variances where it is an echo. A report's allowances are fitted to direct paths."""
BACK_GAIN = 0.15
"""The weight of a route that reaches an array from behind. A flat array takes it for one from the front."""
GATE = 40.0
"""No pair has a greater squared Mahalanobis distance, in direction or in delay."""
MOST_CLOCKS_TRIED = 6
"""For each clock, those that so many of its likeliest options imply."""
POSITION_VARIANCE = 2.0
"""The factor on the estimate's covariance while pairs are chosen, since some of its own pairs may be wrong."""


@inner
def _predict_routes(problem: RouteProblem, s: int, user: Point) -> int:
    """Fill the problem's predictions with station s's routes that exist, with weights that sum to 1. Count them."""
    station = problem.stations[s]
    count = 0
    total = 0.0
    for r in range(problem.route_starts[s], problem.route_starts[s + 1]):
        route, prediction = problem.routes[r], problem.predictions[count]
        presence = trace(problem.walls, route, user, prediction)
        if presence > 0:
            predict(route, user, prediction)
            set_errors(problem.walls, station, route, user, prediction)
            prediction.route = r
            prediction.weight = presence * route.strength / prediction.expected[DELAY]
            if prediction.ahead < 0 and station.pattern_exponent > 0:
                prediction.weight *= BACK_GAIN
            total += prediction.weight
            count += 1
    for k in range(count):
        problem.predictions[k].weight /= total
    return count


@inner
def set_pair(arrival: Arrival, route: Route, prediction: Prediction, pair: Pair) -> None:
    """Set a pair's variances, and its residual at a clock of zero."""
    for i in range(COORDINATES):
        pair.own_variance[i] = arrival.variance[i] * (ECHO_VARIANCE if route.bounces else 1.0)
        pair.variance[i] = pair.own_variance[i] + prediction.variance[i]
        pair.residual[i] = (arrival.value[i] - prediction.expected[i]) * arrival.used[i]


@inner
def _list_options(problem: RouteProblem, estimate: Estimate) -> int:
    """Fill the problem's options with the pairs whose directions agree, arrival by arrival. Count them."""
    size = problem.site.dimensions
    count = 0
    for s in range(len(problem.stations)):
        if problem.arrival_starts[s] == problem.arrival_starts[s + 1]:
            continue
        predicted = _predict_routes(problem, s, as_point(estimate.position))
        for k in range(predicted):
            prediction = problem.predictions[k]
            for i in range(COORDINATES):
                spread = 0.0
                for a in range(size):
                    for b in range(size):
                        spread += prediction.jacobian[i, a] * estimate.covariance[a, b] * prediction.jacobian[i, b]
                prediction.spread[i] = POSITION_VARIANCE * spread
        for a in range(problem.arrival_starts[s], problem.arrival_starts[s + 1]):
            arrival = problem.arrivals[a]
            for k in range(predicted):
                prediction = problem.predictions[k]
                widest = ECHO_VARIANCE * arrival.variance[0] + prediction.variance[0] + prediction.spread[0]
                if arrival.used[0] * (arrival.value[0] - prediction.expected[0]) ** 2 > GATE * widest:
                    continue
                route = problem.routes[prediction.route]
                needs_side = route.bounces == 0 or problem.stations[s].pattern_exponent == 0
                if count == len(problem.options) or (needs_side and arrival.side * prediction.ahead < -SIDE_TOLERANCE):
                    continue
                option = problem.options[count]
                set_pair(arrival, route, prediction, option)
                option.delay_variance = option.variance[DELAY] + prediction.spread[DELAY]
                option.squared_distance = 0.0
                determinant = option.delay_variance if arrival.used[DELAY] else 1.0
                for i in range(DELAY):
                    if arrival.used[i]:
                        variance = option.variance[i] + prediction.spread[i]
                        option.squared_distance += option.residual[i] ** 2 / variance
                        determinant *= variance
                if option.squared_distance < GATE:
                    option.arrival = a
                    option.route = prediction.route
                    as_echo = arrival.log_echo_odds + math.log(prediction.weight)
                    option.log_odds = as_echo if route.bounces else arrival.log_direct_odds
                    option.log_peak = option.log_odds + arrival.log_scale - 0.5 * math.log(determinant)
                    option.log_ratio = option.log_peak - misfit(arrival, option.squared_distance)
                    option.clock = arrival.clock
                    count += option.log_ratio > 0
    return count


@inner
def _log_ratio_at(arrival: Arrival, option: Pair, anchor: Pair) -> float:
    """An option's log ratio at the clock that another implies."""
    gap = wrapped(option.residual[DELAY] - anchor.residual[DELAY], arrival.delay_period)
    squared_delay = gap * gap / (option.delay_variance + anchor.delay_variance)
    return option.log_peak - misfit(arrival, option.squared_distance + squared_delay) if squared_delay < GATE else 0.0


@inner
def _likeliest(options: RecordArray[Pair], c: int, start: int, stop: int) -> int:
    """Of the options from `start` to `stop` that are on clock c, the one with the greatest log ratio over 0; or −1."""
    best = -1
    greatest = 0.0
    for k in range(start, stop):
        if options[k].log_ratio > greatest and options[k].clock == c:
            best = k
            greatest = options[k].log_ratio
    return best


@inner
def _choose_clock(problem: RouteProblem, c: int, count: int) -> None:
    """Set clock c from the first `count` options, and the log ratios of those that are on it."""
    options, arrivals = problem.options, problem.arrivals
    start = count
    stop = intp(0)
    for k in range(count):
        if options[k].clock == c:
            start = min(start, k)
            stop = k + 1
    best = -1
    best_support = 0.0
    for _ in range(MOST_CLOCKS_TRIED):
        j = _likeliest(options, c, start, stop)
        if j < 0:
            break
        anchor = options[j]
        anchor.log_ratio = 0.0  # so that it is not tried again
        # An unknown clock costs what its first delay would earn.
        support = HALF_LOG_TWO_PI + 0.5 * math.log(anchor.delay_variance / problem.site.extent**2)
        last_arrival = -1
        counted = 0.0  # of that arrival's options, only the best supports the clock
        for k in range(start, stop):
            option = options[k]
            is_rival = k != j and (option.route == anchor.route or option.arrival == anchor.arrival)
            if option.clock == c and not is_rival:
                if option.arrival != last_arrival:
                    last_arrival = option.arrival
                    counted = 0.0
                log_ratio = _log_ratio_at(arrivals[option.arrival], option, anchor)
                support += max(log_ratio - counted, 0.0)
                counted = max(log_ratio, counted)
        if support > best_support:
            best = j
            best_support = support
    for k in range(start, stop):
        option = options[k]
        if option.clock == c:
            option.log_ratio = _log_ratio_at(arrivals[option.arrival], option, options[best]) if best >= 0 else 0.0
    if best >= 0:
        problem.clocks[c].offset = options[best].residual[DELAY]


@inner
def choose_pairs(problem: RouteProblem, pairs: RecordArray[Pair], estimate: Estimate) -> None:
    """Set the estimate's pairs, and the problem's clocks."""
    options, arrivals = problem.options, problem.arrivals
    count = _list_options(problem, estimate)
    for c in range(1, len(problem.clocks)):
        _choose_clock(problem, c, count)
    estimate.count = 0
    start = intp(0)
    for stop in range(1, count + 1):  # one station's options at a time
        first = arrivals[options[start].arrival]
        if stop < count and arrivals[options[stop].arrival].station == first.station:
            continue
        for _ in range(start, stop):
            best = _likeliest(options, first.clock, start, stop)
            if best < 0:
                break
            pairs[estimate.count] = options[best]  # type: ignore[index]
            estimate.count += 1
            index = arrivals[options[best].arrival].index
            for k in range(start, stop):
                if options[k].route == options[best].route or arrivals[options[k].arrival].index == index:
                    options[k].log_ratio = 0.0
        start = stop
