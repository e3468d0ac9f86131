"""Telling a subcarrier axis from an epoch axis, where the site's sizes cannot."""

import re
from collections.abc import Sequence

import numpy as np

from nearfix.array_files.variables import Variable
from nearfix.recordings.layout import SET_BAND, Layout
from nearfix.recordings.naming import leaf

_FREQUENCIES = re.compile(r"(sub_?carriers?|tones?|freq(uenc(y|ies))?s?|f)(_(\w?hz|axis|vec(tor)?|grid|idx|ind\w*))?")
_FEWEST, _MOST = 6, 32
"""Slices compared. With fewer, random phases line up by chance."""
_STEADY = 0.95
_STEADY_PHASE = "the phase runs steadily along it, as it does across a band"


def doubt_epochs(layout: Layout, others: Sequence[Variable], notes: list[str]) -> str | None:
    """Why the axis that would be read as epochs may be subcarriers. Weak grounds only add a note."""
    count, axes = layout.count, layout.axes
    if count == 1:
        return None

    def because(reason: str) -> str:
        return (
            f"the axis of length {count} in {layout.variable} may be subcarriers, not epochs: {reason}. "
            f"{SET_BAND} For epochs, give --axes {','.join(axes)}."
        )

    if axes[0] == "epochs" and (layout.variable.name == "samples" or "subcarriers" in axes):
        return None  # the documented layout
    steady, order = _runs_steadily(layout), [axis for axis in axes if axis != "parts"]
    in_their_place = order == [*(axis for axis in layout.places if axis not in ("epochs", "parts")), "epochs"]
    band = next((other for other in others if count != layout.form["subcarriers"] and _is_band(other, count)), None)
    reason = f"{band} has that length" if band else _STEADY_PHASE if steady else None
    # A user who stands or walks before a radio that holds its phase also makes the phase run steadily. Subcarriers
    # that are read as epochs still give about the right fixes, unless the site's band has taken the epochs' axis.
    if reason and axes[0] != "epochs" and (band or "subcarriers" in axes):
        return because(reason)
    if in_their_place and "subcarriers" not in axes:
        if layout.variable.shape[0] == 1 and len(layout.variable.shape) > 3:
            return because("it stands where they do, behind an axis of one epoch")
        reason = reason or ("it stands where they do" if count < _FEWEST else None)
    if reason:
        notes.append(f"Take care: {because(reason)}")
    return None


def _is_band(variable: Variable, count: int) -> bool:
    """Whether it lists `count` different frequencies in their order, which each epoch's carrier or offset would not."""
    if variable.size != count or variable.is_text or not _FREQUENCIES.fullmatch(leaf(variable.name)):
        return False
    steps = np.diff(variable.whole().ravel().real.astype(np.float64))
    return bool(np.count_nonzero(steps > 0) >= max(len(steps) - 1, 1))  # one step back, for the order of an FFT


def _runs_steadily(layout: Layout) -> bool:
    """Whether every station's phase takes the same step from slice to slice. Snapshots' own phases are random."""
    count = min(layout.count, _MOST, max(_FEWEST, (1 << 22) * layout.count // layout.variable.size))
    if count < _FEWEST:
        return False
    first = max(0, layout.count // 4 - count // 2)  # clear of the guard band and of DC
    steady = False
    for samples in layout.read(first, first + count):
        flat = np.nan_to_num(samples.reshape(count, -1), nan=0, posinf=0, neginf=0)
        with np.errstate(all="ignore"):
            turns = np.einsum("ij,ij->i", flat[:-1].conj(), flat[1:])
            turns = np.exp(1j * np.angle(turns[turns != 0]))
        if len(turns) >= _FEWEST - 1:
            if not abs(turns.mean()) > (_STEADY if len(turns) < 12 else 0.75):
                return False
            steady = True
    return steady
