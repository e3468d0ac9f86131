"""Runs the kernels over any number of epochs, a block at a time, so that beliefs never pile up in memory."""

from typing import NamedTuple

import numpy as np

from nearfix.tracking import bias
from nearfix.tracking.kernels.filtering import run_filter
from nearfix.tracking.kernels.smoothing import combine
from nearfix.tracking.records import CANDIDATE, COMPONENT, COMPONENTS, EPOCH, MODES, STATE, Finding, Model, Records
from nearfix.tracking.states import carry_doubt, summarise, widen
from nearfix.types import FloatArray

_BLOCK = 512


class Past(NamedTuple):
    """What the filter keeps of its last epoch."""

    state: Records
    """An array of one."""
    belief: Records


def no_belief() -> Records:
    """The belief before the first fix."""
    return np.zeros(COMPONENTS, COMPONENT)


def no_past() -> Past:
    state = np.zeros(1, STATE)
    state["finding"] = Finding.NO_TRACK
    return Past(state, no_belief())


def _beliefs(model: Model, start: Records, epochs: Records, candidates: Records) -> tuple[Records, Records]:
    """The beliefs before and after each fix."""
    predicted = np.zeros((len(epochs), MODES * COMPONENTS), COMPONENT)
    updated = np.zeros((len(epochs), COMPONENTS), COMPONENT)
    run_filter(model, start, epochs, candidates, predicted, updated)
    return predicted, updated


def follow(model: Model, past: Past, epochs: Records, candidates: Records, first: int = 0) -> tuple[Records, Records]:
    """The filter's state and belief after each fix of the block epochs[first:].

    `past` is that of the epoch before the block. The earlier epochs show how much of the fixes' error is a bias.
    """
    beliefs = _beliefs(model, past.belief, epochs[first:], candidates)[1]
    states = summarise(model, beliefs, epochs[first:], candidates)
    excess = bias.excess_covariances(model, states, epochs, candidates, first)
    widen(model, states, bias.held(excess, _excess_of(model, past)) if np.isnan(excess).any() else excess)
    return states, beliefs


def _excess_of(model: Model, past: Past) -> FloatArray:
    """What a bias had added to a state's covariance: all that its belief does not account for."""
    d = model.dimensions
    plain = summarise(model, past.belief[None], np.zeros(1, EPOCH), np.zeros(1, CANDIDATE))
    excess: FloatArray = np.nan_to_num(past.state["covariance"][0, :d, :d] - plain["covariance"][0, :d, :d])
    return excess


def predict(model: Model, past: Past, seconds: float) -> Records:
    """An array of one state: the one expected so many seconds after that of `past`."""
    epochs = np.zeros(1, EPOCH)
    epochs["step"] = seconds
    states = follow(model, past, epochs, np.zeros(1, CANDIDATE))[0]
    carry_doubt(past.state["finding"][0], states)
    return states


def filtered(model: Model, epochs: Records, candidates: Records) -> Records:
    """Each epoch's state, from the fixes up to it."""
    states = np.empty(len(epochs), STATE)
    past = no_past()
    for first in range(0, len(epochs), _BLOCK):
        earlier = min(first, bias.REACH)
        made, beliefs = follow(model, past, epochs[first - earlier : first + _BLOCK], candidates, earlier)
        states[first : first + _BLOCK] = made
        past = Past(made[-1:], beliefs[-1])
    return states


def smoothed(model: Model, epochs: Records, candidates: Records) -> Records:
    """Each epoch's state, from all the fixes. The forward filter runs twice: only its belief between blocks is kept."""
    model = model._replace(state_scale=1.0)  # a smoothed state seldom rests on a single fix
    blocks = [slice(first, first + _BLOCK) for first in range(0, len(epochs), _BLOCK)]
    forward_starts = [no_belief()]
    for block in blocks[:-1]:
        forward_starts.append(_beliefs(model, forward_starts[-1], epochs[block], candidates)[1][-1].copy())

    backward_epochs = epochs.copy()
    backward_epochs["step"] = np.roll(epochs["step"], -1)  # going backwards, an epoch is reached by the step after it
    backward_start = no_belief()
    states = np.empty(len(epochs), STATE)
    excess = np.empty((len(epochs), model.dimensions, model.dimensions))
    for block in reversed(blocks):
        forward = _beliefs(model, forward_starts.pop(), epochs[block], candidates)[1]
        predicted, updated = _beliefs(model, backward_start, backward_epochs[block][::-1].copy(), candidates)
        backward_start = updated[-1].copy()
        both = np.zeros(forward.shape, COMPONENT)
        combine(model, forward, predicted, updated, both)
        states[block] = summarise(model, both, epochs[block], candidates)
        earlier = min(block.start, bias.REACH)
        around = epochs[block.start - earlier : block.stop + bias.REACH]
        excess[block] = bias.excess_covariances(model, states[block], around, candidates, earlier, hindsight=True)

    # A state that has not taken its fix lies between two that have, and gets the mean of their biases.
    unknown = np.full(excess.shape[1:], np.nan)
    sides = bias.held(excess, unknown), bias.held(excess[::-1], unknown)[::-1]
    for block in blocks:
        pair = np.array([side[block] for side in sides])
        widen(model, states[block], np.nansum(pair, axis=0) / np.maximum(np.isfinite(pair).sum(axis=0), 1))
    return states
