"""From beliefs to states: one position and velocity an epoch, and whether to act on them."""

import numpy as np
from numpy.typing import NDArray

from nearfix.fusion.results import CHI2_95, CHI2_95_3D
from nearfix.timing import Fault
from nearfix.tracking.records import STATE, Finding, Model, Records
from nearfix.types import FloatArray

_CHI2_95 = {2: CHI2_95, 3: CHI2_95_3D}
_OF_CLOCK = {fault: Finding[fault.name] for fault in Fault if fault >= Fault.STEP_BACK}
"""The faults of the time that degrade a state."""


def summarise(model: Model, beliefs: Records, epochs: Records, candidates: Records) -> Records:
    """The states of beliefs of shape (epochs, components), without the bias that `widen` adds.

    The mean is that of the components near the heaviest, since a mean of two tracks lies on neither.
    The covariance is the second moment about it: of those components, or of all when they hold under 95%.
    """
    d = model.dimensions
    most_used = int((beliefs["weight"] > 0).sum(axis=1).max())
    beliefs = beliefs[:, : max(most_used, 1)]
    weights = beliefs["weight"]
    means = beliefs["mean"][..., : 2 * d]

    from_heaviest = means - means[:, :1]
    near_weights = np.where(np.linalg.norm(from_heaviest[..., :d], axis=2) <= model.ok_error, weights, 0.0)
    shift = np.einsum("ec,eci->ei", _normalised(near_weights), from_heaviest)
    mean = means[:, 0] + shift

    unimodal = near_weights.sum(axis=1) >= 0.95
    shares = _normalised(np.where(unimodal[:, None], near_weights, weights))
    from_mean = from_heaviest - shift[:, None]
    within = np.einsum("ec,ecij->eij", shares, beliefs["covariance"][..., : 2 * d, : 2 * d])
    between = (shares[..., None] * from_mean).transpose(0, 2, 1) @ from_mean
    covariance = model.state_scale * (within + between)
    covariance = (covariance + covariance.transpose(0, 2, 1)) / 2

    no_track = weights[:, 0] == 0
    from_fix = np.linalg.norm(candidates["position"][epochs["first"], :d] - mean[:, :d], axis=1)
    conditions = {  # the first that holds is the state's finding
        Finding.LOST_TO_CLOCK: no_track & (epochs["fault"] >= Fault.STEP_BACK),
        Finding.NO_TRACK: no_track,
        **{finding: epochs["fault"] == fault.value for fault, finding in _OF_CLOCK.items()},
        Finding.FIX_ELSEWHERE: (epochs["ok"] > 0) & (from_fix > model.ok_error),
        Finding.AMBIGUOUS: ~unimodal,
        Finding.UNCERTAIN: _too_wide(model, covariance[:, :d, :d]),
        Finding.UNCONFIRMED: (near_weights * beliefs["confirmed"]).sum(axis=1) < 0.5,
        Finding.OK: np.ones(len(beliefs), bool),
    }
    mean[no_track] = np.nan
    covariance[no_track] = np.nan
    states = np.zeros(len(beliefs), STATE)
    states["finding"] = np.take(list(conditions), np.argmax(list(conditions.values()), axis=0))
    states["position"][:, :d] = mean[:, :d]
    states["velocity"][:, :d] = mean[:, d:]
    states["covariance"][:, :d, :d] = covariance[:, :d, :d]
    states["velocity_covariance"][:, :d, :d] = covariance[:, d:, d:]
    return states


def widen(model: Model, states: Records, excess: FloatArray) -> None:
    """Add `excess`, of shape (states, d, d), to the states' covariances, and degrade those that it makes too wide."""
    covariances = states["covariance"][:, : model.dimensions, : model.dimensions]
    covariances += excess
    ok = np.flatnonzero(states["finding"] == Finding.OK)
    states["finding"][ok[_too_wide(model, covariances[ok])]] = Finding.UNCERTAIN


def carry_doubt(finding: int, predictions: Records) -> None:
    """Predictions keep the finding of the state that they are made from, if it is one that the belief does not show."""
    if finding == Finding.FIX_ELSEWHERE or finding in _OF_CLOCK.values():
        predictions["finding"][predictions["finding"] != Finding.NO_TRACK] = finding


def _too_wide(model: Model, covariances: FloatArray) -> NDArray[np.bool_]:
    """Whether each 95% region reaches beyond `ok_ellipse`."""
    return np.greater(_CHI2_95[model.dimensions] * np.linalg.eigvalsh(covariances)[:, -1], model.ok_ellipse**2)


def _normalised(weights: FloatArray) -> FloatArray:
    """Each row divided by its sum. A row of zeros stays so."""
    shares: FloatArray = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    return shares
