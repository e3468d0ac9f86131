"""Mistakes about one station's subcarriers that break up its wavefronts: their order, places, signs and junk."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from nearfix.diagnosis.evidence import SCENES, Mistake, scenes
from nearfix.diagnosis.screening import inverted, toggled
from nearfix.diagnosis.wavefronts import Grid, factors, phases
from nearfix.errors import InputError
from nearfix.site.model import Station
from nearfix.support.text import counted
from nearfix.types import ComplexArray

_CLEAN = 0.985
_WIFI_SPACING = 312.5e3
_INTEL_5300 = (*range(-28, -1, 2), -1, *range(1, 28, 2), 28)
"""The subcarriers that this card reports of a 20 MHz channel."""
_ORDERS = {
    "ascending": "in ascending order",
    "dc_first": "in the order of an FFT, with DC first",
    "dc_last": "in an order with DC last",
    "dc_centre": "in ascending order, with DC in the centre",
}


def band_mistakes(station: Station, levelled: ComplexArray) -> Iterator[Mistake]:
    """Those worth a closer look."""
    if levelled.shape[2] < 4:
        return
    grid, vectors = Grid.of_band(station.radio.offsets), factors(levelled)[1]
    if np.median(grid.fit(vectors).share) > _CLEAN:
        return
    orders = [
        Mistake("subcarrier_order", f"the subcarriers seem to be {words}", partial(replace, subcarrier_order=order))
        for order, words in _ORDERS.items()
        if order != station.subcarrier_order
    ]
    yield from (*orders, *_gaps(station), *_signs(station, grid, vectors))
    # A wrong order hides wrong signs, and they hide it. It shows in the squares, which have no signs.
    squares = vectors * phases(vectors)
    for mistake in (order for order in orders if "DC first" in order.words):
        with suppress(InputError):
            other = mistake.undo(station)
            take = np.argsort(station.used_subcarriers)[np.argsort(np.argsort(other.used_subcarriers))]
            band = Grid.of_band(other.radio.offsets)
            if band.fit(squares[:, take]).share.mean() > 1.15 * grid.fit(squares).share.mean():
                for signs in _signs(other, band, vectors[:, take]):
                    both = partial(_both, mistake, signs)
                    yield Mistake(mistake.cause, f"{mistake.words}, and {signs.words}", both, habit=False)


def _both(first: Mistake, second: Mistake, station: Station) -> Station:
    return second.undo(first.undo(station))


def _signs(station: Station, grid: Grid, vectors: ComplexArray) -> Iterator[Mistake]:
    if (turned := inverted(grid, vectors)).any():
        numbers = station.used_subcarriers[turned]
        yield Mistake(
            "inverted_subcarriers",
            f"{counted(len(numbers), 'subcarrier')} seem{'s' * (len(numbers) == 1)} to be inverted (180 degrees off)",
            lambda s: replace(s, inverted_subcarriers=toggled(s.inverted_subcarriers, numbers)),
        )


def junk_subcarriers(station: Station, levelled: ComplexArray) -> Iterator[Mistake]:
    """Subcarriers that are always far too loud or too faint, or that miss the pattern over the antennas."""
    if levelled.shape[2] < 4:
        return
    power = np.mean(np.abs(levelled) ** 2, axis=1)
    usual = np.maximum(np.median(power, axis=1, keepdims=True), 1e-300)
    relative = np.median(power / usual, axis=0)
    varied = len(scenes(levelled / np.sqrt(np.maximum(power, usual))[:, None])) >= SCENES
    junk = (relative > 3) | (relative < 0.1) if varied else (relative > 20) | (relative < 1e-3)
    # A channel changes little from one subcarrier to the next, and junk is like neither of its neighbours.
    patterns = levelled / np.sqrt(np.maximum(power, 1e-300))[:, None]
    like_next = np.median(np.abs(np.mean(patterns[..., 1:] * patterns[..., :-1].conj(), axis=1)), axis=0)
    if (typical := np.median(like_next)) > 0.5 and varied:
        like_either = np.maximum(np.r_[0, like_next], np.r_[like_next, 0])
        junk |= like_either < 0.6 * typical
    numbers = set(station.used_subcarriers[junk].tolist())
    if numbers and junk.mean() < 0.6:
        yield Mistake(
            "ignored_subcarriers",
            "some subcarriers seem to hold junk or nothing, as DC and the guards often do",
            lambda s: replace(s, ignored_subcarriers=tuple(sorted({*s.ignored_subcarriers, *numbers}))),
        )


def _gaps(station: Station) -> Iterator[Mistake]:
    """Bands declared as evenly spaced that are not."""
    offsets = np.array(station.subcarriers or ())
    steps = np.diff(offsets)
    if len(offsets) % 2 or not np.allclose(steps, steps[0]) or steps[0] < 0:
        return
    half = np.arange(len(offsets) // 2)
    for gap in (1, 3, 5):
        indices = np.r_[-half[::-1] - (gap + 1) // 2, half + (gap + 1) // 2]
        words = f"the subcarriers seem to be unevenly spaced, with {gap} left out at DC"
        yield Mistake("subcarriers", words, partial(replace, subcarriers=tuple((steps[0] * indices).tolist())))
    if len(offsets) == len(_INTEL_5300):
        words = "the subcarriers seem to be unevenly spaced, as the Intel 5300 reports them"
        yield Mistake("subcarriers", words, partial(replace, subcarriers=tuple(_WIFI_SPACING * k for k in _INTEL_5300)))
