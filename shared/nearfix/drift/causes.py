"""What shifts all that one station measures, by Δ(x) at the place x: a knock, or an echo that is taken for direct.

Each cause has unknowns θ whose prior is the unit Gaussian.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from nearfix.drift.linearisation import METRES
from nearfix.model.geometry import PLACE_TERMS, POSE_TERMS, TURN_TERMS, Pose, frame, moved
from nearfix.types import FloatArray

KNOCK_SIGMAS = np.array([math.radians(6), math.radians(3), math.radians(3), 0.3, 0.3, 0.15])
"""The prior of a knock's angles and move, in radians and metres."""
_KNOCK_TERMS = np.eye(len(POSE_TERMS))[:, TURN_TERMS + PLACE_TERMS] * KNOCK_SIGMAS
_MOTIONS = {(): 0.1, (0,): 0.3, (0, 1, 2): 0.25, (3, 4, 5): 0.25, (0, 1, 2, 3, 4, 5): 0.1}
"""The unknowns of no motion, a turn about the vertical, any turn, a move, and both, with the probability of each."""
_DISTANCES = np.r_[-np.geomspace(1, 0.003, 30), np.geomspace(0.003, 1, 30)]
"""Of a mirror from the station, as shares of the site's extent."""


class Cause(Protocol):
    @property
    def start(self) -> FloatArray:
        """The θ from which a fit starts."""

    def shifts(self, unknowns: FloatArray, positions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Δ with the delay in metres, shape (places, 4), and its derivatives by θ."""


class Knock(NamedTuple):
    """The station was turned and moved."""

    pose: Pose
    terms: FloatArray
    """The change of its POSE_TERMS, as far as that is known."""

    @property
    def start(self) -> FloatArray:
        return np.asarray(self.terms[TURN_TERMS + PLACE_TERMS] / KNOCK_SIGMAS)

    def shifts(self, unknowns: FloatArray, positions: FloatArray) -> tuple[FloatArray, FloatArray]:
        changed = moved(self.pose, _KNOCK_TERMS @ unknowns)
        shifts = changed.direct_path(positions) - self.pose.direct_path(positions)
        return METRES * shifts, METRES[:, None] * changed.pose_jacobian(positions) @ _KNOCK_TERMS


class Image(NamedTuple):
    """The station is blocked, and receives the user's image in a plane."""

    pose: Pose
    normal: FloatArray
    extent: float
    """The plane's distance from the station is θ times this."""
    start: FloatArray

    def shifts(self, unknowns: FloatArray, positions: FloatArray) -> tuple[FloatArray, FloatArray]:
        to_plane = self.extent * unknowns[0] - (positions - self.pose.position) @ self.normal
        images = positions + 2 * to_plane[:, None] * self.normal
        slopes = self.pose.position_jacobian(images) @ (2 * self.extent * self.normal)
        return METRES * (self.pose.direct_path(images) - self.pose.direct_path(positions)), (METRES * slopes)[..., None]


def images_like(knock: Knock, extent: float, positions: FloatArray, weights: FloatArray) -> list[Image]:
    """In a level plane, and in upright ones along and across the array: the images that come nearest to a knock.

    `weights` are those of the squared gaps in Δ.
    """
    pose, images = knock.pose, []
    shifts = shift_of(pose, knock.terms, positions)
    for normal in frame(pose.rotation):
        options = [Image(pose, normal, extent, np.array([distance])) for distance in _DISTANCES]
        gaps = [np.sum(weights * (each.shifts(each.start, positions)[0] - shifts) ** 2) for each in options]
        images.append(options[int(np.argmin(gaps))])
    return images


def shift_of(pose: Pose, terms: FloatArray, positions: FloatArray) -> FloatArray:
    """Δ of a change of the POSE_TERMS."""
    return np.asarray(METRES * (moved(pose, terms).direct_path(positions) - pose.direct_path(positions)))


def plainest_motion(mean: FloatArray, covariance: FloatArray) -> tuple[FloatArray, float]:
    """From the posterior of a Knock's θ: the POSE_TERMS of the likeliest motion, and the nats that all gain over it.

    The evidence for holding some unknowns at zero is their posterior's density there over their prior's.
    """
    options = []
    for free, probability in _MOTIONS.items():
        held = [i for i in range(len(mean)) if i not in free]
        spread = covariance[np.ix_(held, held)]
        pull = np.linalg.solve(spread, mean[held])
        unknowns = mean - covariance[:, held] @ pull
        unknowns[held] = 0
        options.append((math.log(probability) - (mean[held] @ pull + np.linalg.slogdet(spread)[1]) / 2, unknowns))
    _, unknowns = max(options, key=lambda option: option[0])
    return _KNOCK_TERMS @ unknowns, float(np.logaddexp.reduce([nats for nats, _ in options]))
