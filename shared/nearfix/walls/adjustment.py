"""One step of fitting the learnt walls, the positions and the clocks together.

With the linear model of `fusion.routes.room` at each epoch, eliminating its position and clocks leaves the weights

    W̃ = W − W·A·(Aᵀ·W·A)⁻¹·Aᵀ·W,

and the normal equations N = Σ Gᵀ·W̃·G and η = Σ Gᵀ·W̃·e over the errors of all walls and poses. Only the learnt walls
move, by N_ll⁻¹·η_l. The others' errors, of covariance Σ_o, are the same at every epoch, and so no number of epochs
averages them out: with B = N_ll⁻¹·N_lo, the learnt walls' covariance is N_ll⁻¹ + B·Σ_o·Bᵀ, but for `INFLATION`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nearfix.fusion.routes.records import WALL_TERMS
from nearfix.fusion.routes.room import Found, Room
from nearfix.site.walls import Wall
from nearfix.types import FloatArray
from nearfix.walls.sightings import SURVEY_SIGMA_M, Sighting

STEP_SIGMAS = np.array([0.5, 0.1, 0.1])
"""A weak prior on each step's shift in metres and slopes in radians, for a wall that few paths determine."""
NEARLY_PLUMB = math.radians(3)
PLUMB_SIGMA = math.radians(0.5)
"""A wall within NEARLY_PLUMB of upright or level is drawn to that by a prior this wide. Panels overrule it with ease,
but lines of antennas can hardly measure a wall's lean."""
INFLATION = 16.0
"""The factor on N_ll⁻¹. Unresolved echoes and the arrays' biases are alike at neighbouring places."""


@dataclass(frozen=True, eq=False)
class Plane:
    """A plane with its error. `frame` and `covariance` are as a `Wall`'s, about the point `centre`."""

    centre: FloatArray
    frame: FloatArray
    covariance: FloatArray


def pair_all(room: Room, sightings: Sequence[Sighting]) -> list[Found]:
    """Each sighting's paths paired with routes, from its own position. Those with no pair are left out."""
    given = room.estimates(np.array([s.position for s in sightings]), np.array([s.covariance for s in sightings]))
    is_surveyed = np.array([sighting.is_surveyed for sighting in sightings])
    given["prior_mean"][is_surveyed] = given["position"][is_surveyed]
    given["prior_precision"][is_surveyed] = 1 / SURVEY_SIGMA_M**2
    found = [room.search(sighting.candidates, given[k : k + 1]) for k, sighting in enumerate(sightings)]
    return [one for one in found if len(one.pairs)]


def adjusted_planes(room: Room, epochs: Sequence[Found]) -> list[Plane]:
    """The planes of the room's learnt walls, in their order, after one Gauss-Newton step."""
    normal = np.zeros_like(room.error_covariance)
    gradient = np.zeros(len(normal))
    for found in epochs:
        model = room.linearise(found)
        weighted = model.by_errors.T * model.weights
        coupling = weighted @ model.by_state
        normal += weighted @ model.by_errors - coupling @ model.state_covariance @ coupling.T
        gradient += weighted @ model.residuals  # the epoch is at its own best fit, so its part of η is zero already
    learnt = [wall for wall in room.site.walls if wall.is_learnt]
    own = slice(room.wall_terms - WALL_TERMS * len(learnt), room.wall_terms)
    information, gradient = normal[own, own].copy(), gradient[own]
    blocks = [slice(WALL_TERMS * k, WALL_TERMS * (k + 1)) for k in range(len(learnt))]
    for block, wall in zip(blocks, learnt, strict=True):
        slopes, leans = _leans(wall)
        information[block, block] += np.diag(STEP_SIGMAS**-2) + slopes.T @ slopes / PLUMB_SIGMA**2
        gradient[block] += slopes.T @ leans / PLUMB_SIGMA**2
    inverse = np.linalg.inv(information)
    step = inverse @ gradient
    carried = inverse @ normal[own]
    carried[:, own] = 0
    covariance = INFLATION * inverse + carried @ room.error_covariance @ carried.T
    return [_moved(wall, step[block], covariance[block, block]) for block, wall in zip(blocks, learnt, strict=True)]


def _leans(wall: Wall) -> tuple[FloatArray, FloatArray]:
    """The normal's components that are zero if the wall is plumb or level, and how its errors would reduce them."""
    along, across, normal = wall.frame
    components = []
    if abs(normal[2]) < NEARLY_PLUMB:
        components = [2]
    elif math.hypot(*normal[:2]) < NEARLY_PLUMB:
        components = [0, 1]
    return np.column_stack([np.zeros(3), along, across])[components], normal[components]


def _moved(wall: Wall, step: FloatArray, covariance: FloatArray) -> Plane:
    along, across, normal = wall.frame
    turned = normal - step[1] * along - step[2] * across
    turned /= np.linalg.norm(turned)
    across = np.cross(turned, along)
    across /= np.linalg.norm(across)
    return Plane(wall.centre + step[0] * normal, np.array([np.cross(across, turned), across, turned]), covariance)
