"""True positions from a file of their own, matched to the epochs by number, by time or row by row."""

from dataclasses import dataclass, fields

import numpy as np

from nearfix.errors import InputError
from nearfix.recordings.contents import Contents
from nearfix.recordings.side_data import SideData
from nearfix.support.text import counted, listing, quoted
from nearfix.types import FloatArray, IntArray, TextArray

_GAP_STEPS, _GAP_SECONDS = 3.5, (0.25, 2.0)
"""A gap is not bridged if it is longer than so many of the trajectory's usual steps, within these limits."""
_SAME_MOMENT = 0.002
"""Seconds within which an epoch is at a row's time. A walker covers 3 mm."""


@dataclass(frozen=True)
class Truth:
    """The rows of a file of true positions, with what it says about each."""

    positions: FloatArray
    epochs: IntArray | None = None
    frames: IntArray | None = None
    times: FloatArray | None = None
    users: TextArray | None = None

    @classmethod
    def of(cls, positions: FloatArray, side: SideData) -> "Truth":
        epochs = side.numbers("epoch", None, repeats=True)
        frames = side.numbers("frame", None, repeats=True) if epochs is None else None
        return cls(positions, epochs, frames, side.times(with_gaps=True), side.users())

    def taken(self, rows: IntArray) -> "Truth":
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return Truth(**{name: values[rows] for name, values in columns.items() if values is not None})


def true_positions(truth: Truth, contents: Contents, period: float | None, only_user: str | None) -> FloatArray:
    """Shape (epochs, 2 or 3), NaN where unknown. `period` gives times to a recording that has none."""
    everyone = np.arange(contents.count)
    users = [] if contents.users is None else np.unique(contents.users).tolist()
    if truth.users is not None and len(named := np.unique(truth.users).tolist()) > 1 and len(users) < 2:
        wanted = only_user or next(iter(users), None)
        if wanted in named:
            return _matched(truth.taken(np.flatnonzero(truth.users == wanted)), contents, everyone, period)
        keys = next((own for own in (truth.epochs, truth.frames, truth.times) if own is not None), None)
        if keys is not None and len(np.unique(keys)) < len(keys):  # otherwise the names may be those of the points
            raise InputError(f"it has the users {listing(map(quoted, named))}. Choose one with --only-user NAME.")
    if len(users) < 2:
        return _matched(truth, contents, everyone, period)
    assert contents.users is not None
    if truth.users is None and _has_a_row_for_each(truth, contents):
        return truth.positions
    if truth.users is None and truth.epochs is not None and len(np.unique(_numbers(contents))) == contents.count:
        return _matched(truth, contents, everyone, period)
    labels = np.full(len(truth.positions), only_user or "") if truth.users is None else truth.users
    if not set(labels.tolist()) & set(users):
        raise InputError(
            f"it does not say which of the recording's users, {listing(map(quoted, users))}, it belongs to. "
            "Choose with --only-user NAME, or name its column of users with --rename truth:NAME=user."
        )
    positions = np.full((contents.count, truth.positions.shape[1]), np.nan)
    for user in [only_user] if only_user else users:
        rows, own = np.flatnonzero(contents.users == user), np.flatnonzero(labels == user)
        if len(own):
            positions[rows] = _matched(truth.taken(own), contents, rows, period)
    return positions


def interpolated(times: FloatArray, positions: FloatArray, wanted: FloatArray) -> FloatArray:
    """A trajectory at the `wanted` times. NaN before its start, after its end and in its long gaps.

    Between rows it follows the modified Akima spline, which keeps to a curved path and does not overshoot at a stop.
    """
    result = np.full((len(wanted), positions.shape[1]), np.nan)
    known = np.isfinite(times) & np.isfinite(positions[:, :2]).all(axis=1)
    times, firsts = np.unique(times[known], return_index=True)
    positions = positions[known][firsts]
    if not len(times):
        return result
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
    at_a_row = np.abs(wanted - times[nearest]) <= _SAME_MOMENT
    result[at_a_row] = positions[nearest[at_a_row]]
    if len(times) == 1 or np.array_equal(wanted, times[nearest]):
        return result

    from scipy.interpolate import Akima1DInterpolator

    steps = np.diff(times)
    longest = np.clip(_GAP_STEPS * np.median(steps), *_GAP_SECONDS)
    bridged = (steps <= longest) | (positions[1:, :2] == positions[:-1, :2]).all(axis=1)  # or the user stands still
    for axis, column in enumerate(positions.T):
        usable = bridged & np.isfinite(column[1:] + column[:-1])
        for run in np.split(np.arange(len(times)), np.flatnonzero(~usable) + 1):
            if len(run) < 2:
                continue
            inside = (wanted > times[run[0]]) & (wanted < times[run[-1]])
            if len(run) == 2:
                result[inside, axis] = np.interp(wanted[inside], times[run], column[run])
            elif inside.any():
                result[inside, axis] = Akima1DInterpolator(times[run], column[run], method="makima")(wanted[inside])
    return result


def _has_a_row_for_each(truth: Truth, contents: Contents) -> bool:
    if len(truth.positions) != contents.count:
        return False
    if truth.epochs is not None:
        return np.array_equal(truth.epochs, _numbers(contents))
    return truth.times is None or contents.times is None or np.allclose(truth.times, contents.times, 0, _SAME_MOMENT)


def _numbers(contents: Contents) -> IntArray:
    return np.arange(contents.count) if contents.epochs is None else contents.epochs


def _matched(truth: Truth, contents: Contents, rows: IntArray, period: float | None) -> FloatArray:
    """One user's positions. An epoch column comes first, then the times, then frame numbers or the rows' order."""
    notes: list[str] = []
    problem, listed = "", None
    try:
        listed = _by_number_or_row(truth, contents, rows, notes)
    except InputError as error:
        problem = str(error)
    times = None if contents.times is None else contents.times[rows]
    if times is None and period and (listed is None or (truth.frames is not None and notes)):
        times = period * _numbers(contents)[rows].astype(np.float64)
    if truth.times is None or times is None:
        if listed is None:
            no_times = " Its times need times in the recording, or an epoch period." * (truth.times is not None)
            raise InputError(problem + no_times)
        if truth.times is not None:
            notes.append("The times of the true positions are not used, since the recording has none.")
        contents.notes += notes
        return listed

    timed = interpolated(truth.times, truth.positions, times)
    covered = np.count_nonzero(~np.isnan(timed[:, 0]))
    offset = f"--truth-offset {times.min() - np.nanmin(truth.times):.6f}"
    if listed is None and not covered:
        raise InputError(
            f"its times run from {np.nanmin(truth.times):.3f} to {np.nanmax(truth.times):.3f} s, and reach none of the "
            f"recording's, {times.min():.3f} to {times.max():.3f} s. If both start together, give {offset}."
        )
    agree = listed is not None and np.allclose(listed, timed, 0, 1e-3, equal_nan=True)
    clocks_serve = 2 * covered >= len(rows) and 2 * len(np.unique(times)) > len(rows)
    one_to_one = len(truth.positions) <= len(rows)
    if listed is not None and (agree or truth.epochs is not None or not (clocks_serve or (covered and not one_to_one))):
        if not agree:
            by = "row" if truth.epochs is None and truth.frames is None else "number"
            remedy = "--ignore truth:epoch" if truth.epochs is not None and covered else f"their offset: {offset}"
            notes.append(
                f"The true positions are matched by {by}, though their times are not the recording's. "
                f"To go by the times, give {remedy}."
            )
        contents.notes += notes
        return listed
    if listed is not None and len(truth.positions) == len(rows):
        contents.notes.append(
            "The true positions have times that differ from the epochs', and are interpolated to those. If each row "
            "is an epoch's, and only the clock differs, give --ignore truth:time."
        )
    if covered < len(rows):
        contents.notes.append(
            f"{len(rows) - covered} of {counted(len(rows), 'epoch')} lie outside the times of the true positions or "
            "in a gap of them, and have none."
        )
    return timed


def _by_number_or_row(truth: Truth, contents: Contents, rows: IntArray, notes: list[str]) -> FloatArray:
    keys = truth.frames if truth.epochs is None else truth.epochs
    if keys is None:
        if len(truth.positions) != len(rows):
            raise InputError(
                f"it has {counted(len(truth.positions), 'position')} for {counted(len(rows), 'epoch')}. "
                "If a column holds their epochs or times, name it, as in --rename truth:NAME=epoch."
            )
        return truth.positions
    known = np.isfinite(truth.positions[:, :2]).all(axis=1)
    numbers, firsts, repeats = np.unique(keys[known], return_index=True, return_inverse=True)
    positions, role = truth.positions[known], "frame" if truth.epochs is None else "epoch"
    by_order = f"To match by time or row by row, give --ignore truth:{role}."
    for key in keys[known][(positions[firsts][repeats, :2] != positions[:, :2]).any(axis=1)][:1]:
        raise InputError(f"it gives a second position for {role} {key}. {by_order}")
    counts = [_numbers(contents)[rows]]
    if contents.frames is not None:
        counts.insert(0 if role == "frame" else 1, contents.frames[rows])
    epochs = max(counts, key=lambda own: np.count_nonzero(np.isin(own, numbers)))
    found, strangers = np.isin(epochs, numbers), numbers[~np.isin(numbers, epochs)].tolist()
    if not found.any():
        raise InputError(
            f"it has no position for any of the recording's epochs, {epochs.min()} to {epochs.max()}. {by_order}"
        )
    if strangers == [epochs.max() + 1] and epochs.min() not in numbers:
        raise InputError(
            f"its epochs run to {strangers[0]}, but the recording's from {epochs.min()} to {epochs.max()}, so they "
            f"seem to be counted from another start. {by_order}"
        )
    if strangers:
        notes.append(f"There are true positions for {counted(len(strangers), 'epoch')} that the recording lacks.")
    places = np.minimum(np.searchsorted(numbers, epochs), len(numbers) - 1)
    return np.where(found[:, None], positions[firsts][places], np.nan)
