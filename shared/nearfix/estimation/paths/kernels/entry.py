"""What Python calls: the kernels behind `ChannelEstimator`, on snapshots of shape (rows, subcarriers) and any scale."""

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.paths.kernels.fit import Fit, Space, new_fit, power
from nearfix.estimation.paths.kernels.newton import TOLERANCE, covariances, descend
from nearfix.estimation.paths.kernels.pursuit import Codebook, noise_level, pursue
from nearfix.estimation.paths.kernels.signals import KernelRadio, evaluate, listen, write_channel
from nearfix.model.coordinates import COORDINATES
from nearfix.numerics.jit import inner, kernel
from nearfix.types import ComplexArray, FloatArray

LARGEST = 1e150
"""The square of anything larger would overflow."""
UNUSABLE = -1
"""The path count of a snapshot that is not finite, or too large."""


@inner
def _inspect(snapshot: ComplexArray, usable: FloatArray) -> tuple[FloatArray, float, int]:
    """Which of the `usable` rows count, the samples' scale (−1: unusable), and how many samples count.

    A row that is exactly zero is dead, unless most are.
    """
    alive, parts = np.zeros(len(snapshot)), snapshot.view(np.int64)
    largest, working, heard = 0, 0, 0
    for m in range(len(snapshot)):
        if usable[m]:
            size = 0
            for k in range(parts.shape[1]):  # without its sign, a float orders as its bits do, and NaN comes last
                size = max(size, parts[m, k] & 0x7FFFFFFFFFFFFFFF)
            alive[m], largest, working, heard = size > 0, max(largest, size), working + 1, heard + (size > 0)
    scale = np.int64(largest).view(np.float64)
    if 2 * heard <= working:
        heard = working
        for m in range(len(snapshot)):
            alive[m] = usable[m]
    return alive, max(scale, 1e-300) if scale < LARGEST else -1.0, heard * snapshot.shape[1]


@inner
def _record(records: NDArray[np.void], space: Space, fit: Fit, spread: FloatArray, scale: float) -> None:
    """Write the paths into blank measurement records, strongest first."""
    for i in range(len(spread)):
        rank, strength = 0, power(fit, i)
        for j in range(len(spread)):
            other = power(fit, j)
            rank += j != i and (other > strength or (other == strength and j < i))
        record = records[min(rank, len(spread) - 1)]
        record["gain"], record["behind"] = scale * fit.gains[i], fit.sides[i] < 0
        for c in range(COORDINATES):
            record["mean"][c] = fit.coordinates[i, c]
        for a in range(len(space.free)):
            for b in range(len(space.free)):
                record["covariance"][space.free[a], space.free[b]] = spread[i, 2 + a, 2 + b]


@kernel
def estimate(
    radio: KernelRadio,
    book: Codebook,
    space: Space,
    usable: FloatArray,
    snapshots: ComplexArray,
    forced: bool,
    known: float,
    unit: float,
    records: NDArray[np.void],
    channels: ComplexArray,
    totals: FloatArray,
) -> None:
    """Run `pursue` on each snapshot, into its row of `records` and its channel, if there is room for channels.

    The radio's gain is `unit` times what `radio` says. Each row of `totals` gets the path count and the noise variance.
    """
    for n in range(len(snapshots)):
        alive, scale, live = _inspect(snapshots[n], usable)
        totals[n, 0] = UNUSABLE
        if scale > 0:
            signal, fit = listen(radio, snapshots[n], alive, scale, records.shape[1]), new_fit(records.shape[1])
            spread, variance = pursue(book, signal, space, fit, live, forced, known / scale / scale)
            totals[n, 0], totals[n, 1] = len(spread), variance * scale * scale
            _record(records[n], space, fit, spread, scale / unit)
            if len(channels):
                write_channel(signal, fit, len(spread), scale, channels[n])


@kernel
def refine(
    radio: KernelRadio,
    space: Space,
    usable: FloatArray,
    snapshot: ComplexArray,
    fit: Fit,
    known: float,
    unit: float,
    records: NDArray[np.void],
    channel: ComplexArray,
) -> float:
    """Refit the paths of `fit`, with the space's prior on the first, whose weight comes as its inverse covariance.

    The rest is as for `estimate`. Returns the noise variance, or −1 for an unusable snapshot.
    """
    count, (alive, scale, live) = len(fit.gains), _inspect(snapshot, usable)
    if scale < 0:
        return -1.0
    signal, paths = listen(radio, snapshot, alive, scale, count), np.arange(count)
    for i in range(count):
        fit.gains[i] *= unit / scale
    energy = evaluate(signal, fit, paths, count)
    variance = noise_level(space, energy, live, count, known / scale / scale, 1.0)
    for a in range(len(space.prior)):
        for b in range(len(space.prior)):
            space.prior[a, 1 + b] *= variance / 2
    descend(signal, space, fit, paths, count, energy, TOLERANCE, 0.0)
    _record(records, space, fit, covariances(signal, space, fit, count, variance), scale / unit)
    write_channel(signal, fit, count, scale, channel)
    return variance * scale * scale
