"""Noticing that a station's antenna phases changed within a walk, as when its radio restarted.

Let c_n be the share of epoch n's power that some gains explain. The likeliest moment at which the c_n step up or down
is where their cumulative sum is furthest from a straight line. A blockage makes such a step too, so gains are learnt
on each side of it. The phases changed only if each side is coherent under its own gains, and not under the other's.
"""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from numpy.typing import NDArray

from nearfix.calibration import mapping
from nearfix.calibration.bearings import Arrivals, takes_bearings
from nearfix.calibration.walk import Walk
from nearfix.estimation.places.area import measures_position
from nearfix.types import FloatArray

Coherence = Callable[[NDArray[np.bool_]], FloatArray]
"""From the epochs that gains are learnt on, to every epoch's coherence under those gains."""

LEAST_EPOCHS = 4
"""On each side of a change."""

_EPOCHS = 160
_STEP = 0.75  # the lower side's mean over the higher side's, below which a step is examined
_PATHS_LIMITS = (0.4, 1.4)
"""The median coherence that each side must reach under its own gains, and the factor by which it must exceed that under
the other's. A quarter turn at half of the antennas gives a factor of 2."""
_PLACES_LIMITS = (0.25, 4.0)
"""The same for a survey among antennas, where echoes are stronger and the gains vary from place to place."""


def change(coherence: FloatArray, learn: Coherence, limits: tuple[float, float] = _PATHS_LIMITS) -> int | None:
    """The first epoch after a change, if the `coherence` under some one set of gains leads to one."""
    count = len(coherence)
    if count < 2 * LEAST_EPOCHS:
        return None
    lengths = np.arange(LEAST_EPOCHS, count - LEAST_EPOCHS + 1)
    excess = np.cumsum(coherence - coherence.mean())[lengths - 1]
    is_before = np.arange(count) < lengths[np.argmax(np.abs(excess) / np.sqrt(lengths * (count - lengths)))]
    low, high = sorted(coherence[side].mean() for side in (is_before, ~is_before))
    if low >= _STEP * high:
        return None
    early, late = learn(is_before), learn(~is_before)
    least, factor = limits
    for own, other, side in ((early, late, is_before), (late, early, ~is_before)):
        if np.median(own[side]) < max(least, factor * np.median(other[side])):
            return None
    return int(np.argmax(np.cumsum(early - late)[:-1])) + 1


def last_changes(walk: Walk, chosen: Collection[int]) -> dict[int, int]:
    """For each of these stations whose phases changed, the index in the recording from which they stay the same."""
    changes: dict[int, int] = {}
    for i in chosen:
        while (epoch := _a_change(walk.since(changes.get(i, 0)).thinned(_EPOCHS), i)) is not None:
            changes[i] = epoch
    return changes


def phases_changed(walk: Walk, firsts: Mapping[int, int]) -> list[str]:
    """The notes for stations, by index, whose phases stay the same only from some epoch on."""
    numbers = walk.numbers[walk.rows(np.array(list(firsts.values()), dtype=np.int64))]
    changes = [
        f"The antenna phases of {walk.site.stations[i].id} changed within the walk, just before epoch {number}, as "
        "when a radio restarts."
        for i, number in zip(firsts, numbers, strict=True)
    ]
    return [*changes, "Only the epochs after the last change are used."] if changes else []


def _a_change(walk: Walk, column: int) -> int | None:
    site, station = walk.site, walk.site.stations[column]
    observed = walk.observations(station, column)
    count = len(observed.epochs)
    if count < 2 * LEAST_EPOCHS:
        return None
    learn: Coherence
    if takes_bearings(site, station):
        learn, limits = Arrivals(site, station, observed).coherence, _PATHS_LIMITS
    elif walk.is_survey and measures_position(site, station) and station.combiner is None:
        learn, limits = mapping.coherence_by_epochs(station, observed), _PLACES_LIMITS
    else:
        return None
    # Gains from the whole walk could fit both sides half well, and so hide the step.
    first = change(learn(np.arange(count) < max(count // 3, LEAST_EPOCHS)), learn, limits)
    return None if first is None else int(observed.epochs[first])
