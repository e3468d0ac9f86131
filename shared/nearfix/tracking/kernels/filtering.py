"""A Gaussian-sum filter over two constant-velocity models, in which each fix is right, wrong or a jump."""

import math

import numpy as np

from nearfix.numerics.jit import kernel, lean
from nearfix.tracking.kernels.gaussians import Record, compare, distance, merge, predict, update
from nearfix.tracking.records import COMPONENT, COMPONENTS, MOST_CANDIDATES, Model, Records
from nearfix.types import FloatArray

RIGHT, WRONG, JUMP = 0, 1, 2
LIGHTEST = 1e-6
"""Components below this share of the heaviest are dropped."""
_MERGE_GATE = 16.0
"""Squared Mahalanobis distance beyond which two components are different tracks, whatever their choices."""


@kernel
def run_filter(
    model: Model, start: Records, time: float, epochs: Records, candidates: Records, before: Records, after: Records
) -> None:
    """From the belief `start` at `time`, fill in the beliefs before and after each epoch's fix.

    `before` has shape (epochs, 2 COMPONENTS), since each component may go on in either mode; `after` has shape
    (epochs, COMPONENTS). Both begin as zeros.
    """
    children, work = (
        np.zeros(2 * COMPONENTS * (MOST_CANDIDATES + 1) + 2 * MOST_CANDIDATES, COMPONENT),
        np.zeros((19, 6)),
    )
    belief = start
    for k in range(len(epochs)):
        dt, time = epochs[k].time - time, epochs[k].time
        _advance(model, belief, dt, before[k])
        count = _branch(model, before[k], dt, epochs[k], candidates, children, work)
        belief = after[k]
        reduce(children, count, model.dimensions, belief, work)


@lean
def _advance(model: Model, belief: Records, dt: float, predicted: Records) -> None:
    """Predict each component in both modes, which switch as a Markov chain in continuous time."""
    rates, count = model.manoeuvre_rate + model.steady_rate, 0
    for c in range(len(belief)):
        if belief[c].weight == 0 or belief[c].since_fix + dt > model.lifetime:
            continue
        leaving = model.steady_rate if belief[c].mode else model.manoeuvre_rate
        switch = -leaving / rates * math.expm1(-rates * dt)
        for mode in range(2):
            predicted[count] = belief[c]
            child = predicted[count]
            child.weight *= 1 - switch if mode == child.mode else switch
            child.mode = mode
            predict(child, model.dimensions, dt, model.manoeuvre_acceleration if mode else model.steady_acceleration)
            count += child.weight > 0


@lean
def _branch(
    model: Model, predicted: Records, dt: float, epoch: Record, candidates: Records, children: Records, work: FloatArray
) -> int:
    """Fill `children` with each component under each reading of the fix, weighted by its likelihood; count them."""
    d, count, best = model.dimensions, 0, candidates[epoch.first]
    wrong, density, jump, held = 1.0, 1.0, 0.0, False
    if epoch.count:
        wrong, density = model.wrong_if_ok if epoch.ok else model.wrong_if_degraded, model.wrong_density
        peak = 0.0
        for c in range(len(predicted)):
            old = predicted[c]
            if old.weight > 0:
                peak += old.weight * compare(old, best.position, best.covariance, d, work)[0]
                fresh = c < 2 and old.since_ok < min(model.patience, old.age - old.since_ok)
                held |= fresh and distance(old.mean, best.position, d) > model.wrong_distance
        if peak == 0:
            jump = 1.0
        else:
            density = min(density, model.wrong_density_cap * peak)
            if epoch.ok and not held:  # mirror images persist, so a degraded fix cannot start a track anew
                jump = min(-math.expm1(-model.jump_rate * dt), wrong / 2)
    recurring = _recurring(model, predicted, dt, epoch, candidates, work) if held or not epoch.ok else 0.0
    listed = 0.0
    for j in range(epoch.count):
        listed += candidates[epoch.first + j].probability
    unrelated = density * (1 - (1 - wrong) * min(listed, 1.0))

    for c in range(len(predicted)):
        old = predicted[c]
        if old.weight == 0:
            break
        children[count] = old
        children[count].weight *= max(unrelated, recurring) if old.choices % 3 == WRONG else unrelated
        children[count].choices = (3 * old.choices + WRONG) % 27 if epoch.count else old.choices
        count += 1
        for j in range(epoch.count):
            fix = candidates[epoch.first + j]
            peak, squared = compare(old, fix.position, fix.covariance, d, work)
            likelihood = (1 - wrong) * fix.probability * peak * math.exp(-squared / 2)
            if likelihood > LIGHTEST * unrelated:
                children[count] = old
                child = children[count]
                child.weight *= likelihood
                update(child, fix.covariance, d, d, work)
                if distance(child.mean, old.mean, d) > model.wrong_distance:  # it may have come upon a mirror image
                    child.confirmed = 0
                _note(child, RIGHT, epoch.ok and j == 0)
                count += 1

    for j in range(epoch.count if jump == 1 else 1 if jump > 0 else 0):
        fix = candidates[epoch.first + j]
        for mode in range(2):
            child = children[count]
            child.weight = jump * density * fix.probability * (model.fast_share if mode else 1 - model.fast_share)
            child.mode, child.choices, child.confirmed, child.age, child.since_ok = mode, 0, 0, 0.0, model.lifetime
            for i in range(6):
                child.mean[i] = fix.position[i] if i < d else 0.0
                for m in range(6):
                    child.covariance[i, m] = fix.covariance[i, m] if max(i, m) < d else 0.0
            for i in range(d, 2 * d):
                child.covariance[i, i] = (model.fast_speed if mode else model.slow_speed) ** 2
            _note(child, JUMP, epoch.ok and j == 0)
            count += 1
    return count


@lean
def _recurring(
    model: Model, predicted: Records, dt: float, epoch: Record, candidates: Records, work: FloatArray
) -> float:
    """The likelihood of a fix as one more of a run of wrong ones.

    Such a run moves as smoothly as the user, so it is predicted by the components that took the last fix as right.
    Without this, a component that stumbles on an echo would soon outweigh the one that coasts past it.
    """
    total, weight = 0.0, 1e-300
    for c in range(len(predicted)):
        old = predicted[c]
        if old.weight > 0 and old.choices % 3 == RIGHT:
            weight += old.weight
            for j in range(epoch.count):
                fix = candidates[epoch.first + j]
                peak, squared = compare(old, fix.position, fix.covariance, model.dimensions, work)
                total += old.weight * fix.probability * peak * math.exp(-squared / 2)
    return (1 - model.wrong_if_degraded) * math.exp(-dt / model.wrong_run) * total / weight


@lean
def _note(child: Record, choice: int, ok: bool) -> None:
    child.choices, child.since_fix = (3 * child.choices + choice) % 27, 0.0
    if ok:
        child.confirmed, child.since_ok = 1, 0.0


@lean
def reduce(children: Records, count: int, d: int, belief: Records, work: FloatArray) -> None:
    """Fill an empty belief with the heaviest children, merging those with the same mode and choices that lie close."""
    used, total = 0, 0.0
    while count:
        top = 0
        for c in range(count):
            if children[c].weight > children[top].weight:
                top = c
        child = children[top]
        if not child.weight > LIGHTEST * belief[0].weight:
            break
        slot = used
        for c in range(used):
            alike = belief[c].choices == child.choices and belief[c].mode == child.mode
            if alike and compare(belief[c], child.mean, child.covariance, d, work)[1] < _MERGE_GATE:
                slot = c
                break
        if slot < len(belief):
            total += child.weight
            if slot < used:
                merge(belief[slot], child, d)
            else:
                belief[slot] = child
                used += 1
        count -= 1
        children[top] = children[count]
    for c in range(used):
        belief[c].weight /= total
        for lower in range(c, 0, -1):
            if belief[lower].weight > belief[lower - 1].weight:
                children[0] = belief[lower]
                belief[lower] = belief[lower - 1]
                belief[lower - 1] = children[0]
