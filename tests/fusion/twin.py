"""Fusion's weights in plain NumPy and SciPy, from a site, its reports, and which measurements each hypothesis takes.

It shares no code and no constant with the kernels. Derivatives are finite differences and densities are SciPy's. It
leaves out the search for hypotheses, grating lobes, and arrays that receive from behind.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from tests.fusion.twin_walls import log_wall_ratio

C = 299_792_458.0
METRES = np.array([1, 1, 1, C])


def derivative(function, x, step=1e-5):
    return np.array([(function(x + dx) - function(x - dx)) / (2 * step) for dx in step * np.eye(len(x))]).T


def wrap(gap, period):
    return gap - period * np.round(gap / period) if np.isfinite(period) else gap


class Scene:
    """A site that has an area, the model of its environment, and one epoch's reports."""

    def __init__(self, site, model, reports):
        self.site, self.model = site, model
        corners = [*site.area, *(station.position[:2] for station in site.stations)]
        self.extent = np.linalg.norm(np.ptp(corners, axis=0))
        heights = site.height_range or (site.user_height,) * 2
        self.lower, self.upper = np.column_stack([site.area, heights])
        self.on_clock = sum(station.timing_sigma is not None for station in site.stations) > 1
        self.free = [0, 1] + [2] * (site.dimensions == 3) + [3] * self.on_clock
        self.sizes = np.append(self.upper - self.lower, self.extent)
        self.views = [View(self, station, reports[station.id]) for station in site.stations]


class View:
    """One station's report."""

    def __init__(self, scene, station, report):
        self.scene, self.station, self.records = scene, station, report.measurements
        self.has_paths, self.wideband = bool(report.paths), station.subcarriers is not None
        self.means = self.records["mean"] * METRES
        self.covariances = self.records["covariance"] * np.outer(METRES, METRES)
        self.sigmas = np.sqrt(np.einsum("pii->pi", self.covariances))
        self.levels = np.log(np.abs(self.records["gain"]) / np.sqrt(report.noise_variance) + 1e-300)
        ahead = np.sqrt(np.maximum(1 - self.means[:, 0] ** 2 - self.means[:, 2] ** 2, 0))
        self.incident = self.levels + self.pattern_loss(ahead)
        self.strong = self.incident >= self.incident.max() + np.log(0.316)
        self.ranged = self.sigmas[:, 1] < np.maximum(2 / scene.extent, self.means[:, 1] / 5)
        self.samples = np.prod(station.radio.sample_shape)
        self.delay_period = C * station.radio.periods[3]

    def pattern_loss(self, ahead):
        return -self.scene.model.pattern_exponent * np.log(np.maximum(ahead, 0.2))

    def path_loss(self, position):
        ray = position - self.station.position
        distance = np.linalg.norm(ray, axis=-1)
        return np.log(distance) + self.pattern_loss(ray @ self.station.frame[1] / distance)


@dataclass
class Member:
    """A measurement, taken as a "direct" path, a "bounce" or a "place"."""

    view: View
    index: int
    role: str

    def used(self):
        view = self.view
        if self.role == "place":
            return list(range(view.scene.site.dimensions))
        useful = {0: True, 1: view.ranged[self.index], 2: True, 3: view.scene.on_clock}
        return [i for i in view.station.radio.observes if useful[i]]

    def degrees_of_freedom(self):
        view = self.view
        if self.role == "place":
            return 30
        return min(view.scene.model.degrees_of_freedom, view.samples - 2 * len(view.records))

    def excess(self):
        """A bounce's squared length less r², for a surface 2 m from the nearer end."""
        rise = abs(self.view.station.position[2] - self.view.scene.site.user_height)
        return 4 * 2 * (2 + rise) if self.role == "bounce" else 0.0

    def predict(self, state, pose_error=(0,) * 8, excess_error=0.0):
        if self.role == "place":
            return state - np.array([*pose_error[:2], pose_error[4], 0])
        x, y, rotation, cosine_offset, z, tilt, roll, up_offset = pose_error
        pose = self.view.station.pose
        turned = replace(pose, rotation=pose.rotation + rotation, tilt=pose.tilt + tilt, roll=pose.roll + roll)
        ray = state[:3] - pose.position - (x, y, z)
        length = np.sqrt(ray @ ray + self.excess() + excess_error)
        u, _, v = turned.frame @ ray / length
        return np.array([u + cosine_offset, 1 / length, v + up_offset, length + state[3]])

    def value(self):
        """As measured, but no path comes from further than twice the site's extent."""
        least = [-np.inf, -np.inf if self.role == "place" else 0.5 / self.view.scene.extent, -np.inf, -np.inf]
        return np.maximum(self.view.means[self.index], least)

    def residual(self, state):
        residual = self.value() - self.predict(state)
        residual[3] = wrap(residual[3], self.view.delay_period)
        return residual[self.used()]

    def scale(self, state):
        """The residual's scale matrix: the measurement's, the pose's, the clock's and the bounce's length's."""
        station = self.view.station
        total = self.view.covariances[self.index] + np.diag([0, 0, 0, (C * (station.timing_sigma or 0)) ** 2])
        if station.full_pose_covariance.any():
            by_pose = derivative(lambda error: self.predict(state, error), np.zeros(8))
            total += by_pose @ station.full_pose_covariance @ by_pose.T
        by_excess = derivative(lambda error: self.predict(state, excess_error=error[0]), np.zeros(1), 1e-2)
        total += (0.45 * self.excess()) ** 2 * by_excess @ by_excess.T
        return total[np.ix_(self.used(), self.used())]

    def log_likelihood(self, state):
        """Of the residual, and at the density's peak."""
        root = np.linalg.cholesky(self.scale(state))  # SciPy takes a matrix of such mixed units for singular
        white = np.linalg.solve(root, self.residual(state))
        density = stats.multivariate_t(0 * white, df=self.degrees_of_freedom())
        return density.logpdf([white, 0 * white] if len(white) > 1 else [white[0], 0]) - np.log(np.diag(root)).sum()

    def log_clutter(self):
        view, scene, used = self.view, self.view.scene, self.used()
        if self.role == "place":
            return -np.log(scene.extent**2 / 2 * (scene.sizes[2] if 2 in used else 1))
        total = -np.log(np.pi if 2 in used else 2) - (np.log(scene.extent) if 3 in used else 0)
        if 1 in used:
            total += stats.lomax.logpdf(self.value()[1], 1, 0, 1 / scene.extent + view.sigmas[self.index, 1])
        return total

    def tx_level(self, state):
        return self.view.levels[self.index] + self.view.path_loss(state[:3]) + (0.6 if self.role == "bounce" else 0)

    def inflation(self):
        scene, radio = self.view.scene, self.view.station.radio
        cells = radio.sample_shape[0] * (1 + scene.extent / C / radio.resolution[3])
        return 1 + scene.model.inflation / cells**0.4 if self.role == "direct" else 1


def newton_step(scene, members, state):
    """The reweighted Gauss-Newton step from a state, and the state's covariance, over the entries that are free."""
    precision = np.append([(2 / scene.extent) ** 2] * 2, 2 * np.pi / np.maximum(scene.sizes[2:], 1e-9) ** 2)
    information, gradient = np.diag(precision[scene.free]), 0
    for member in members:
        jacobian = derivative(member.predict, state)[np.ix_(member.used(), scene.free)]
        residual, inverse, nu = member.residual(state), np.linalg.inv(member.scale(state)), member.degrees_of_freedom()
        weight = min(1, (nu + len(residual)) / (nu + residual @ inverse @ residual))
        information = information + weight * jacobian.T @ inverse @ jacobian
        gradient = gradient + weight * jacobian.T @ inverse @ residual
    return np.linalg.solve(information, gradient), np.linalg.inv(information)


def log_ratio(scene, members, state, covariance):
    """ln R, by Laplace's method."""
    if len(members) == 1:
        return 0.0
    occam = np.linalg.slogdet(2 * np.pi * covariance[np.ix_(scene.free, scene.free)])[1] / 2
    occam -= np.log(scene.sizes[scene.free]).sum()
    return occam + sum(member.log_likelihood(state)[0] - member.log_clutter() for member in members)


def truncate(scene, state, covariance):
    """ln P(inside the site), and the position's mean and covariance there. The edges are known to 0.1 m."""
    size = scene.site.dimensions
    state, covariance, log_inside = state.copy(), covariance[:size, :size], 0.0
    for i in range(size):
        sigma = np.sqrt(covariance[i, i] + 0.1**2)
        edges = (np.array([scene.lower[i], scene.upper[i]]) - state[i]) / sigma
        mass = -np.diff(stats.norm.sf(edges))[0]
        log_inside += np.log(max(mass, np.exp(-15)))
        if np.exp(-15) < mass < 1 - 1e-9:
            mean, variance = stats.truncnorm.stats(*edges)
            slope = covariance[i] / sigma
            state[:size] += slope * mean
            covariance = covariance - min(1 - variance, 0.999) * np.outer(slope, slope)
    return log_inside, state, covariance


def cues_of(scene, members, fitted_state, state):
    """By name; those that are left out are zero."""
    cues, paths = defaultdict(float), [member for member in members if member.role != "place"]
    if not paths:
        return cues
    tx_level = max(path.tx_level(fitted_state) for path in paths)
    cues["single_path"] = float(len(members) == 1)
    for path in paths:
        view, i, resolution = path.view, path.index, path.view.station.radio.resolution
        deficit = view.incident.max() - view.incident[i]
        excess_loss = np.log1p((max(tx_level - path.tx_level(state), 0) / 0.5) ** 2)
        cues["misfit"] += np.diff(path.log_likelihood(fitted_state))[0]
        if view.wideband:
            delays = wrap(view.means[i, 3] - view.means[view.strong, 3], view.delay_period)
            cues["excess_delay"] += np.log1p(max(delays.max(), 0) / (C * resolution[3]))
        if path.role == "bounce":
            cues["bounces"] += 1
            cues["bounce_level_deficit"] += deficit
            continue
        cues["direct_paths"] += 1
        cues["excess_loss"] += excess_loss
        cues["wideband_level_deficit" if view.wideband else "level_deficit"] += deficit
        if not view.wideband:
            elsewhere = np.linalg.norm((view.means - view.means[i])[:, [0, 2]], axis=1) > resolution[0]
            runner_up = view.levels[elsewhere].max(initial=np.log(3 / np.sqrt(view.samples)))
            cues["dominance"] += np.clip(view.levels[i] - runner_up, 0, 3)
    for view in scene.views:
        if not view.has_paths:
            continue
        distance = np.linalg.norm(state[:3] - view.station.position)
        q, sigma = view.means[:, 1], view.sigmas[:, 1]
        cues["excess_rx_level"] += np.clip(view.incident.max() - (tx_level - np.log(distance)), 0, 1.5)
        needed = (view.incident - np.log(np.maximum(q + 3 * sigma, 0.5 / scene.extent)))[view.ranged]
        cues["excess_tx_level"] = max(cues["excess_tx_level"], min(needed.max(initial=-np.inf) - tx_level, 1.5))
        sure = (q - 5 * sigma)[view.ranged & view.strong].max(initial=0)
        cues["shorter_paths"] += np.clip((sure * distance - 1) / 0.1, 0, 1)
    return cues


def weigh(scene, hypotheses):
    """For hypotheses of (members, fitted state, fitted covariance): their cues, ln W, log weights and probabilities."""
    ratios = [log_ratio(scene, *hypothesis) for hypothesis in hypotheses]
    images = defaultdict(lambda: [0.0])  # for each measurement, the logarithms of the denominator's terms
    for (members, *_), ratio in zip(hypotheses, ratios, strict=True):
        if len(members) > 1 and scene.model.coincidence and all(member.role != "place" for member in members):
            for member in members:
                images[member.view, member.index].append(ratio + (len(members) - 1) * np.log(scene.model.coincidence))
    all_cues, log_weights, inside = [], [], []
    for (members, fitted_state, fitted_covariance), ratio in zip(hypotheses, ratios, strict=True):
        log_inside, state, covariance = truncate(scene, fitted_state, fitted_covariance)
        cues = cues_of(scene, members, fitted_state, state)
        total = log_inside + ratio + sum(scene.model.weights[name] * value for name, value in cues.items())
        total -= max(logsumexp(images[member.view, member.index]) for member in members)
        for member in members:
            if member.role == "place":
                probabilities = member.view.records["weight"]
                total += np.log(probabilities[member.index] / (1 - probabilities.sum()))
        all_cues.append(cues)
        log_weights.append(total)
        inside.append((members, fitted_state, state, covariance))
    contending = np.array(log_weights) > max(log_weights) - 8
    walls = np.array([max(log_wall_ratio(scene, *h), 0) if c else 0 for h, c in zip(inside, contending, strict=True)])
    log_weights = log_weights + walls
    return all_cues, walls, log_weights, np.exp(log_weights - logsumexp([0, *log_weights]))
