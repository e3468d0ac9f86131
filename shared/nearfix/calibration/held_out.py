"""The one rule by which a learnt part is kept: points that it never saw must show that it helps.

Epochs at one point share their echoes, so they count as one trial. With d_p the mean improvement at point p, the part
is kept if the mean of the d_p exceeds a number of its standard errors. With one, this is the one-standard-error rule of
cross-validation, which prefers the simpler model in a tie.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nearfix.calibration.walk import FOLDS
from nearfix.types import FloatArray, IntArray

ENOUGH_POINTS = 8
"""Folds are held out in turn until they have held so many points, or all."""

_FOLD_ORDER = np.roll(np.arange(FOLDS), FOLDS // 2).tolist()


def helps(improvements: FloatArray, points: IntArray | None = None, standard_errors: float = 1.0) -> bool:
    """Whether the improvements, one an epoch, are positive beyond chance. Without `points`, each is a point's own."""
    if points is not None:
        numbers = np.unique(points, return_inverse=True)[1]
        improvements = np.bincount(numbers, improvements) / np.bincount(numbers)
    if len(improvements) < 2:
        return False
    return bool(improvements.mean() > standard_errors * improvements.std(ddof=1) / math.sqrt(len(improvements)))


def folds(points: IntArray) -> Iterator[tuple[int, NDArray[np.bool_], bool]]:
    """For each fold that has epochs: its number, which epochs it has, and whether it makes ENOUGH_POINTS so far."""
    count = 0
    for fold in _FOLD_ORDER:
        if (held := points % FOLDS == fold).any():
            count += len(np.unique(points[held]))
            yield fold, held, count >= ENOUGH_POINTS
