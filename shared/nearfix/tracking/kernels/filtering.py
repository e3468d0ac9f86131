"""A Gaussian-sum filter. The belief about the state x, a position and a velocity, given the fixes so far is

    p(x) = Σᵢ wᵢ·N(x; xᵢ, Pᵢ).

Each component is predicted in two modes of motion, steady and manoeuvring, between which the user switches as a Markov
chain. The next fix has candidate positions zⱼ with covariances Rⱼ and probabilities πⱼ, and is one of three things:

    right    a Kalman update of component i with zⱼ    of weight wᵢ·(1 − ε)·πⱼ·N(zⱼ; H·xᵢ, H·Pᵢ·Hᵀ + Rⱼ)
    wrong    component i, unchanged                    of weight wᵢ·λ·(1 − (1 − ε)·Σⱼ πⱼ)
    a jump   a new component at the first candidate    of weight J·λ·π₁

ε is the probability that a fix is wrong, λ the density of wrong fixes (clutter), and J the probability of a jump. These
children are then reduced to the next belief. Three rules depart from this table:

- Only an ok fix can be a jump, and not while it contradicts a firm track. J is at most ε/2, so that one stray fix is
  likelier wrong than a jump.
- λ is at most a fixed share of the prediction's peak density. Otherwise a vague track would take every fix for clutter.
- Wrong fixes come in smooth runs, so a component that refused the last one may refuse the next as part of that run.

"Ok" and "degraded" are fusion's statuses of a fix. Positions further apart than `ok_error` count as different places.
"""

import math
from typing import Any

import numpy as np

from nearfix.numerics.jit import inner, intp, kernel
from nearfix.tracking.kernels.gaussians import Component, Workspace, distance, innovate, new_workspace, predict, update
from nearfix.tracking.kernels.reduction import PRUNING_THRESHOLD, reduce_mixture
from nearfix.tracking.records import COMPONENT, COMPONENTS, MANOEUVRING, MODES, MOST_CANDIDATES, Model, Records
from nearfix.types import FloatArray

Epoch = Any
"""One EPOCH record."""

RIGHT, WRONG, JUMP = range(3)
"""A component's history is its last three associations, as digits in base 3 with the newest lowest. `reduction` uses
it to decide which components may merge."""
_HISTORIES = 3**3


@kernel
def run_filter(
    model: Model, start: Records, epochs: Records, candidates: Records, predicted: Records, updated: Records
) -> None:
    """From the belief `start`, fill in the beliefs before and after each epoch's fix.

    `predicted` has shape (epochs, MODES·COMPONENTS), and `updated` (epochs, COMPONENTS). Both begin as zeros.
    """
    children = np.zeros(MODES * (COMPONENTS * (MOST_CANDIDATES + 1) + MOST_CANDIDATES), COMPONENT)
    work = new_workspace()
    belief = start
    for k in range(len(epochs)):
        epoch = epochs[k]
        _predict_modes(model, belief, epoch.step, predicted[k])
        count = _branch(model, predicted[k], epoch, candidates[epoch.first : epoch.first + epoch.count], children, work)
        belief = updated[k]
        reduce_mixture(children, count, model.dimensions, belief, work)


@inner
def _predict_modes(model: Model, belief: Records, step: float, predicted: Records) -> None:
    """Predict each component in both modes. One that has taken no fix within the lifetime ends.

    With rates a of leaving a mode and b of returning, the mode changes with probability a/(a + b)·(1 − e^−(a + b)T).
    """
    both_rates = model.manoeuvre_rate + model.steady_rate
    count = 0
    for c in range(len(belief)):
        parent = belief[c]
        if parent.weight == 0 or parent.since_fix + step > model.lifetime:
            continue
        leaving_rate = model.steady_rate if parent.mode == MANOEUVRING else model.manoeuvre_rate
        switch_probability = -leaving_rate / both_rates * math.expm1(-both_rates * step)
        for mode in range(MODES):
            predicted[count] = parent
            child = predicted[count]
            child.weight *= 1 - switch_probability if mode == parent.mode else switch_probability
            child.mode = mode
            density = model.manoeuvre_acceleration if mode == MANOEUVRING else model.steady_acceleration
            predict(child, model.dimensions, step, density)
            if child.weight > 0:
                count += 1


@inner
def _branch(model: Model, predicted: Records, epoch: Epoch, fix: Records, children: Records, work: Workspace) -> int:
    """Fill `children` with the three kinds of child, and count them. `fix` holds the epoch's candidates."""
    if len(fix) == 0:
        return _coast(predicted, children)
    d = model.dimensions
    wrong_probability = model.wrong_if_ok if epoch.ok else model.wrong_if_degraded
    mixture_peak = 0.0  # the prediction's density for the first candidate, if its innovation were zero
    for c in range(len(predicted)):
        if predicted[c].weight > 0:
            mixture_peak += predicted[c].weight * innovate(predicted[c], fix[0].position, fix[0].covariance, d, work)[0]
    if mixture_peak == 0:  # there is no track, so every candidate starts one
        return _start_tracks(model, fix, epoch.ok, 1.0, children, intp(0))

    clutter_density = min(model.clutter_density, model.clutter_density_cap * mixture_peak)
    listed_probability = 0.0
    for j in range(len(fix)):
        listed_probability += fix[j].probability
    clutter_likelihood = clutter_density * (1 - (1 - wrong_probability) * min(listed_probability, 1.0))
    # Mirror images persist, so a degraded fix never counts as a jump.
    may_jump = epoch.ok and not _contradicts_firm_track(model, predicted, fix[0].position)
    run_likelihood = 0.0 if may_jump else _wrong_run_likelihood(model, predicted, epoch.step, fix, work)

    count = 0
    for c in range(len(predicted)):
        parent = predicted[c]
        if parent.weight == 0:
            break
        children[count] = parent
        child = children[count]
        child.weight *= max(clutter_likelihood, run_likelihood) if parent.history % 3 == WRONG else clutter_likelihood
        child.history = (3 * parent.history + WRONG) % _HISTORIES
        count += 1
        for j in range(len(fix)):
            peak, squared_distance = innovate(parent, fix[j].position, fix[j].covariance, d, work)
            likelihood = (1 - wrong_probability) * fix[j].probability * peak * math.exp(-squared_distance / 2)
            if likelihood > PRUNING_THRESHOLD * clutter_likelihood:
                children[count] = parent
                child = children[count]
                child.weight *= likelihood
                update(child, fix[j].covariance, d, d, work)
                if distance(child.mean, parent.mean, d) > model.ok_error:  # it may have moved to a mirror image
                    child.confirmed = 0
                _record_fix(child, intp(RIGHT), epoch.ok and j == 0)
                count += 1

    jump_probability = min(-math.expm1(-model.jump_rate * epoch.step), wrong_probability / 2)
    if may_jump and jump_probability > 0:
        count = _start_tracks(model, fix[:1], epoch.ok, jump_probability * clutter_density, children, count)
    return count


@inner
def _coast(predicted: Records, children: Records) -> int:
    """Without a fix, the children are the predicted components."""
    count = 0
    while count < len(predicted) and predicted[count].weight > 0:
        children[count] = predicted[count]
        count += 1
    return count


@inner
def _contradicts_firm_track(model: Model, predicted: Records, position: FloatArray) -> bool:
    """Whether a position lies away from the leading component, in either mode, while that is not allowed to jump.

    A track is firm for min(`jump_delay`, its age at its last ok fix) after that fix: a young one is soon given up.
    """
    for c in range(MODES):
        leader = predicted[c]
        firm = leader.weight > 0 and leader.since_ok < min(model.jump_delay, leader.age - leader.since_ok)
        if firm and distance(leader.mean, position, model.dimensions) > model.ok_error:
            return True
    return False


@inner
def _wrong_run_likelihood(model: Model, predicted: Records, step: float, fix: Records, work: Workspace) -> float:
    """The likelihood of a fix as one more of a run of wrong ones, for a component that took the last fix as wrong.

    Such a run moves as smoothly as the user, so it is predicted by the components that took the last fix as right.
    Without this, a component that follows an echo would soon outweigh the one that coasts past it.
    """
    likelihood = 0.0
    total_weight = 0.0
    for c in range(len(predicted)):
        follower = predicted[c]
        if follower.weight > 0 and follower.history % 3 == RIGHT:
            total_weight += follower.weight
            for j in range(len(fix)):
                peak, squared_distance = innovate(follower, fix[j].position, fix[j].covariance, model.dimensions, work)
                likelihood += follower.weight * fix[j].probability * peak * math.exp(-squared_distance / 2)
    if total_weight == 0:
        return 0.0
    # The follower's likelihood has the factor 1 − ε too, so the two rivals tie but for the run's decay.
    run_continues = (1 - model.wrong_if_degraded) * math.exp(-step / model.wrong_run_duration)
    return run_continues * likelihood / total_weight


@inner
def _start_tracks(model: Model, fix: Records, ok: int, weight: float, children: Records, count: int) -> int:
    """Add a slow, steady component and a fast, manoeuvring one at each candidate. Returns the new count of children."""
    d = model.dimensions
    for j in range(len(fix)):
        for mode in range(MODES):
            share = model.fast_share if mode == MANOEUVRING else 1 - model.fast_share
            speed = model.fast_speed if mode == MANOEUVRING else model.slow_speed
            child = children[count]
            child.weight = weight * fix[j].probability * share
            child.mode = mode
            child.history = 0
            child.confirmed = 0
            child.age = 0.0
            child.since_ok = model.lifetime  # never, so far
            for i in range(len(child.mean)):
                child.mean[i] = fix[j].position[i] if i < d else 0.0
                for m in range(len(child.mean)):
                    child.covariance[i, m] = fix[j].covariance[i, m] if i < d and m < d else 0.0
            for i in range(d, 2 * d):
                child.covariance[i, i] = speed**2
            _record_fix(child, intp(JUMP), ok and j == 0)
            count += 1
    return count


@inner
def _record_fix(child: Component, association: int, ok: int) -> None:
    """Note that a component has taken a candidate, and whether that is the position of an ok fix.

    Only a component that such a fix has confirmed can give an ok state.
    """
    child.history = (3 * child.history + association) % _HISTORIES
    child.since_fix = 0.0
    if ok:
        child.confirmed = 1
        child.since_ok = 0.0
