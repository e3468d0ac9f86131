"""A site's walls and routes, ready for the kernels; and what those find in one epoch, as a linear model.

Near the fitted position, the residuals of all pairs' coordinates are

    e = A·δ(position, clocks) + G·(the errors of walls, poses and stations' clocks) + the arrivals' own errors.

The fit weighs the rows by W as if they were independent, so it moves by K·e, with K = (Aᵀ·W·A)⁻¹·Aᵀ·W. But the errors
behind G, of covariance Σ, are common to many rows. So the position's covariance is K·(C + G·Σ·Gᵀ)·Kᵀ, with C the
arrivals' own variances. Where the other rows cannot check a row, Student's t does not weigh its outliers down. So C
is raised by the factor a + b·h, where the row's leverage h is its entry on the diagonal of A·K.

Σ has a block for each wall and each station, as if their errors were independent. But learnt walls were placed from
the stations' own fixes, so a site that is measured 2 cm too far north has all its walls 2 cm too far north as well.
No number of echoes shows that error of the frame, so its covariance is added to the position's.
"""

from collections.abc import Collection
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.fusion.environments import ENVIRONMENTS
from nearfix.fusion.kernels.records import HEIGHT
from nearfix.fusion.packing import pack_site, pack_stations
from nearfix.fusion.routes.packing import assign_clocks, pack_routes, pack_walls
from nearfix.fusion.routes.records import ESTIMATE, MOST_BOUNCES, WALL_TERMS
from nearfix.fusion.routes.search import presences, search
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY
from nearfix.model.geometry import PLACE_TERMS, POSE_TERMS
from nearfix.site.model import Site
from nearfix.types import FloatArray, IntArray

Records = NDArray[np.void]

STATION_TERMS = len(POSE_TERMS) + 1
"""A station's errors are those of its pose, and then that of its clock."""
DIRECT_INFLATION, ECHO_INFLATION = (1.0, 4.0), (1.4, 0.5)
"""(a, b) of a direct path and of an echo. Chosen so that the regions hold in ray-traced rooms."""
ON_WALL_M = 0.2
"""A station this near to a wall may be on either side of it."""
EXACT_M = 1e-6
"""The standard deviation of a position that is stated as exact, so that its covariance has an inverse."""
EXPECTED_AHEAD = 0.2
"""An echo is expected only within this cosine (78°) of straight ahead, where an antenna's gain is sure."""


class Found(NamedTuple):
    """What `search.search` found in one epoch. The records are those of `routes.records`."""

    arrivals: Records
    hypotheses: Records
    pairs: Records
    """Of the likeliest hypothesis."""
    predictions: Records
    """One for each pair."""

    @property
    def best(self) -> np.void:
        best: np.void = self.hypotheses[self.hypotheses["log_ratio"].argmax()]
        return best

    @property
    def leading(self) -> Records:
        """The hypotheses that have pairs, the likeliest first."""
        ranked = self.hypotheses[np.argsort(-self.hypotheses["log_ratio"], kind="stable")]
        return np.asarray(ranked[np.isfinite(ranked["log_ratio"])])

    @property
    def log_ratio(self) -> float:
        """The likeliest hypothesis's, or −inf without one."""
        return float(self.hypotheses["log_ratio"].max(initial=-np.inf))


class Linearised(NamedTuple):
    """The terms of the model above, with a row for each coordinate of each pair. An unused one has no weight."""

    residuals: FloatArray
    weights: FloatArray
    own_variances: FloatArray
    by_state: FloatArray
    """A. The position's columns come first."""
    by_errors: FloatArray
    """G. The walls' columns come first."""
    state_covariance: FloatArray
    """(Aᵀ·W·A)⁻¹, with the prior."""


def _frame_covariance(site: Site) -> FloatArray:
    """What a shift, a turn and a scale of the stations and the learnt walls together give a position.

    The stations' positions fix those. With their covariances C_s, the shift has (Σ C_s⁻¹)⁻¹. The turn and the scale add
    as much again for a user who is as far from the middle as the stations are.
    """
    if not any(wall.is_learnt for wall in site.walls):  # a stated wall was measured by itself
        return np.zeros((site.dimensions, site.dimensions))
    axes = PLACE_TERMS[: site.dimensions]
    covariances = np.array([station.full_pose_covariance[np.ix_(axes, axes)] for station in site.stations])
    precisions = np.linalg.inv(covariances + EXACT_M**2 * np.eye(len(axes)))
    return np.asarray(2 * np.linalg.inv(precisions.sum(axis=0)))


class Room:
    """The routes of one site."""

    def __init__(self, site: Site) -> None:
        self.site = site
        environment = ENVIRONMENTS[site.environment]
        self.walls = pack_walls(site)
        self._use_routes(pack_routes(site, self.walls))
        self._clocks = assign_clocks(site)
        self._sites = pack_site(site, environment)
        self.stations = pack_stations(site, environment)
        self.stations["timing_variance"][self._clocks != 1] = 0
        heights = np.sum((self.stations["position"][:, None] - self.walls["centre"]) * self.walls["frame"][:, 2], -1)
        self._station_sides = (heights > -ON_WALL_M).all(axis=0) * 1 - (heights < ON_WALL_M).all(axis=0)
        """For each wall, ±1 if all stations are on that side of it, and else 0."""
        is_narrowband = np.isinf(self.stations["delay_resolution"])
        self._piece_widths = np.where(is_narrowband, self.stations["cosine_resolution"], 0.0)
        self.wall_terms = WALL_TERMS * len(self.walls)
        self.error_covariance = np.zeros((self.wall_terms + STATION_TERMS * len(self.stations),) * 2)
        """Σ."""
        blocks = list(self.walls["covariance"])
        for station in self.stations:
            blocks += [station["pose_covariance"], np.full((1, 1), station["timing_variance"])]
        start = 0
        for block in blocks:
            self.error_covariance[start : start + len(block), start : start + len(block)] = block
            start += len(block)
        self.frame_covariance = _frame_covariance(site)

    def _use_routes(self, routes: Records) -> None:
        self.routes = routes
        self._route_starts = np.searchsorted(routes["station"], np.arange(len(self.site.stations) + 1))
        self._single_bounces = routes[routes["bounces"] == 1]

    def without_walls(self, ids: Collection[str]) -> "Room":
        """A copy that has no route over the walls with these ids."""
        is_dropped = np.array([wall.id in ids for wall in self.site.walls])
        is_bounce = np.arange(MOST_BOUNCES) < self.routes["bounces"][:, None]
        room = copy(self)
        room._use_routes(self.routes[~np.any(is_dropped[self.routes["walls"]] & is_bounce, axis=1)])
        return room

    def estimates(self, positions: FloatArray, covariances: FloatArray) -> Records:
        """Records to start hypotheses from, for shapes (count, 3) and (count, 3, 3)."""
        estimates = np.zeros(len(positions), ESTIMATE)
        estimates["position"] = positions
        estimates["covariance"] = covariances
        estimates["prior_mean"] = self._sites["centre"][0, :3]
        estimates["prior_precision"] = self._sites["prior_precision"][0, :3]
        return estimates

    def search(self, candidates: Records, given: Records, most_anchors: int = 0, most_seeds: int = 0) -> Found:
        """The hypotheses from the `given` estimates and from seeds. `candidates` are those of a `Decision`."""
        packed = self._sites, self.stations, self.walls, self.routes, self._route_starts, self._clocks
        return Found._make(search(*packed, candidates, given, most_anchors, most_seeds))

    def mirrored_inside(self, estimate: Records) -> Records:
        """The images of one estimate in the walls that part it from all the stations."""
        normals, position = self.walls["frame"][:, 2], estimate["position"][0]
        heights = np.sum((position - self.walls["centre"]) * normals, axis=1)
        is_outside = heights * self._station_sides < 0
        images = np.repeat(estimate, np.count_nonzero(is_outside))
        images["position"] -= 2 * heights[is_outside, None] * normals[is_outside]
        if self.site.dimensions == 2:
            images["position"][:, HEIGHT] = position[HEIGHT]
        return images

    def linearise(self, found: Found) -> Linearised:
        """The likeliest hypothesis as a linear model."""
        pairs, predictions, size = found.pairs, found.predictions, self.site.dimensions
        routes, arrivals = self.routes[pairs["route"]], found.arrivals[pairs["arrival"]]
        each = np.arange(len(pairs))
        by_state = np.zeros((len(pairs), COORDINATES, size + self._clocks.max() + 1))
        by_state[:, :, :size] = predictions["jacobian"][:, :, :size]
        by_state[each, DELAY, size + arrivals["clock"]] = 1
        by_errors = np.zeros((len(pairs), len(self.error_covariance), COORDINATES))
        for b in range(MOST_BOUNCES if len(self.walls) else 0):  # the derivatives are zero where there is no bounce
            columns = WALL_TERMS * routes["walls"][:, b, None] + np.arange(WALL_TERMS)
            by_errors[each[:, None], columns] += predictions["by_walls"][:, b].transpose(0, 2, 1)
        columns = self.wall_terms + STATION_TERMS * routes["station"][:, None] + np.arange(STATION_TERMS)
        by_errors[each[:, None], columns[:, :-1]] = predictions["by_pose"].transpose(0, 2, 1)
        by_errors[each, columns[:, -1], DELAY] = 1
        by_state = by_state.reshape(len(pairs) * COORDINATES, -1)
        weights = (pairs["weight"][:, None] * arrivals["used"] / pairs["variance"]).ravel()
        prior = np.full(by_state.shape[1], 1e-6)  # a clock that no pair is on stays where it is
        prior[:size] = found.best["prior_precision"][:size]
        return Linearised(
            pairs["residual"].ravel(),
            weights,
            (pairs["own_variance"] / pairs["weight"][:, None]).ravel(),
            by_state,
            by_errors.transpose(0, 2, 1).reshape(len(weights), -1),
            np.linalg.inv(by_state.T * weights @ by_state + np.diag(prior)),
        )

    def covariance(self, found: Found, inflation: float) -> FloatArray:
        """Of the likeliest position, where the arrivals' own variances are too small by the factor `inflation`."""
        model, size = self.linearise(found), self.site.dimensions
        gain = model.state_covariance @ model.by_state.T * model.weights
        leverages = np.sum(model.by_state * gain.T, axis=1)
        is_echo = np.repeat(self.routes["bounces"][found.pairs["route"]] > 0, COORDINATES)
        a, b = np.where(is_echo[:, None], ECHO_INFLATION, DIRECT_INFLATION).T
        variances = inflation * model.own_variances * (a + b * leverages)
        gain = gain[:size]
        common = gain @ model.by_errors
        own = model.state_covariance[:size, :size]
        from_prior = own * found.best["prior_precision"][:size] @ own
        covariance = gain * variances @ gain.T + common @ self.error_covariance @ common.T
        return np.asarray((covariance + covariance.T) / 2 + from_prior + self.frame_covariance)

    def explained(self, found: Found) -> float:
        """The share of the arrivals' summed amplitudes that is paired. Each station's strongest counts as 1.

        A path's lobes count once. So do its pieces, which a shadow or an unresolved echo leaves on one subcarrier.
        """
        arrivals, paired = found.arrivals, found.pairs["arrival"]
        stations, cosines = arrivals["station"], arrivals["value"][:, COSINE]
        paths = np.cumsum(np.diff(arrivals["index"], prepend=-1) | np.diff(stations, prepend=-1) != 0)
        is_explained = np.zeros(len(arrivals) + 1, bool)
        is_explained[paths[paired]] = True
        if self._piece_widths.any():
            is_near = np.abs(cosines[:, None] - cosines[paired]) < self._piece_widths[stations[paired]]
            is_explained[paths[np.any(is_near & (stations[:, None] == stations[paired]), axis=1)]] = True
        amplitudes = np.zeros(len(is_explained))
        amplitudes[paths] = arrivals["amplitude"]
        return float(amplitudes @ is_explained / amplitudes.sum())

    def pairs_by_wall(self, found: Found) -> IntArray:
        """For each wall, the number of pairs that bounce off it."""
        routes = self.routes[found.pairs["route"]]
        is_bounce = np.arange(MOST_BOUNCES) < routes["bounces"][:, None]
        return np.bincount(routes["walls"][is_bounce], minlength=len(self.walls))

    def hits(self, found: Found) -> tuple[IntArray, IntArray]:
        """For each wall, its single bounces that were paired, and those that the likeliest position expects."""
        routes, position = self._single_bounces, np.array(found.best["position"])
        rays = position - routes["position"]
        ahead = np.sum(rays * routes["frame"][:, 1], axis=1) / np.linalg.norm(rays, axis=1)
        is_facing = (ahead > EXPECTED_AHEAD) | (self.stations["pattern_exponent"][routes["station"]] == 0)
        has_paths = np.bincount(found.arrivals["station"], minlength=len(self.stations)) > 0
        is_expected = (presences(self.walls, routes, position[None]) == 1) & is_facing & has_paths[routes["station"]]
        is_paired = np.zeros(len(self.routes), bool)
        is_paired[found.pairs["route"]] = True
        is_found = is_expected & is_paired[self.routes["bounces"] == 1]
        walls = routes["walls"][:, 0]
        return np.bincount(walls[is_found], minlength=len(self.walls)), np.bincount(
            walls[is_expected], minlength=len(self.walls)
        )
