"""Which measurements may travel. A sender applies the receiver's own test, so that nothing can stick in its outbox."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.measurement import MEASUREMENT, PATH, PLACE
from nearfix.messages.limits import MAX_MAGNITUDE
from nearfix.model.coordinates import COORDINATES, COSINE, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.jit import kernel


def are_sound(records: bytes) -> bool:
    """Whether each packed measurement is finite and in range, with a symmetric, positive definite covariance."""
    return b"\0" not in _sound(np.frombuffer(records, MEASUREMENT)).tobytes()


def only_sound(records: bytes) -> bytes:
    """Those of the packed measurements that are."""
    measurements = np.frombuffer(records, MEASUREMENT)
    return measurements[_sound(measurements)].tobytes()


@kernel
def _sound(measurements: Any) -> NDArray[np.bool_]:
    sound, work = np.empty(len(measurements), np.bool_), np.empty((COORDINATES, COORDINATES))
    for n in range(len(measurements)):
        record = measurements[n]
        mask, mean, covariance = record["observed"], record["mean"], record["covariance"]
        good = (mask & ~0b1100) == 0b11 and math.isfinite(record["gain"].real) and math.isfinite(record["gain"].imag)
        if record["kind"] == PATH:
            good = good and abs(mean[COSINE]) <= 1 and abs(mean[UP_COSINE]) <= 1 and 0 <= mean[INVERSE_RANGE] <= 1e9
        else:
            good = good and record["kind"] == PLACE and 0 <= record["weight"] <= 1 + 1e-9
        for i in range(COORDINATES):
            good = good and abs(mean[i]) < MAX_MAGNITUDE and record["period"][i] > 0
            for j in range(COORDINATES):
                work[i, j] = covariance[i, j] if mask >> i & mask >> j & 1 else 1.0 * (i == j)
            good = good and 1 / MAX_MAGNITUDE < work[i, i] < MAX_MAGNITUDE
            for j in range(i):
                good = good and abs(work[i, j] - work[j, i]) <= 1e-6 * math.sqrt(work[i, i] * work[j, j])
        for k in range(COORDINATES):  # Gaussian elimination, whose pivots must all be positive
            good = good and work[k, k] > 0
            for i in range(k + 1, COORDINATES if good else 0):
                for j in range(k + 1, COORDINATES):
                    work[i, j] -= work[i, k] * work[k, j] / work[k, k]
        sound[n] = good
    return sound
