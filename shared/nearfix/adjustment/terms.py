"""A station's unknowns, which are the eight `model.geometry.POSE_TERMS`, and their priors.

A phase ramp across the antennas adds a constant *offset* to a cosine, and a turn adds an amount that depends on the
direction. Only a spread of directions tells the two apart, so the offsets are adjusted with the pose. They are the one
part of the antennas' gains that the samples alone cannot show. A line has one cosine, and so the first four terms.
"""

import numpy as np

from nearfix.model.geometry import OFFSET_TERMS, PLACE_TERMS, POSE_TERMS, TURN_TERMS, pose_step
from nearfix.site.model import Site, Station
from nearfix.types import FloatArray

TERMS = len(POSE_TERMS)


def term_count(station: Station) -> int:
    """How many of the terms its cosines depend on: 4 or 8."""
    return TERMS if station.array.dimensions > 1 else TERMS // 2


def pose_prior(station: Station, metres: float = 0.0, radians: float = 0.0, offset: float = 0.0) -> FloatArray:
    """The covariance, shape (8, 8), with these standard deviations of each coordinate, angle and cosine offset."""
    sigmas = np.zeros(TERMS)
    sigmas[PLACE_TERMS] = metres
    sigmas[TURN_TERMS] = radians
    sigmas[OFFSET_TERMS] = offset
    sigmas[term_count(station) :] = 0
    return np.diag(sigmas**2)


def stated_priors(site: Site) -> FloatArray:
    """The covariances that the site itself states, shape (stations, 8, 8). They are zero for an exact pose."""
    return np.array([station.full_pose_covariance for station in site.stations])


def displacement(start: Station, end: Station) -> FloatArray:
    """The step that moves `start` to `end`."""
    turn = end.rotation - start.rotation, end.tilt - start.tilt, end.roll - start.roll
    return pose_step(turn, np.subtract(end.position, start.position))
