"""New planes, from the paths that no route explains yet.

A path that bounced once comes from the user's image, and the wall is the plane that bisects the two. A panel with a
band measures that image. Without a band, its range is drawn at random. A line measures only a cone, and then the wall
is taken to be upright or level.

Each *link*, one station at one epoch, then votes for each plane. If it reports the plane's echo with the probability p,

    the plane's log ratio = Σ over the links of ln(1 − p + p · mean over the link's paths of N(e; S) / clutter),

at the best of a few values of p. S is wide, because one path places a plane only roughly.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nearfix.fusion.packing import site_extent
from nearfix.fusion.routes.room import Found, Records, Room
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.types import FloatArray, IntArray
from nearfix.walls.adjustment import Plane

# These are round numbers, chosen with simulated and ray-traced rooms in view.
PLANES_TRIED = 800
PATHS_PER_LINK = 6
"""The strongest that are not explained yet."""
WIDENING = 4.0
TOLERANCES = {COSINE: 0.012, UP_COSINE: 0.012, DELAY: 0.2}
"""S is WIDENING times a path's variances, plus the squares of these."""
HIT_RATES = (0.03, 0.15, 0.5)
LEAST_NATS = 15.0
WEAKER = 0.3
"""One round takes no plane with less than this share of its best log ratio. It may be two bounces off the others."""
NEAR_STATION_M = 1.5
"""A bounce nearer than this does not vote, because a flat array takes an echo from behind for one from the front."""
JITTERS = (1.0, 0.5, 0.25)
JITTERED = 48
JITTER_M, JITTER_ANGLE = 0.3, math.radians(2)
"""A chosen plane is improved by trying so many others around it, in steps of those shares of these sizes."""
START_SIGMAS = np.array([0.08, math.radians(0.7), math.radians(0.7)])
"""The errors that a new wall starts with."""


@dataclass(frozen=True, eq=False)
class _Paths:
    """The unexplained paths, link by link. Each array has a row for each."""

    arrivals: Records
    """Their delays are lengths: the clock has been taken off."""
    users: FloatArray
    stations: FloatArray
    frames: FloatArray
    links: IntArray


def propose(room: Room, epochs: Sequence[Found], rng: np.random.Generator) -> Iterator[tuple[Plane, FloatArray]]:
    """Planes, the best first, each with the bounces that voted for it, shape (bounces, 3)."""
    paths = _unexplained(room, epochs)
    if not len(paths.links):
        return
    extent = site_extent(room.site)
    centres, normals = _draw_planes(paths, extent, rng)
    ratios = _ratios(paths, centres, normals, extent)
    is_free = np.ones(len(paths.links), np.float32)
    least = LEAST_NATS
    while len(ratios):
        votes = _votes(paths, ratios * is_free)
        best = votes.argmax()
        if not votes[best] > least:
            return
        centre, normal = centres[best], normals[best]
        for scale in JITTERS:
            near = _jittered(centre, normal, scale, not paths.arrivals["used"][:, UP_COSINE].any(), rng)
            near_ratios = _ratios(paths, *near, extent) * is_free
            near_votes = _votes(paths, near_ratios)
            chosen = near_votes.argmax()
            centre, normal = near[0][chosen], near[1][chosen]
        least = max(least, WEAKER * float(near_votes[chosen]))
        voters = near_ratios[chosen] > PATHS_PER_LINK
        is_free[near_ratios[chosen] > 1] = 0
        votes[best] = 0
        centres, normals, ratios = (values[votes > least] for values in (centres, normals, ratios))
        if voters.any():
            points = _bounces(paths, centre, normal)[voters]
            yield _plane(points.mean(axis=0), normal), points


def _unexplained(room: Room, epochs: Sequence[Found]) -> _Paths:
    """The paths with a direction at each station whose clock, if it measures delays, is known from a pair."""
    parts, users = [], []
    for found in epochs:
        arrivals = found.arrivals.copy()
        paired = arrivals[found.pairs["arrival"]]
        clocks = np.full(arrivals["clock"].max() + 1, np.nan)
        offsets = paired["value"] - found.predictions["expected"] - found.pairs["residual"]
        clocks[paired["clock"]] = offsets[:, DELAY]
        clocks[0] = 0
        direct = np.linalg.norm(found.best["position"] - room.stations["position"][arrivals["station"]], axis=1)
        excess = arrivals["value"][:, DELAY] - clocks[arrivals["clock"]] - direct
        arrivals["value"][:, DELAY] = direct + np.mod(excess, np.minimum(arrivals["delay_period"], 1e9))
        is_paired = (arrivals["station"][:, None] == paired["station"]) & (
            arrivals["index"][:, None] == paired["index"]
        )
        arrivals = arrivals[~is_paired.any(axis=1) & np.isfinite(excess) & (arrivals["used"][:, COSINE] > 0)]
        ranks = np.arange(len(arrivals)) - np.searchsorted(arrivals["station"], arrivals["station"])
        parts.append(arrivals[ranks < PATHS_PER_LINK])
        users.append(np.tile(found.best["position"], (len(parts[-1]), 1)))
    epoch = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    arrivals = np.concatenate(parts)
    stations = room.stations[arrivals["station"]]
    links = np.unique(epoch * len(room.stations) + arrivals["station"], return_inverse=True)[1]
    return _Paths(arrivals, np.concatenate(users), stations["position"], stations["frame"], links)


def _draw_planes(paths: _Paths, extent: float, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
    """The points at which paths would bounce, and the normals there. Strong paths are drawn more often."""
    amplitudes = paths.arrivals["amplitude"]
    drawn = rng.choice(len(amplitudes), 2 * PLANES_TRIED, p=amplitudes / amplitudes.sum())
    is_measured = paths.arrivals["used"][drawn][:, [UP_COSINE, DELAY]].all(axis=1)
    drawn = np.concatenate([rng.permutation(np.unique(drawn[is_measured])), drawn[~is_measured]])
    arrivals, frames = paths.arrivals[drawn], paths.frames[drawn]
    direct = paths.users[drawn] - paths.stations[drawn]
    distances = np.linalg.norm(direct, axis=1)
    values, is_used = arrivals["value"].T, arrivals["used"].T > 0
    lengths = distances + 2 * extent * rng.random(len(drawn)) ** 2
    inverse_ranges = rng.normal(values[INVERSE_RANGE], np.sqrt(arrivals["variance"][:, INVERSE_RANGE]))
    has_range = is_used[INVERSE_RANGE] & (inverse_ranges * (distances + 2 * extent) > 1)
    lengths[has_range] = 1 / inverse_ranges[has_range]
    lengths = np.where(is_used[DELAY], values[DELAY], lengths)
    u = values[COSINE]
    with np.errstate(invalid="ignore", divide="ignore"):
        # A level line's up is upright. The image in an upright wall is at the user's height.
        v = np.where(is_used[UP_COSINE], values[UP_COSINE], np.sum(direct * frames[:, 2], axis=1) / lengths)
        local = np.column_stack([u, arrivals["side"] * np.sqrt(1 - u * u - v * v), v])
        rays = lengths[:, None] * np.einsum("ni,nik->nk", local, frames)
        # The image in a floor or a ceiling is straight below or above the user, so the cone gives its range.
        lengths = np.where(is_used[DELAY], lengths, np.sum(direct * frames[:, 0], axis=1) / u)
        rises = rng.choice([-1, 1], len(drawn)) * np.sqrt(lengths**2 - np.sum(direct[:, :2] ** 2, axis=1))
        is_level = ~is_used[UP_COSINE] & (rng.random(len(drawn)) < 0.25)
        rays[is_level] = np.column_stack([direct[:, :2], rises])[is_level]
        gaps = np.linalg.norm(rays - direct, axis=1, keepdims=True)
        normals = (rays - direct) / gaps
        shares = np.sum((rays + direct) / 2 * normals, axis=1) / np.sum(rays * normals, axis=1)
    is_sound = (shares > 0) & (shares < 1)
    centres = paths.stations[drawn] + shares[:, None] * rays
    return centres[is_sound][:PLANES_TRIED], normals[is_sound][:PLANES_TRIED]


def _ratios(paths: _Paths, centres: FloatArray, normals: FloatArray, extent: float) -> FloatArray:
    """N(e; S) / clutter of each path as the single bounce off each plane, shape (planes, paths)."""
    single = np.float32  # which is twice as quick, and precise enough once the origin is among the users
    origin = paths.users[0]
    offsets = np.sum((centres - origin) * normals, axis=1, keepdims=True).astype(single)
    normals = normals.astype(single)
    direct = (paths.users - paths.stations).astype(single)
    user_heights = normals @ (paths.users - origin).T.astype(single) - offsets
    station_heights = normals @ (paths.stations - origin).T.astype(single) - offsets
    product = user_heights * station_heights
    lengths = np.sqrt(np.sum(direct**2, axis=1) + 4 * np.abs(product))
    is_possible = (product > 0) & (
        lengths * np.abs(station_heights) > NEAR_STATION_M * np.abs(user_heights + station_heights)
    )
    squared = np.zeros_like(lengths)
    peaks = np.ones(len(direct))
    for i, span in ((COSINE, 2.0), (UP_COSINE, math.pi / 2), (DELAY, extent)):
        is_used = paths.arrivals["used"][:, i] > 0
        if is_used.any():
            expected = lengths
            if i != DELAY:
                axes = paths.frames[:, i].astype(single)
                expected = (np.sum(axes * direct, axis=1) - 2 * user_heights * (normals @ axes.T)) / lengths
            variances = WIDENING * paths.arrivals["variance"][:, i] + TOLERANCES[i] ** 2
            squared += (expected - paths.arrivals["value"][:, i].astype(single)) ** 2 * (is_used / variances).astype(
                single
            )
            peaks *= np.where(is_used, span / np.sqrt(2 * math.pi * variances), 1)
    return np.asarray(is_possible * peaks.astype(single) * np.exp(-0.5 * np.minimum(squared, 100)))


def _votes(paths: _Paths, ratios: FloatArray) -> FloatArray:
    """Each plane's log ratio."""
    counts = np.bincount(paths.links)
    means = np.add.reduceat(ratios, np.cumsum(counts) - counts, axis=1) / counts.astype(np.float32)
    return np.asarray(np.max([np.log(1 - p + p * means).sum(axis=1) for p in HIT_RATES], axis=0))


def _jittered(
    centre: FloatArray, normal: FloatArray, scale: float, keeps_lean: bool, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Planes around one, which is the first."""
    steps = scale * rng.normal(size=(JITTERED, 4))
    steps[0] = 0
    turns = JITTER_ANGLE * steps[:, 1:] * ((0, 0, 1) if keeps_lean else 1)
    normals = normal + np.cross(turns, normal)
    return centre + JITTER_M * steps[:, :1] * normal, normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _bounces(paths: _Paths, centre: FloatArray, normal: FloatArray) -> FloatArray:
    """Where each path would meet a plane, shape (paths, 3)."""
    user_heights, station_heights = (((ends - centre) @ normal)[:, None] for ends in (paths.users, paths.stations))
    images = paths.users - 2 * user_heights * normal
    return np.asarray(paths.stations + station_heights / (user_heights + station_heights) * (images - paths.stations))


def _plane(centre: FloatArray, normal: FloatArray) -> Plane:
    along = np.cross(normal, np.eye(3)[np.abs(normal).argmin()])
    along /= np.linalg.norm(along)
    return Plane(centre, np.array([along, np.cross(normal, along), normal]), np.diag(START_SIGMAS**2))
