"""The greedy loop of the paper's Algorithm 2, which minimises E = ‖y − W·Σ g_l·a(p_l)‖² one path at a time.

1. `detect` finds the strongest path in the residual, and refines it alone (steps 3 to 5).
2. `refine_paths` then refines it together with the earlier ones, in place of the cyclic refinement (steps 7 to 12).

The rest goes beyond the paper, which is given the number of paths.

3. The loop ends at a path that lowers E no more than noise would (`detection`).
4. Close pairs are restarted (`clusters`).
5. A path is dropped if the others, refitted, explain the snapshot as well without it.
"""

import numpy as np

from nearfix.estimation.paths.kernels import general_search, line_search
from nearfix.estimation.paths.kernels.chirps import LineCodebook
from nearfix.estimation.paths.kernels.clusters import merge_triple, neighbours, restart_pairs, split_strongest
from nearfix.estimation.paths.kernels.detection import Noise, estimate_noise_variance, significant_energy
from nearfix.estimation.paths.kernels.fit import ParameterSpace, PathFit, copy_path, copy_paths, new_fit, path_power
from nearfix.estimation.paths.kernels.general_grid import GeneralCodebook
from nearfix.estimation.paths.kernels.newton import TOLERANCE, path_covariances, refine_paths
from nearfix.estimation.paths.kernels.signals import Signal, evaluate
from nearfix.numerics.jit import by_kind, inlined, inner, intp
from nearfix.types import FloatArray

KernelCodebook = LineCodebook | GeneralCodebook

LOOK_AHEAD = 6
"""Many paths of like strength pass for noise until most are fitted. So while the residual is not white, the loop goes
on for up to this many insignificant paths, and keeps them if a significant one follows."""
MAX_SAMPLES_WITHOUT_WHITENESS_TEST = 48
"""Up to 48 samples the whiteness test has no power, so always look ahead."""
MAX_SAMPLES_TO_SPLIT = 128
"""Up to 128 samples a path must explain a tenth of the residual. What an unresolved pair leaves may not, so the
strongest path is also tried as two."""
FEW_PATHS = 4
"""Up to this many paths, all are refined after each new one. With more, only the new one's neighbours are."""
FULL_REFINEMENT_INTERVAL = 6
"""With more than a few paths, all are still refined after every sixth."""
INTERIM_TOLERANCE = 2.0
"""With more than a few paths, the steps after a new one end at a fall of E below this many noise variances…"""
INTERIM_SHARE = 0.05
"""…or below this share of the new path's energy. The next path will move them again."""
FINAL_TOLERANCE = 1.0
"""With more than a few paths, the last refinement ends at a fall of E below this many noise variances."""
DROP_SHARE = 0.8
"""A path is dropped below this share of the detection threshold, so that one that has just passed it stays."""


@by_kind({LineCodebook: line_search.detect, GeneralCodebook: general_search.detect})
def detect(
    codebook: KernelCodebook,
    signal: Signal,
    space: ParameterSpace,
    fit: PathFit,
    count: int,
    energy: float,
    min_energy: float,
) -> tuple[float, bool]:
    """Write the strongest path in the residual of `count` paths, whose energy is `energy`, to the fit's next row.

    Returns the energy that it explains, or zero if no path can reach `min_energy`; and whether the residual is white.
    """
    raise NotImplementedError


@inlined
def _add_paths(
    codebook: KernelCodebook,
    signal: Signal,
    space: ParameterSpace,
    fit: PathFit,
    noise: Noise,
    fixed_path_count: bool,
    snapshot_energy: float,
) -> tuple[int, float]:
    """Add paths until the next is insignificant or the fit is full. Returns their number and E."""
    capacity = len(fit.gains)
    paths = np.arange(capacity)
    accepted = new_fit(capacity)  # the fit as it was after the last significant path
    count = accepted_count = intp(0)
    energy = snapshot_energy
    while count < capacity and energy > space.rounding_floor * snapshot_energy:
        min_energy = 0.0 if fixed_path_count else significant_energy(space, noise, energy, count)
        explained, white = detect(codebook, signal, space, fit, count, energy, min_energy)
        may_hide_paths = noise.live_samples <= MAX_SAMPLES_WITHOUT_WHITENESS_TEST or not white
        look_ahead = may_hide_paths and noise.given_variance <= 0
        if explained == 0 and look_ahead:
            explained = detect(codebook, signal, space, fit, count, energy, 0.0)[0]
        if explained == 0:
            break

        previous_energy = energy
        count += 1
        energy = evaluate(signal, fit, paths[count - 1 : count], count)
        moving = paths[:count]
        tolerance, min_fall = TOLERANCE, 0.0
        if count > FEW_PATHS:
            tolerance, min_fall = INTERIM_TOLERANCE, INTERIM_SHARE * explained
            if count % FULL_REFINEMENT_INTERVAL != 0:
                moving = neighbours(space, fit, count, fit.coordinates[count - 1])
        energy = refine_paths(signal, space, fit, moving, count, energy, tolerance, min_fall)
        if space.has_close_pairs and not fixed_path_count and 2 < count <= FEW_PATHS + 1:
            # Two paths must beat the fit before this one significantly, and be insignificantly worse than three.
            max_energy = min(previous_energy - min_energy, energy + min_energy)
            count, energy = merge_triple(signal, space, fit, count, energy, max_energy)

        if previous_energy - energy >= min_energy:
            accepted_count = count
            copy_paths(fit, accepted, count)
        elif not look_ahead or count - accepted_count >= LOOK_AHEAD:
            break
    if count > accepted_count:
        count = accepted_count
        copy_paths(accepted, fit, count)
        energy = evaluate(signal, fit, paths[:count], count)
    return count, energy


@inner
def _least_significant(fit: PathFit, covariances: FloatArray, threshold: float) -> int:
    """The path with the least |g|² / var(g), if that is below the threshold; else −1."""
    weakest = -1
    least = threshold
    for path in range(len(covariances)):
        significance = path_power(fit, path) / (covariances[path, 0, 0] + covariances[path, 1, 1])
        if significance < least:
            weakest = path
            least = significance
    return weakest


@inlined
def pursue(
    codebook: KernelCodebook, signal: Signal, space: ParameterSpace, fit: PathFit, noise: Noise, fixed_path_count: bool
) -> tuple[FloatArray, float]:
    """Find the signal's paths: at most as many as `fit` has room for, and with `fixed_path_count` that many.

    Returns their covariances, shape (paths found, unknowns, unknowns), and the noise variance.
    """
    capacity = len(fit.gains)
    paths = np.arange(capacity)
    snapshot_energy = evaluate(signal, fit, paths[:0], intp(0))
    count, energy = _add_paths(codebook, signal, space, fit, noise, fixed_path_count, snapshot_energy)

    if space.has_close_pairs and not fixed_path_count and count <= FEW_PATHS:
        energy = restart_pairs(signal, space, fit, count, energy)
        if noise.live_samples <= MAX_SAMPLES_TO_SPLIT and 0 < count < min(FEW_PATHS, capacity):
            max_energy = energy - significant_energy(space, noise, energy, count)
            count, energy = split_strongest(signal, space, fit, count, max_energy)
    if count > 0:
        tolerance = FINAL_TOLERANCE if count > FEW_PATHS else TOLERANCE
        energy = refine_paths(signal, space, fit, paths[:count], count, energy, tolerance, 0.0)

    drop_threshold = DROP_SHARE * space.detection_threshold
    while True:  # try the fit without its least significant path, until that path proves to be needed
        noise_variance = estimate_noise_variance(space, noise, energy, count, snapshot_energy)
        covariances = path_covariances(signal, space, fit, count, noise_variance)
        weakest = _least_significant(fit, covariances, drop_threshold)
        if fixed_path_count or count < 2 or weakest < 0:
            break
        saved = new_fit(count)
        copy_paths(fit, saved, count)
        fewer = count - 1
        copy_path(saved, fewer, fit, weakest)  # the last path takes its row
        energy_without = evaluate(signal, fit, paths[weakest : weakest + 1], fewer)
        moving, tolerance = paths[:fewer], TOLERANCE
        if fewer > FEW_PATHS:
            moving, tolerance = neighbours(space, fit, fewer, saved.coordinates[weakest]), FINAL_TOLERANCE
        if len(moving) > 0:
            energy_without = refine_paths(signal, space, fit, moving, fewer, energy_without, tolerance, 0.0)
        if energy_without - energy > drop_threshold * noise_variance:
            copy_paths(saved, fit, count)
            evaluate(signal, fit, paths[:count], count)
            break
        count = fewer
        energy = energy_without
    return covariances, noise_variance
