"""The twin's evidence of the walls: W = ∫ p(x)·L(x) dx, summed over the same points as in fusion."""

import numpy as np
from scipy import stats

OFFSETS = 0.06 * np.arange(-3, 29)
"""Of a wall, outwards from the area's edge."""


def uses_walls(view):
    site = view.scene.site
    is_line = view.has_paths and view.station.array.dimensions == 1
    return site.environment == "reflective" and site.dimensions == 2 and is_line and not view.wideband


def station_ratio(view, others, images, tx_levels):
    """One station's likelihood ratio, shape (points, offsets), for images of shape (points, offsets, 3).

    An image's distance and direction count for its level and spread as if the wall were at the edge.
    """
    rays = images - view.station.position
    distances = np.sqrt(np.einsum("pok,pok->po", rays, rays))
    cosines, ahead = (rays @ view.station.frame[k] / distances for k in (0, 1))
    at_edge = np.flatnonzero(OFFSETS == 0)
    ratio, clutter = 0.5, len(view.records) / (2 * 2.0)  # over 2 in the cosine, and 2 nepers
    for i in others:
        u, sigma = view.means[i, 0], np.hypot(view.sigmas[i, 0], 0.04 / distances[:, at_edge])
        ends = np.sort(cosines[:, [0, -1]])
        gated = np.abs(np.clip(u, ends[:, :1], ends[:, 1:]) - u) < np.sqrt(50) * sigma
        if not gated.any():
            continue
        loss = tx_levels[:, None] - view.path_loss(images[:, at_edge]) - view.levels[i]
        ratio = ratio + 0.5 * gated * stats.t.pdf(u, 3, cosines, sigma) * stats.norm.pdf(loss, 0.9, 0.6) / clutter
    return np.where(ahead[:, at_edge] > 0.2, ratio, 1.0)


def likelihood_ratio(scene, members, points, tx_levels):
    """L(x) at points of shape (points, 3)."""
    taken = {(member.view, member.index) for member in members}
    at_edges = beyond = 1.0
    for axis in (0, 1):
        for walls in (scene.lower[axis] - OFFSETS, scene.upper[axis] + OFFSETS):
            images = np.repeat(points[:, None], len(OFFSETS), axis=1)
            images[..., axis] = 2 * walls - images[..., axis]
            ratios = np.ones(images.shape[:2])
            for view in filter(uses_walls, scene.views):
                others = [i for i in range(len(view.records)) if (view, i) not in taken]
                ratios *= station_ratio(view, others, images, tx_levels)
            at_edges *= 0.1 + 0.9 * ratios[:, OFFSETS == 0][:, 0]
            beyond *= 0.3 + 0.7 * ratios.mean(axis=1)
    return 0.4 * at_edges + 0.5 * beyond + 0.1


def grid(state, covariance):
    """Points within 3.1 standard deviations of a Gaussian's mean, and their weights."""
    variances, axes = np.linalg.eigh(covariance)
    steps = np.clip(0.08 / np.sqrt(variances), (0.5, 0.25), 1.5)
    white = np.mgrid[-13:14, -13:14].reshape(2, -1).T * steps
    white = white[np.linalg.norm(white, axis=1) < 3.1]
    points = state[:3] + np.pad(white * np.sqrt(variances) @ axes.T, ((0, 0), (0, 1)))
    return points, stats.norm.pdf(white).prod(axis=1)


def bearing(scene, path):
    """Points inside the area that have the cosine of a level line's path, and their weights."""
    view, station = path.view, path.view.station
    (u, q, *_), sigma = view.means[path.index], view.sigmas[path.index, 1]
    ranges = scene.extent * np.arange(1, 401) / 400
    rise = scene.site.user_height - station.position[2]
    ahead = np.sqrt(np.maximum(ranges**2 * (1 - u * u) - rise**2, 0))
    points = station.position + np.column_stack([u * ranges, ahead, np.full(400, rise)]) @ station.frame
    misses = (1 / ranges - q) / sigma * view.ranged[path.index]
    kept = (ahead > 0) & (misses**2 < 50) & ((points > scene.lower) & (points < scene.upper))[:, :2].all(axis=1)
    return points[kept], (ranges * stats.t.pdf(misses, 3))[kept]


def log_wall_ratio(scene, members, fitted_state, state, covariance):
    """ln W for a hypothesis that has this state and covariance inside the site."""
    paths = [member for member in members if member.role != "place"]
    if not paths or not any(map(uses_walls, scene.views)):
        return 0.0
    covariance = covariance * np.mean([member.inflation() for member in members])
    if np.linalg.eigvalsh(covariance).max() < 1:
        points, weights = grid(state, covariance)
        tx_levels = np.full(len(points), max(path.tx_level(fitted_state) for path in paths))
    elif len(members) == 1 and paths[0].role == "direct" and uses_walls(paths[0].view):
        points, weights = bearing(scene, paths[0])
        tx_levels = paths[0].view.levels[paths[0].index] + paths[0].view.path_loss(points)
    else:
        return 0.0
    if len(points) == 0:
        return 0.0
    return np.log(np.average(likelihood_ratio(scene, members, points, tx_levels), weights=weights))
