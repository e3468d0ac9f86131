"""From planes to walls: the rectangle round each one's bounces, and the walls that are not worth keeping."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nearfix.fusion.packing import LEVEL
from nearfix.fusion.routes.records import MOST_BOUNCES
from nearfix.fusion.routes.room import Found, Room
from nearfix.site.walls import Wall
from nearfix.types import FloatArray
from nearfix.walls.adjustment import Plane

# These are round numbers, chosen with simulated and ray-traced rooms in view.
SURE_NATS = 2.0
"""Only a pair with this log ratio shows where a wall reaches."""
SURE_SHARE = 0.5
"""It also needs this share of the median of the wall's single bounces, or chance pairs would stretch a small face."""
MARGIN_M = 0.2
"""A wall reaches this far beyond its outermost bounce."""
LEAST_SIGMAS = np.array([0.002, 1e-4, 1e-4])
"""Added to a wall's errors, in metres and radians: no real wall is flatter."""
SAME_ANGLE = math.radians(5)
SAME_PLANE_M = 0.15
"""Two walls are one if they are within SAME_ANGLE and this distance, beyond three standard deviations."""
HIDDEN_SHARE = 0.6
"""A wall is a ghost if this share of its single bounces would have to pass through stronger walls."""


@dataclass(frozen=True, eq=False)
class Bounces:
    """The paths of all epochs that bounce off one wall."""

    points: FloatArray
    """Of all sure bounces, shape (bounces, 3)."""
    ends: FloatArray
    """For each sure single bounce, the user, the bounce and the station, shape (single bounces, 3, 3)."""
    evidence: float
    """The sum of the single bounces' log ratios."""
    misfit: float
    """The median of their squared Mahalanobis distances for each coordinate; infinite without one."""


def collect_bounces(room: Room, epochs: Sequence[Found]) -> list[Bounces]:
    """For each of the room's walls."""
    routes = room.routes[np.concatenate([found.pairs["route"] for found in epochs])]
    log_ratios = np.concatenate([found.pairs["log_ratio"] for found in epochs])
    misfits = np.concatenate([f.pairs["squared_distance"] / f.arrivals["count"][f.pairs["arrival"]] for f in epochs])
    points = np.concatenate([found.predictions["bounces"] for found in epochs])
    users = np.repeat([found.best["position"] for found in epochs], [len(found.pairs) for found in epochs], axis=0)
    ends = np.stack([users, points[:, 0], room.stations["position"][routes["station"]]], axis=1)
    is_bounce = np.arange(MOST_BOUNCES) < routes["bounces"][:, None]
    collected = []
    for w in range(len(room.walls)):
        is_on_wall = is_bounce & (routes["walls"] == w)
        is_single = is_on_wall[:, 0] & (routes["bounces"] == 1)
        evidence = float(log_ratios[is_single].sum())
        misfit, typical = math.inf, 0.0
        if is_single.any():
            misfit, typical = float(np.median(misfits[is_single])), float(np.median(log_ratios[is_single]))
        is_sure = log_ratios > max(SURE_NATS, SURE_SHARE * typical)
        collected.append(Bounces(points[is_on_wall & is_sure[:, None]], ends[is_single & is_sure], evidence, misfit))
    return collected


def wall_round(plane: Plane, points: FloatArray, name: str, hit_rate: float | None = None) -> Wall:
    """The wall in this plane that holds the points. Its edges are level, or else make the smallest rectangle."""
    normal = plane.frame[2]
    if abs(normal[2]) < LEVEL:
        level = np.cross((0.0, 0.0, 1.0), normal)
        choices = level[None] / np.linalg.norm(level)
    else:
        angles = np.radians(np.arange(90))
        choices = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane.frame[:2]
    areas = np.ptp(points @ choices.T, axis=0) * np.ptp(points @ np.cross(normal, choices).T, axis=0)
    along = choices[areas.argmin()]
    axes = np.array([along, np.cross(normal, along)])
    local = (points - plane.centre) @ axes.T
    (s0, t0), (s1, t1) = local.min(axis=0) - MARGIN_M, local.max(axis=0) + MARGIN_M
    corners = plane.centre + np.array([(s0, t0), (s1, t0), (s1, t1), (s0, t1)]) @ axes
    wall = Wall(id=name, corners=tuple(map(tuple, corners)), position_sigma=0.0, rotation_sigma=0.0, hit_rate=hit_rate)
    change = np.eye(3)  # from the plane's errors to the wall's, which has another centre and other axes
    change[0, 1:] = plane.frame[:2] @ (wall.centre - plane.centre)
    change[1:, 1:] = wall.frame[:2] @ plane.frame[:2].T
    covariance = change @ plane.covariance @ change.T
    return replace(wall, covariance=tuple(map(tuple, (covariance + covariance.T) / 2 + np.diag(LEAST_SIGMAS**2))))


def is_same_plane(wall: Wall, other: Wall) -> bool:
    """Whether the centre of `other` lies in the plane of `wall`, and it faces the same way."""
    *place, height = wall.frame @ (other.centre - wall.centre)
    lever = np.array([1.0, *place])
    variance = lever @ wall.full_covariance @ lever + other.full_covariance[0, 0]
    is_parallel = abs(wall.normal @ other.normal) > math.cos(SAME_ANGLE)
    return bool(is_parallel and abs(height) < SAME_PLANE_M + 3 * math.sqrt(variance))


def is_hidden(bounces: Bounces, others: Sequence[Wall]) -> bool:
    """Whether most of a wall's single bounces lie behind other walls.

    Three bounces between two parallel walls act as one mirror behind them. So do the floor and the ceiling together,
    for users at one height.
    """
    is_blocked = np.zeros(len(bounces.ends), bool)
    for wall in others:
        local = (bounces.ends - wall.centre) @ wall.frame.T
        bounce, ends = local[:, 1:2], local[:, ::2]
        crosses = bounce[..., 2] * ends[..., 2] < 0
        share = bounce[..., 2] / np.where(crosses, bounce[..., 2] - ends[..., 2], 1)
        crossing = bounce[..., :2] + share[..., None] * (ends - bounce)[..., :2]
        is_blocked |= (crosses & np.all(np.abs(crossing) < wall.size / 2, axis=-1)).any(axis=1)
    return bool(is_blocked.mean() > HIDDEN_SHARE)
