"""Cutting SigMF recordings into epochs, and lining them up by core:global_index and core:datetime."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from nearfix.errors import InputError
from nearfix.recordings.alignment import Alignment, Timeline, align
from nearfix.recordings.formats.sigmf.streams import Timing
from nearfix.support.text import counted, quoted
from nearfix.types import IntArray

_RETUNED = 1e-4
_OTHER_CARRIER = 0.01
"""Shares of a frequency."""

Cut = tuple[Timing, int]
"""A recording's timing, and how many of its samples make an epoch."""


@dataclass(frozen=True)
class _Epochs:
    starts: IntArray
    """Each whole epoch's first sample in the dataset."""
    captures: IntArray
    """The capture that holds it."""
    timeline: Timeline


def line_up(cuts: Mapping[Cut, str], carrier: float) -> tuple[dict[Cut, IntArray], Alignment]:
    """For each cut, which has a recording's name, the first sample of every common epoch, or -1."""
    dates = [c.nanoseconds for timing, _ in cuts for c in timing.captures if c.nanoseconds is not None]
    indexed = any(timing.offset or any(c.index is not None for c in timing.captures) for timing, _ in cuts)
    firsts = [_indices(timing)[0] for timing, _ in cuts]
    origin = min(dates, default=0)
    found = [_cut(quoted(name), *cut, min(firsts), origin, indexed) for cut, name in cuts.items()]
    lines = [epochs.timeline for epochs in found]
    if not all(line.times is not None for line in lines):
        _check_undated(cuts, indexed)
    elif indexed and _too_coarse(cuts, dates):
        lines = [
            replace(line, times=line.numbers * span / timing.rate)
            for line, (timing, span) in zip(lines, cuts, strict=True)
            if line.numbers is not None and timing.rate
        ]
    aligned = align(lines)
    if aligned.times is not None:
        aligned.times = aligned.times + origin / 1e9
    starts = {}
    for (cut, name), epochs, rows in zip(cuts.items(), found, aligned.rows, strict=True):
        tuned = _tuned(quoted(name), cut[0], epochs.captures, carrier, aligned.notes)
        starts[cut] = np.where((rows >= 0) & tuned[rows], epochs.starts[rows], -1)
    return starts, aligned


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
    if not len(starts) or (len(breaks) == 1 and not bursts):
        raise InputError(
            f"{name} has {counted(timing.length, 'sample')} in each channel, which do not make whole epochs of "
            f"{span}. Check `subcarriers` in the site file."
        )
    captures = np.searchsorted(places, starts, "right") - 1
    counts = indices[captures] + starts - places[captures]
    numbers = (counts - first_index + span // 2) // span if indexed else None
    dated = np.array([index for index, capture in enumerate(timing.captures) if capture.nanoseconds is not None], int)
    if not len(dated):
        return _Epochs(starts, captures, Timeline(name, len(starts), numbers))
    latest = np.maximum(np.searchsorted(dated, captures, "right") - 1, 0)
    moments = np.array([((timing.captures[index].nanoseconds or 0) - origin) / 1e9 for index in dated])
    elapsed = counts - indices[dated[latest]]
    times = moments[latest] + elapsed / (timing.rate or 1.0) if timing.rate or not elapsed.any() else None
    if times is not None and (np.diff(times) <= 0).any():  # a date repeated in each capture, or cut to the second
        times = moments[0] + (counts - indices[dated[0]]) / timing.rate if timing.rate else None
    return _Epochs(starts, captures, Timeline(name, len(starts), numbers, times, dated=True))


def _too_coarse(cuts: Mapping[Cut, str], dates: list[int]) -> bool:
    """Whether the dates are whole seconds, and the indices say more closely what they say."""
    firsts = [(t.captures[0].nanoseconds, _indices(t)[0], t.rate) for t, _ in cuts]
    zeros = [date / 1e9 - index / rate for date, index, rate in firsts if date is not None and rate]
    return not any(date % 10**9 for date in dates) and len(zeros) == len(cuts) and 0 < max(zeros) - min(zeros) < 0.999


def _check_undated(cuts: Mapping[Cut, str], indexed: bool) -> None:
    """Without a time for every epoch, the recordings must at least not contradict a common start and pace."""
    starts = {timing.captures[0].nanoseconds: name for (timing, _), name in cuts.items()}
    names = [quoted(name) for date, name in starts.items() if date is not None]
    counted_apart = indexed and len({_indices(timing)[0] for timing, _ in cuts}) > 1
    if len(names) > 1 and not counted_apart:
        raise InputError(
            f"{names[0]} and {names[1]} start at different times (core:datetime), and cannot be aligned without "
            "core:sample_rate and core:datetime in every recording. Add those, or a common core:global_index."
        )
    paces = {round(timing.rate / span, 6): quoted(name) for (timing, span), name in cuts.items() if timing.rate}
    if len(paces) > 1 and len({span for _, span in cuts}) == 1:
        raise InputError(
            f"{' and '.join(list(paces.values())[:2])} differ in core:sample_rate, so their samples do not line up. "
            "Give every recording its core:datetime."
        )


def _tuned(name: str, timing: Timing, captures: IntArray, carrier: float, notes: list[str]) -> np.ndarray:
    """Which epochs are on the site's carrier or, if none is, on the first capture's frequency."""
    stated = [capture.frequency for capture in timing.captures if capture.frequency]
    if not stated:
        return np.ones(len(captures), bool)
    frequencies = [stated[0]]
    for capture in timing.captures:
        frequencies.append(capture.frequency or frequencies[-1])
    wanted = min(stated, key=lambda frequency: abs(frequency - carrier))
    if abs(wanted / carrier - 1) > _OTHER_CARRIER:
        wanted = stated[0]
        notes.append(
            f"The recording's core:frequency is {wanted / 1e9:.4g} GHz, but the site's carrier is "
            f"{carrier / 1e9:.4g} GHz. Unless the first is an intermediate frequency, correct the site file."
        )
    own = np.array(frequencies[1:])[captures]
    tuned: np.ndarray = np.abs(own - wanted) <= _RETUNED * carrier
    if not tuned.all():
        notes.append(
            f"{name} is retuned: core:frequency is {own[~tuned][0] / 1e9:.6g} GHz, not {wanted / 1e9:.6g} GHz, in "
            f"{counted(int((~tuned).sum()), 'epoch')}. Those are left out, and need a site file on their carrier."
        )
    return tuned
