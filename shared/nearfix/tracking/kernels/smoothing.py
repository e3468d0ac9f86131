"""The two-filter smoother: the forward belief times that of a filter that ran backwards."""

import math

import numpy as np

from nearfix.numerics.jit import kernel, lean
from nearfix.tracking.kernels.filtering import reduce
from nearfix.tracking.kernels.gaussians import Record, compare, update
from nearfix.tracking.records import COMPONENT, COMPONENTS, Model, Records

_LIGHTEST_PAIR = 1e-3
"""A pair that cannot reach this share of the heaviest so far is left out."""
_LEAST_CREDIT = 1e-5


@kernel
def combine(model: Model, forward: Records, before: Records, after: Records, smoothed: Records) -> None:
    """Fill in `smoothed`, which begins as zeros, from beliefs that all have the forward order of epochs.

    `forward` includes each epoch's fix; `before` and `after` are the backward filter's without and with it, and their
    velocities are turned round here. Where the two sides disagree the user has jumped, and one side stands alone.
    """
    d, work = model.dimensions, np.zeros((19, 6))
    children = np.zeros(2 * COMPONENTS * (COMPONENTS + 1), COMPONENT)
    jump = model.wrong_if_ok / 2 * model.wrong_density / (math.sqrt(2 * math.pi) * model.slow_speed) ** d
    steady = model.steady_rate / (model.steady_rate + model.manoeuvre_rate)
    for k in range(len(forward)):
        count, heaviest, sharpest = 0, 0.0, 0.0
        for b in range(before.shape[1]):
            future = before[k, b]
            if future.weight == 0:
                break
            _turn_round(future, d)
            for f in range(COMPONENTS):
                past = forward[k, f]
                if past.weight == 0 or past.weight * future.weight * sharpest < _LIGHTEST_PAIR * heaviest:
                    break
                if past.mode != future.mode:
                    continue
                peak, squared = compare(past, future.mean, future.covariance, 2 * d, work)
                weight = past.weight * future.weight * peak * math.exp(-squared / 2)
                weight /= 1 - steady if past.mode else steady  # both sides hold the mode's prior
                if weight > _LIGHTEST_PAIR * heaviest:
                    heaviest, sharpest = max(heaviest, weight), max(sharpest, peak)
                    children[count] = past
                    child = children[count]
                    update(child, future.covariance, 2 * d, d, work)
                    child.weight, child.confirmed = weight, past.confirmed | future.confirmed
                    child.since_ok = 0.0  # both sides vouch for it, so one fix does not dispute it
                    count += 1
        for c in range(2 * COMPONENTS):
            children[count] = forward[k, c] if c < COMPONENTS else after[k, c - COMPONENTS]
            child = children[count]
            if child.weight > 0:
                if c >= COMPONENTS:
                    _turn_round(child, d)
                child.weight *= jump * _credit(model, child)
                count += child.weight > _LIGHTEST_PAIR * heaviest
        reduce(children, count, d, smoothed[k], work)


@lean
def _credit(model: Model, side: Record) -> float:
    """How far one side is believed against the other: most if it has lasted, is confirmed and took this epoch's fix."""
    credit: float = _LEAST_CREDIT + min(side.age / model.patience, 1.0) ** 3
    if side.since_fix > 0:
        credit *= model.wrong_if_ok / (1 + side.since_fix)
    return credit if side.confirmed else credit * model.wrong_if_ok**2


@lean
def _turn_round(gaussian: Record, d: int) -> None:
    for i in range(d):
        gaussian.mean[d + i] *= -1
        for j in range(d):
            gaussian.covariance[i, d + j] *= -1
            gaussian.covariance[d + i, j] *= -1
