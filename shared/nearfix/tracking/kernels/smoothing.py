"""The two-filter smoother. Given all the fixes, the belief about the state x at epoch k is

    p(x | all fixes) ∝ p(x | fixes up to k) · p(x | fixes after k).

The first factor is the filter's belief, and the second that of the same filter run backwards in time. Both are sums of
Gaussians, so the product has a component for each forward component f and backward component b of the same mode:

    the Kalman update of f with the measurement x_b    of weight w_f·w_b·N(x_b; x_f, P_f + P_b) / p(mode)

If the user has jumped at k, the two sides are independent. So each side's own components are added with a small weight,
and they prevail where no pair agrees.
"""

import math

import numpy as np

from nearfix.numerics.jit import inner, kernel
from nearfix.tracking.kernels.gaussians import Component, innovate, new_workspace, update
from nearfix.tracking.kernels.reduction import reduce_mixture
from nearfix.tracking.records import COMPONENT, COMPONENTS, MANOEUVRING, MODES, Model, Records

_PAIR_THRESHOLD = 1e-3
"""A pair that cannot reach this share of the heaviest so far is left out."""
_LEAST_CREDIBILITY = 1e-5
"""That of a component which has only just begun."""


@kernel
def combine(
    model: Model, forward: Records, backward_predicted: Records, backward_updated: Records, smoothed: Records
) -> None:
    """Fill in `smoothed`, which begins as zeros, in the order of `forward`. The backward beliefs have the reverse.

    `forward` and `backward_updated` include each epoch's fix, and `backward_predicted` does not. The velocities of the
    backward beliefs are reversed in place.
    """
    d = model.dimensions
    work = new_workspace()
    children = np.zeros(MODES * COMPONENTS * COMPONENTS + 2 * COMPONENTS, COMPONENT)
    # The probability of a jump, times the density of the position and of the velocity after it.
    jump_density = model.wrong_if_ok / 2 * model.clutter_density / (math.sqrt(2 * math.pi) * model.slow_speed) ** d
    steady_share = model.steady_rate / (model.steady_rate + model.manoeuvre_rate)
    for k in range(len(forward)):
        back = len(forward) - 1 - k
        count = 0
        heaviest = 0.0
        highest_peak = 0.0
        for b in range(backward_predicted.shape[1]):
            future = backward_predicted[back, b]
            if future.weight == 0:
                break
            _reverse_velocity(future, d)
            for f in range(COMPONENTS):
                past = forward[k, f]
                if past.weight == 0 or past.weight * future.weight * highest_peak < _PAIR_THRESHOLD * heaviest:
                    break
                if past.mode != future.mode:
                    continue
                peak, squared_distance = innovate(past, future.mean, future.covariance, 2 * d, work)
                mode_prior = 1 - steady_share if past.mode == MANOEUVRING else steady_share  # both weights include it
                weight = past.weight * future.weight * peak * math.exp(-squared_distance / 2) / mode_prior
                if weight > _PAIR_THRESHOLD * heaviest:
                    heaviest = max(heaviest, weight)
                    highest_peak = max(highest_peak, peak)
                    children[count] = past
                    child = children[count]
                    update(child, future.covariance, 2 * d, d, work)
                    child.weight = weight
                    child.confirmed = past.confirmed | future.confirmed
                    count += 1

        for c in range(COMPONENTS):
            _reverse_velocity(backward_updated[back, c], d)
        for side in (forward[k], backward_updated[back]):
            for c in range(COMPONENTS):
                weight = side[c].weight * jump_density * _credibility(model, side[c])
                if weight > _PAIR_THRESHOLD * heaviest:
                    children[count] = side[c]
                    children[count].weight = weight
                    count += 1
        reduce_mixture(children, count, d, smoothed[k], work)


@inner
def _credibility(model: Model, component: Component) -> float:
    """How far one side is believed against the other: most if it has lasted, is confirmed and took this epoch's fix."""
    credibility: float = _LEAST_CREDIBILITY + min(component.age / model.jump_delay, 1.0) ** 3
    if component.since_fix > 0:
        credibility *= model.wrong_if_ok / (1 + component.since_fix)
    if not component.confirmed:
        credibility *= model.wrong_if_ok**2
    return credibility


@inner
def _reverse_velocity(component: Component, d: int) -> None:
    """From backward time to forward time."""
    for i in range(d):
        component.mean[d + i] *= -1
        for j in range(d):
            component.covariance[i, d + j] *= -1
            component.covariance[d + i, j] *= -1
