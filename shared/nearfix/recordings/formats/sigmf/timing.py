"""Cutting SigMF recordings into epochs, and lining them up by core:global_index and core:datetime."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nearfix.errors import InputError
from nearfix.recordings.alignment import Alignment, Timeline, align, first_given
from nearfix.recordings.carriers import SAME_BAND
from nearfix.recordings.contents import Hints
from nearfix.recordings.formats.sigmf.streams import Timing
from nearfix.recordings.renaming import REMAINDER
from nearfix.support.text import counted, quoted
from nearfix.types import FloatArray, IntArray, TextArray

_RETUNED = 1e-4
"""A share of the carrier."""

Cut = tuple[Timing, int]
"""A recording's timing, and how many of its samples make an epoch."""


@dataclass(frozen=True)
class _Epochs:
    starts: IntArray
    """Each whole epoch's first sample in the dataset."""
    captures: IntArray
    """The capture that holds it."""
    timeline: Timeline


@dataclass(frozen=True)
class LinedUp:
    """The common epochs of several cuts."""

    aligned: Alignment
    starts: dict[Cut, IntArray]
    """The first sample of every epoch, or -1."""
    carriers: dict[Cut, FloatArray]
    """The core:frequency of every epoch, or NaN."""
    users: TextArray | None


def line_up(cuts: Mapping[Cut, str], carrier: float, hints: Hints) -> LinedUp:
    """Each cut comes with a recording's name."""
    dates = [c.nanoseconds for timing, _ in cuts for c in timing.captures if c.nanoseconds is not None]
    indexed = any(timing.offset or any(c.index is not None for c in timing.captures) for timing, _ in cuts)
    firsts = [_indices(timing)[0] for timing, _ in cuts]
    origin = min(dates, default=0)
    found = [_cut(quoted(name), *cut, min(firsts), origin, indexed) for cut, name in cuts.items()]
    lines = [epochs.timeline for epochs in found]
    notes = []
    if not all(line.times is not None for line in lines):
        notes = [] if hints.align else _doubt_undated(cuts, indexed)
    elif indexed and _too_coarse(cuts, dates):
        lines = [
            replace(line, times=line.numbers * span / timing.rate)
            for line, (timing, span) in zip(lines, cuts, strict=True)
            if line.numbers is not None and timing.rate
        ]
    aligned = align(lines, "captures", hints.align, hints.match_within)
    aligned.notes += notes
    if aligned.times is not None:
        aligned.times = aligned.times + origin / 1e9
    users = [line.users for line in lines if line.users is not None]
    result = LinedUp(aligned, {}, {}, first_given(users, aligned.rows) if len(users) == len(lines) else None)
    for (cut, name), epochs, rows in zip(cuts.items(), found, aligned.rows, strict=True):
        frequencies = _frequencies(cut[0])[epochs.captures]
        kept = (rows >= 0) & _at_one_intermediate(quoted(name), frequencies, carrier, aligned.notes)[rows]
        result.starts[cut] = np.where(kept, epochs.starts[rows], -1)
        result.carriers[cut] = np.where(kept, frequencies[rows], np.nan)
    return result


def _indices(timing: Timing) -> list[int]:
    """Each capture's first sample's number. One without core:global_index follows on from the one before."""
    indices, shift = [], timing.offset
    for capture in timing.captures:
        shift = shift if capture.index is None else capture.index - capture.start
        indices.append(capture.start + shift)
    return indices


def _cut(name: str, timing: Timing, span: int, first_index: int, origin: int, indexed: bool) -> _Epochs:
    """Epochs are counted from the recording's start. One that a gap cuts into is left out."""
    places, indices = np.array([capture.start for capture in timing.captures]), np.array(_indices(timing))
    breaks = np.flatnonzero(np.r_[True, np.diff(indices - places) != 0])
    ends = np.r_[places[breaks[1:]], timing.length]
    bursts = not ((ends - places[breaks]) % span).any()  # each run holds whole snapshots, wherever it began
    starts = np.concatenate(
        [
            np.arange(places[run] + (0 if bursts else (indices[0] - indices[run]) % span), end - span + 1, span)
            for run, end in zip(breaks, ends, strict=True)
        ]
    )
    if not len(starts) or (len(breaks) == 1 and not bursts and not timing.cut_short):
        raise InputError(
            f"{name} has {counted(timing.length, 'sample')} in each channel, which do not make whole epochs of "
            f"{span}. Check `subcarriers` and `looks` in the site file. {REMAINDER}"
        )
    captures = np.searchsorted(places, starts, "right") - 1
    counts = indices[captures] + starts - places[captures]
    numbers = (counts - first_index + span // 2) // span if indexed else None
    names = [capture.user for capture in timing.captures]
    users = np.array([name or "" for name in names])[captures] if any(names) else None
    dated = np.array([index for index, capture in enumerate(timing.captures) if capture.nanoseconds is not None], int)
    if not len(dated):
        return _Epochs(starts, captures, Timeline(name, len(starts), numbers, users=users))
    latest = np.maximum(np.searchsorted(dated, captures, "right") - 1, 0)
    moments = np.array([((timing.captures[index].nanoseconds or 0) - origin) / 1e9 for index in dated])
    elapsed = counts - indices[dated[latest]]
    times = moments[latest] + elapsed / (timing.rate or 1.0) if timing.rate or not elapsed.any() else None
    if times is not None and (np.diff(times) <= 0).any():  # a date repeated in each capture, or cut to the second
        times = moments[0] + (counts - indices[dated[0]]) / timing.rate if timing.rate else None
    return _Epochs(starts, captures, Timeline(name, len(starts), numbers, times, users))


def _too_coarse(cuts: Mapping[Cut, str], dates: list[int]) -> bool:
    """Whether the dates are whole seconds, and the indices say more closely what they say."""
    firsts = [(t.captures[0].nanoseconds, _indices(t)[0], t.rate) for t, _ in cuts]
    zeros = [date / 1e9 - index / rate for date, index, rate in firsts if date is not None and rate]
    return not any(date % 10**9 for date in dates) and len(zeros) == len(cuts) and 0 < max(zeros) - min(zeros) < 0.999


def _doubt_undated(cuts: Mapping[Cut, str], indexed: bool) -> list[str]:
    """What contradicts a common start and pace, which must be assumed without a time for every epoch."""
    starts = {timing.captures[0].nanoseconds: name for (timing, _), name in cuts.items()}
    names = [quoted(name) for date, name in starts.items() if date is not None]
    counted_apart = indexed and len({_indices(timing)[0] for timing, _ in cuts}) > 1
    if len(names) > 1 and not counted_apart:
        return [
            f"{names[0]} and {names[1]} start at different times (core:datetime), which cannot align them without "
            "core:sample_rate. They are taken to start together. If they did not, the fixes are wrong."
        ]
    paces = {round(timing.rate / span, 6): quoted(name) for (timing, span), name in cuts.items() if timing.rate}
    if len(paces) > 1 and len({span for _, span in cuts}) == 1:
        return [
            f"{' and '.join(list(paces.values())[:2])} differ in core:sample_rate, but have no core:datetime. Their "
            "samples are taken to be in step. If they are not, the fixes are wrong."
        ]
    return []


def _frequencies(timing: Timing) -> FloatArray:
    """Each capture's. One without core:frequency keeps the one before."""
    frequencies = [next((capture.frequency for capture in timing.captures if capture.frequency), np.nan)]
    for capture in timing.captures:
        frequencies.append(capture.frequency or frequencies[-1])
    return np.array(frequencies[1:])


def look_frequencies(timing: Timing, starts: IntArray, looks: int, each: int) -> FloatArray:
    """The core:frequency of each look, shape (epochs, looks), where looks of `each` samples follow each other."""
    firsts = starts[:, None] + each * np.arange(looks)
    captures = np.searchsorted([capture.start for capture in timing.captures], firsts, "right") - 1
    return np.where(starts[:, None] >= 0, _frequencies(timing)[captures], np.nan)


def _at_one_intermediate(name: str, frequencies: FloatArray, carrier: float, notes: list[str]) -> NDArray[np.bool_]:
    """Which epochs to keep. If an intermediate frequency changes, the carrier after the change is unknown."""
    intermediate = (np.abs(frequencies / carrier - 1) > SAME_BAND).all()
    retuned: NDArray[np.bool_] = intermediate & (np.abs(frequencies - frequencies[0]) > _RETUNED * carrier)
    if retuned.any():
        notes.append(
            f"{name} is retuned: core:frequency is {frequencies[retuned][0] / 1e9:.6g} GHz, not "
            f"{frequencies[0] / 1e9:.6g} GHz, in {counted(int(retuned.sum()), 'epoch')}. Those are left out. "
            "To keep them on the site's carrier, give --ignore core:frequency."
        )
    return ~retuned
