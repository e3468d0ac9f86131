"""The kernels that Python calls: all hypotheses of one epoch, and the routes that a site can have."""

import math

import numpy as np

from nearfix.fusion.kernels.records import DIRECT, Candidate, PackedSite, PackedStation
from nearfix.fusion.routes.fitting import HALF_LOG_TWO_PI, fit
from nearfix.fusion.routes.pairing import choose_pairs
from nearfix.fusion.routes.records import (
    ARRIVAL,
    CLOCK,
    ESTIMATE,
    PAIR,
    PREDICTION,
    Arrival,
    Estimate,
    PackedWall,
    Pair,
    Prediction,
    Route,
    RouteProblem,
)
from nearfix.fusion.routes.seeds import find_seeds
from nearfix.fusion.routes.tracing import as_point, dot, minus, predict, row, set_errors, trace
from nearfix.model.coordinates import COORDINATES, DELAY
from nearfix.numerics.jit import inner, intp, kernel
from nearfix.numerics.layout import RecordArray
from nearfix.types import FloatArray, IntArray

MOST_ROUNDS = 4
"""Of pairing and fitting, for one hypothesis."""
MOST_STEPS = 5
"""Of Gauss-Newton, in each round."""
LEAST_GAIN = 0.5
"""The rounds end when one adds fewer nats than this."""
HOPELESS = 0.25
"""They also end if the first leaves less than this share of the log ratio of the best hypothesis so far."""
OPTIONS_PER_ARRIVAL = 16
LOG_ECHO_ODDS = 1.5
"""That a station's strongest path is an echo off the known walls, and not clutter."""
LOG_ECHO_ODDS_PER_NEPER = 0.5
"""What those odds lose as a path is weaker: weak ones are more often scatter, or have bounced more often."""
SAME_SEED = 0.25
"""A seed within this share of the site's `ok_error` of one that was tried, or of where that led, is skipped."""


@inner
def _list_arrivals(
    site: PackedSite, candidates: RecordArray[Candidate], clock_of: IntArray, starts: IntArray
) -> RecordArray[Arrival]:
    """The candidates for a direct path, which are all paths and their lobes. Fills `starts`, which is zeroed."""
    arrivals = np.empty(len(candidates), ARRIVAL)
    peak_levels = np.full(len(clock_of), -math.inf)
    for candidate in candidates:
        peak_levels[candidate.station] = max(peak_levels[candidate.station], candidate.level)
    count = 0
    for candidate in candidates:
        if candidate.role != DIRECT:
            continue
        arrival, s = arrivals[count], candidate.station
        arrival.station = s
        arrival.index = candidate.index
        arrival.clock = clock_of[s] if candidate.value[DELAY] or candidate.covariance[DELAY, DELAY] else 0
        arrival.side = candidate.side
        arrival.delay_period = candidate.delay_period
        arrival.log_scale = candidate.log_scale
        if arrival.clock and not candidate.used[DELAY]:
            arrival.log_scale += math.log(site.extent) - HALF_LOG_TWO_PI
        arrival.count = 0.0
        for i in range(COORDINATES):
            is_used = arrival.clock > 0 if i == DELAY else candidate.used[i] != 0
            arrival.used[i] = 1.0 if is_used else 0.0
            arrival.count += arrival.used[i]
            arrival.value[i] = candidate.value[i]
            arrival.variance[i] = candidate.covariance[i, i] + 1e-18 if is_used else 1.0
        arrival.amplitude = math.exp(candidate.level - peak_levels[s])
        arrival.log_direct_odds = candidate.log_odds
        arrival.log_echo_odds = LOG_ECHO_ODDS + LOG_ECHO_ODDS_PER_NEPER * (candidate.level - peak_levels[s])
        count += 1
        for later in range(s + 1, len(starts)):
            starts[later] = count
    return arrivals[:count]


@inner
def _take_best(seeds: RecordArray[Estimate]) -> int:
    """The index of the seed with the greatest log ratio, or −1 if all are struck out."""
    best = -1
    for k in range(len(seeds)):
        if seeds[k].log_ratio > (seeds[best].log_ratio if best >= 0 else -math.inf):
            best = k
    return best


@inner
def _strike_out_near(seeds: RecordArray[Estimate], estimate: Estimate, radius: float) -> None:
    for seed in seeds:
        gap = minus(as_point(seed.position), as_point(estimate.position))
        if dot(gap, gap) < radius * radius:
            seed.log_ratio = -math.inf


@kernel
def search(
    sites: RecordArray[PackedSite],
    stations: RecordArray[PackedStation],
    walls: RecordArray[PackedWall],
    routes: RecordArray[Route],
    route_starts: IntArray,
    clock_of: IntArray,
    candidates: RecordArray[Candidate],
    given: RecordArray[Estimate],
    most_anchors: int,
    most_seeds: int,
) -> tuple[RecordArray[Arrival], RecordArray[Estimate], RecordArray[Pair], RecordArray[Prediction]]:
    """Grow a hypothesis from each `given` estimate, and then from up to `most_seeds` of `seeds.find_seeds`.

    Station s's delays are on the clock clock_of[s], from 1. Returns the arrivals, the hypotheses in that order, and the
    likeliest one's pairs with their predictions.
    """
    site = sites[0]
    arrival_starts = np.zeros(len(stations) + 1, np.int64)
    arrivals = _list_arrivals(site, candidates, clock_of, arrival_starts)
    most_routes = most_clocks = 0
    for s in range(len(stations)):
        most_routes = max(most_routes, route_starts[s + 1] - route_starts[s])
        most_clocks = max(most_clocks, clock_of[s] + 1)
    problem = RouteProblem(
        site,
        stations,
        walls,
        routes,
        route_starts,
        arrivals,
        arrival_starts,
        np.zeros(most_clocks, CLOCK),
        np.empty(most_routes, PREDICTION),
        np.empty(OPTIONS_PER_ARRIVAL * len(arrivals), PAIR),
        np.zeros((4, 3)),
    )
    seeds = find_seeds(problem, most_anchors) if most_seeds > 0 else np.zeros(0, ESTIMATE)
    hypotheses = np.zeros(len(given) + most_seeds, ESTIMATE)
    pairs = np.empty(len(arrivals), PAIR)
    best_pairs = np.empty(len(arrivals), PAIR)
    best = count = 0
    while count < len(hypotheses):
        if count < len(given):
            hypotheses[count] = given[count]
        else:
            chosen = _take_best(seeds)
            if chosen < 0:
                break
            hypotheses[count] = seeds[chosen]
            seeds[chosen].log_ratio = -math.inf
        hypothesis = hypotheses[count]
        _strike_out_near(seeds, hypothesis, SAME_SEED * site.ok_error)
        last = HOPELESS * hypotheses[best].log_ratio if count > 0 else -math.inf
        for _ in range(MOST_ROUNDS):
            choose_pairs(problem, pairs, hypothesis)
            fit(problem, pairs, hypothesis, intp(MOST_STEPS))
            if not hypothesis.log_ratio > last + LEAST_GAIN:
                break
            last = hypothesis.log_ratio
        if hypothesis.count == 0 or not math.isfinite(hypothesis.log_ratio):
            hypothesis.log_ratio = -math.inf
        _strike_out_near(seeds, hypothesis, SAME_SEED * site.ok_error)
        if count == 0 or hypothesis.log_ratio > hypotheses[best].log_ratio:
            best = count
            pairs, best_pairs = best_pairs, pairs
        count += 1
    predictions = np.zeros(hypotheses[best].count if count else 0, PREDICTION)
    for p in range(len(predictions)):
        route, user = routes[best_pairs[p].route], as_point(hypotheses[best].position)
        predictions[p].route = best_pairs[p].route
        predictions[p].weight = trace(walls, route, user, predictions[p])
        predict(route, user, predictions[p])
        set_errors(walls, stations[route.station], route, user, predictions[p])
    return arrivals, hypotheses[:count], best_pairs[: len(predictions)], predictions


@kernel
def presences(walls: RecordArray[PackedWall], routes: RecordArray[Route], users: FloatArray) -> FloatArray:
    """For each route, the mean of what `tracing.trace` gives it at the users, whose shape is (users, 3)."""
    found = np.zeros(len(routes))
    prediction = np.empty(1, PREDICTION)[0]
    for r in range(len(routes)):
        for k in range(len(users)):
            found[r] += trace(walls, routes[r], row(users, k), prediction) / len(users)
    return found
