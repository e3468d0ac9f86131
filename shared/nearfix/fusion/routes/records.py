"""The records that the kernels for routes work on."""

from typing import Annotated, NamedTuple

import numpy as np

from nearfix.fusion.kernels.records import PackedSite, PackedStation
from nearfix.numerics.layout import Matrix3, RecordArray, Vector3, Vector4, record_dtype
from nearfix.types import FloatArray, IntArray

MOST_BOUNCES = 2
"""Routes of three bounces are many and weak, and add little."""
WALL_TERMS = 3
"""A wall's errors are those of `Wall.full_covariance`: a shift and two slopes."""

Jacobian = Annotated[FloatArray, (np.float64, (4, 3))]


class PackedWall:
    """What fusion needs of a wall."""

    centre: Vector3
    frame: Matrix3  # rows: along, across and the normal
    half_size: Annotated[FloatArray, (np.float64, (2,))]
    edge_width: float  # the distance beyond its edge at which a bounce is no longer expected at all
    strength: float  # the factor on a route's weight for a bounce off this wall
    covariance: Matrix3


class Route:
    """A way from the user to a station, and its virtual station."""

    station: int
    bounces: int
    walls: Annotated[IntArray, (np.int64, (MOST_BOUNCES,))]  # from the user's end; zero where there is no bounce
    strength: float  # the product of theirs
    position: Vector3
    frame: Matrix3  # rows: the virtual station's axis, ahead and up


class Arrival:
    """A reported path, or one of its grating lobes."""

    station: int
    index: int  # in the station's report
    clock: int  # which of the clocks its delay is on, from 1; 0 if it has no delay
    side: float  # as a `Candidate`'s
    used: Vector4  # 1 for each coordinate that is compared with a prediction, and else 0
    count: float  # their sum
    value: Vector4
    variance: Vector4
    delay_period: float
    log_scale: float  # ln(the constant of its error's density / the density of clutter at its value)
    amplitude: float  # over that of its station's strongest path
    log_direct_odds: float  # that it is the direct path, from its own report alone
    log_echo_odds: float  # that it is an echo off the known walls


class Prediction:
    """What a route should measure of a user, with a clock of zero."""

    route: int
    expected: Vector4  # h
    jacobian: Jacobian  # ∂h/∂position
    ahead: float  # the cosine of the path's angle from straight ahead
    weight: float  # in proportion to the chance that an echo took this route
    bounces: Annotated[FloatArray, (np.float64, (MOST_BOUNCES, 3))]
    by_walls: Annotated[FloatArray, (np.float64, (MOST_BOUNCES, 4, WALL_TERMS))]  # ∂h/∂(each wall's errors)
    by_pose: Annotated[FloatArray, (np.float64, (4, 8))]  # ∂h/∂(`model.geometry.POSE_TERMS`)
    variance: Vector4  # of h, from those errors and the station's clock
    spread: Vector4  # and from the error of the position


class Pair:
    """An arrival, and the route that it is taken to have come by."""

    arrival: int
    route: int
    clock: int  # the arrival's
    log_odds: float  # of that, before the two are compared
    own_variance: Vector4  # of the arrival's error, which is greater for an echo
    variance: Vector4  # the same plus the prediction's
    residual: Vector4  # the arrival less the prediction and the clock; zero where it is not used
    weight: float  # of the residual in reweighted least squares
    log_ratio: float  # ln(the arrival's likelihood by this route / that as clutter)
    delay_variance: float  # while pairs are chosen: `variance` plus what the position's error adds
    squared_distance: float  # and the squared Mahalanobis distance over the other coordinates
    log_peak: float  # and `log_ratio` at a residual of zero


class Estimate:
    """A position of the user, fitted to its pairs."""

    position: Vector3
    covariance: Matrix3  # as if the pairs' errors were independent
    prior_mean: Vector3
    prior_precision: Vector3
    count: int  # of its pairs
    log_ratio: float  # ln(the reports' likelihood with the user near here / that as clutter)
    outside_cost: float  # the part of that which is lost by lying outside the site


class Clock:
    """The user's clock as one station sees it, or as all see it that share theirs."""

    offset: float
    information: float  # its entries in the normal equations: with itself, with the position, and on the right
    coupling: Vector3
    gradient: float


class Leg:
    """The stretch of the site from which an arrival may have come by one route."""

    arrival: int
    route: int
    log_odds: float
    start: Vector3
    span: Vector3  # from its start to its end
    width: float  # the standard deviation of a point on it, sideways


WALL = record_dtype(PackedWall)
ROUTE = record_dtype(Route)
ARRIVAL = record_dtype(Arrival)
PREDICTION = record_dtype(Prediction)
PAIR = record_dtype(Pair)
ESTIMATE = record_dtype(Estimate)
CLOCK = record_dtype(Clock)
LEG = record_dtype(Leg)


class RouteProblem(NamedTuple):
    """Everything that is known at one epoch, and scratch space."""

    site: PackedSite
    stations: RecordArray[PackedStation]
    walls: RecordArray[PackedWall]
    routes: RecordArray[Route]
    route_starts: IntArray
    """Station s has the routes from route_starts[s] up to route_starts[s + 1], the direct one first."""
    arrivals: RecordArray[Arrival]
    arrival_starts: IntArray
    clocks: RecordArray[Clock]
    predictions: RecordArray[Prediction]
    """Scratch space, like the two below. It has room for the routes of any one station."""
    options: RecordArray[Pair]
    normal: FloatArray
    """Shape (4, 3): the matrix of the normal equations, and then their right-hand side."""
