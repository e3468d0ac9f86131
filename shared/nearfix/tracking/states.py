"""From beliefs to states: one position and velocity an epoch, and whether to act on them."""

import numpy as np

from nearfix.fusion.results import CHI2_95, CHI2_95_3D
from nearfix.tracking.records import FINDINGS, STATE, Model, Records
from nearfix.types import FloatArray

_CHI2_95 = {2: CHI2_95, 3: CHI2_95_3D}


def summarise(model: Model, beliefs: Records, epochs: Records, candidates: Records, scale: float) -> Records:
    """The states of beliefs of shape (epochs, components), with their covariances multiplied by `scale`.

    The mean is that of the components near the heaviest, since a mean of two tracks lies on neither.
    The covariance is the second moment about it: of those components, or of all when they hold under 95%.
    """
    d, states = model.dimensions, np.zeros(len(beliefs), STATE)
    beliefs = beliefs[:, : max(int((beliefs["weight"] > 0).sum(axis=1).max()), 1)]
    weights, means, leader = beliefs["weight"], beliefs["mean"][..., : 2 * d], beliefs[:, 0]
    offsets = means - means[:, :1]
    near = weights * (np.linalg.norm(offsets[..., :d], axis=2) <= model.wrong_distance)
    shift = np.einsum("ec,eci->ei", _shares(near), offsets)
    mean, offsets = means[:, 0] + shift, offsets - shift[:, None]
    united = near.sum(axis=1) >= 0.95
    shares = _shares(np.where(united[:, None], near, weights))
    covariance = np.einsum("ec,ecij->eij", shares, beliefs["covariance"][..., : 2 * d, : 2 * d])
    covariance = scale * (covariance + (shares[..., None] * offsets).transpose(0, 2, 1) @ offsets)
    covariance = (covariance + covariance.transpose(0, 2, 1)) / 2

    apart = np.linalg.norm(candidates["position"][epochs["first"], :d] - mean[:, :d], axis=1) > model.wrong_distance
    absent = leader["weight"] == 0
    faults = [  # in the order of FINDINGS
        absent,
        (epochs["ok"] > 0) & apart & (leader["since_ok"] > 0),
        ~united,
        _CHI2_95[d] * np.linalg.eigvalsh(covariance[:, :d, :d])[:, -1] > model.widest**2,
        (near * beliefs["confirmed"]).sum(axis=1) < 0.5,
    ]
    states["finding"] = np.select(faults, range(1, len(FINDINGS)), 0)
    mean[absent] = covariance[absent] = np.nan
    states["position"][:, :d], states["velocity"][:, :d] = mean[:, :d], mean[:, d:]
    states["covariance"][:, :d, :d] = covariance[:, :d, :d]
    states["velocity_covariance"][:, :d, :d] = covariance[:, d:, d:]
    return states


def _shares(weights: FloatArray) -> FloatArray:
    shares: FloatArray = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    return shares
