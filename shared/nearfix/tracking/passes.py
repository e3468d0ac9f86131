"""Runs the kernels over any number of epochs, a block at a time, so that beliefs never pile up in memory."""

import numpy as np

from nearfix.tracking.kernels.filtering import run_filter
from nearfix.tracking.kernels.smoothing import combine
from nearfix.tracking.records import CANDIDATE, COMPONENT, COMPONENTS, EPOCH, MODES, STATE, Model, Records
from nearfix.tracking.states import carry_doubt, summarise

_BLOCK = 512


def no_belief() -> Records:
    """The belief before the first fix. A belief is all that the filter keeps of the past."""
    return np.zeros(COMPONENTS, COMPONENT)


def _beliefs(model: Model, start: Records, epochs: Records, candidates: Records) -> tuple[Records, Records]:
    """The beliefs before and after each fix."""
    predicted = np.zeros((len(epochs), MODES * COMPONENTS), COMPONENT)
    updated = np.zeros((len(epochs), COMPONENTS), COMPONENT)
    run_filter(model, start, epochs, candidates, predicted, updated)
    return predicted, updated


def follow(model: Model, start: Records, epochs: Records, candidates: Records) -> tuple[Records, Records]:
    """The filter's state and belief after each fix of one block."""
    beliefs = _beliefs(model, start, epochs, candidates)[1]
    return summarise(model, beliefs, epochs, candidates, model.filter_scale), beliefs


def predict(model: Model, belief: Records, finding: int, seconds: float) -> Records:
    """An array of one state: the one expected so many seconds after a state with this belief and finding."""
    epochs = np.zeros(1, EPOCH)
    epochs["step"] = seconds
    states = follow(model, belief, epochs, np.zeros(1, CANDIDATE))[0]
    carry_doubt(finding, states)
    return states


def filtered(model: Model, epochs: Records, candidates: Records) -> Records:
    """Each epoch's state, from the fixes up to it."""
    states = np.empty(len(epochs), STATE)
    belief = no_belief()
    for first in range(0, len(epochs), _BLOCK):
        block = slice(first, first + _BLOCK)
        states[block], beliefs = follow(model, belief, epochs[block], candidates)
        belief = beliefs[-1]
    return states


def smoothed(model: Model, epochs: Records, candidates: Records) -> Records:
    """Each epoch's state, from all the fixes. The forward filter runs twice: only its belief between blocks is kept."""
    blocks = [slice(first, first + _BLOCK) for first in range(0, len(epochs), _BLOCK)]
    forward_starts = [no_belief()]
    for block in blocks[:-1]:
        forward_starts.append(_beliefs(model, forward_starts[-1], epochs[block], candidates)[1][-1].copy())

    backward_epochs = epochs.copy()
    backward_epochs["step"] = np.roll(epochs["step"], -1)  # going backwards, an epoch is reached by the step after it
    backward_start = no_belief()
    states = np.empty(len(epochs), STATE)
    for block in reversed(blocks):
        forward = _beliefs(model, forward_starts.pop(), epochs[block], candidates)[1]
        predicted, updated = _beliefs(model, backward_start, backward_epochs[block][::-1].copy(), candidates)
        backward_start = updated[-1].copy()
        both = np.zeros(forward.shape, COMPONENT)
        combine(model, forward, predicted, updated, both)
        states[block] = summarise(model, both, epochs[block], candidates, model.smoother_scale)
    return states
