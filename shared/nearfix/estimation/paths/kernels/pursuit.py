"""VNNCE's outer loop: add paths while they stand out from the noise, then drop those that others explain."""

import numpy as np

from nearfix.estimation.paths.kernels.chirps import LineCodebook
from nearfix.estimation.paths.kernels.clusters import merge_triple, neighbours, retry_pairs, split_strongest
from nearfix.estimation.paths.kernels.fit import Fit, Space, copy_path, copy_paths, new_fit, power
from nearfix.estimation.paths.kernels.general_search import GeneralCodebook
from nearfix.estimation.paths.kernels.general_search import detect as detect_general
from nearfix.estimation.paths.kernels.line_search import detect as detect_line
from nearfix.estimation.paths.kernels.newton import TOLERANCE, covariances, descend
from nearfix.estimation.paths.kernels.signals import Signal, evaluate
from nearfix.numerics.jit import by_kind, inner, intp
from nearfix.types import FloatArray

Codebook = LineCodebook | GeneralCodebook

LOOK_AHEAD = 6
"""So many insignificant paths are tried where many of like strength may pass for noise."""
SMALL_SNAPSHOT = 48
"""With no more samples than this, the residual cannot show that they do."""
FEW_SAMPLES = 128
"""With no more than this, a path must explain a tenth of the residual, which the beat of a close pair may not."""
FEW = 4
"""Up to so many paths, all are refined after each new one. More are a crowd, where only its neighbours move."""
EVERY = 6
"""In a crowd all paths move after so many new ones."""
INTERIM, SLACK = 2.0, 0.05
"""While a crowd grows, steps stop below a gain of so many noise variances, or this share of the new path's energy."""
FINISH = 1.0
"""A complete crowd is refined until a step gains less than this many noise variances."""


@by_kind({LineCodebook: detect_line, GeneralCodebook: detect_general})
def detect(
    book: Codebook, signal: Signal, space: Space, fit: Fit, count: int, energy: float, needed: float
) -> tuple[float, bool]:
    """Make path `count` of the fit the strongest one in the residual, which has this energy.

    Returns the energy that it explains, or zero if no path can explain `needed`; and whether the residual looks white.
    """
    raise NotImplementedError


@inner
def _freedom(space: Space, live: int, count: int) -> float:
    """The complex degrees of freedom that `count` paths leave of `live` samples."""
    return live - count * (2 + len(space.free)) / 2


@inner
def noise_level(space: Space, energy: float, live: int, count: int, known: float, total: float) -> float:
    """The noise variance: `known` if positive, else the residual over the degrees of freedom left."""
    return max(known if known > 0 else energy / max(_freedom(space, live, count), 1), space.precision * total / live)


@inner
def _significant(space: Space, energy: float, live: int, count: int, known: float) -> float:
    """How much of the residual's energy the path after `count` must explain, for a constant false-alarm rate."""
    if known > 0:
        return space.threshold * known
    return float(-energy * np.expm1(-space.threshold / max(_freedom(space, live, count) - 1, 1)))


@inner
def _weakest(fit: Fit, spread: FloatArray, threshold: float) -> int:
    """The path whose gain is least sure, if the threshold does not clear it; else −1."""
    weakest = -1
    for i in range(len(spread)):
        sureness = power(fit, i) / (spread[i, 0, 0] + spread[i, 1, 1])
        if sureness < threshold:
            weakest, threshold = i, sureness
    return weakest


@inner
def _add_paths(
    book: Codebook, signal: Signal, space: Space, fit: Fit, live: int, forced: bool, known: float, total: float
) -> tuple[int, float]:
    """Fit paths until the next is insignificant. Returns their number and the residual's energy."""
    limit = len(fit.gains)
    kept, paths, energy = new_fit(limit), np.arange(limit), total
    count = accepted = intp(0)
    may_pair = space.pairs and not forced
    while count < limit and energy > space.precision * total:
        needed = 0.0 if forced else _significant(space, energy, live, count, known)
        explained, white = detect(book, signal, space, fit, count, energy, needed)
        # Many paths of like strength pass for noise until most are fitted, so look a few paths further.
        hidden = known <= 0 and (live <= SMALL_SNAPSHOT or not white)
        if explained == 0 and hidden:
            explained = detect(book, signal, space, fit, count, energy, 0.0)[0]
        if explained == 0:
            break
        count, before = count + 1, energy
        energy = evaluate(signal, fit, paths[count - 1 : count], count)
        crowded = count > FEW
        moving = (
            neighbours(space, fit, count, fit.coordinates[count - 1]) if crowded and count % EVERY else paths[:count]
        )
        energy = descend(
            signal, space, fit, moving, count, energy, INTERIM if crowded else TOLERANCE, crowded * SLACK * explained
        )
        if may_pair and 2 < count <= FEW + 1:
            count, energy = merge_triple(signal, space, fit, count, energy, min(before - needed, energy + needed))
        if before - energy >= needed:
            accepted = count
            copy_paths(fit, kept, count)
        elif not hidden or count - accepted >= LOOK_AHEAD:
            break
    if count > accepted:
        copy_paths(kept, fit, accepted)
        count, energy = accepted, evaluate(signal, fit, paths[:accepted], accepted)
    if may_pair and count <= FEW:
        energy = retry_pairs(signal, space, fit, count, energy)
    if may_pair and live <= FEW_SAMPLES and 0 < count < min(FEW, limit):
        ceiling = energy - _significant(space, energy, live, count, known)
        count, energy = split_strongest(signal, space, fit, count, ceiling)
    if count:
        energy = descend(signal, space, fit, paths[:count], count, energy, FINISH if count > FEW else TOLERANCE, 0.0)
    return count, energy


@inner
def pursue(
    book: Codebook, signal: Signal, space: Space, fit: Fit, live: int, forced: bool, known: float
) -> tuple[FloatArray, float]:
    """Fit as many paths as `fit` has room for (exactly so many, if `forced`) to a signal of `live` samples.

    `known` is the noise variance, or zero. Returns the paths' covariances and the noise variance.
    """
    paths, kept = np.arange(len(fit.gains)), new_fit(len(fit.gains))
    total = evaluate(signal, fit, paths[:0], intp(0))
    count, energy = _add_paths(book, signal, space, fit, live, forced, known, total)
    while True:
        variance = noise_level(space, energy, live, count, known, total)
        spread = covariances(signal, space, fit, count, variance)
        weakest = _weakest(fit, spread, 0.8 * space.threshold)
        if forced or count < 2 or weakest < 0:
            return spread, variance
        copy_paths(fit, kept, count)
        copy_path(kept, count - 1, fit, weakest)
        without, crowded = evaluate(signal, fit, paths[weakest : weakest + 1], count - 1), count > FEW + 1
        moving = neighbours(space, fit, count - 1, kept.coordinates[weakest]) if crowded else paths[: count - 1]
        if len(moving):
            without = descend(signal, space, fit, moving, count - 1, without, FINISH if crowded else TOLERANCE, 0.0)
        if without - energy > 0.8 * space.threshold * variance:
            copy_paths(kept, fit, count)
            evaluate(signal, fit, paths[:count], count)
            return spread, variance
        count, energy = count - 1, without
