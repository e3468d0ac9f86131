"""Telling a path from noise, and from a patch on the array's misfit.

Noise is independent from look to look. Misfit is as white over the antennas, but arrives with its path, so it is alike
in all looks but for that path's gain. Take a residual of N samples in each of L looks, with the looks' Gram matrix R.
If it is spatially white, the share of it in any one beam is about Beta(L', L'·(N − 1)) distributed, where

    L' = (tr R)² / tr R²

is the number of independent looks: L for noise, and 1 for misfit. A new path must explain a share which that
distribution exceeds with the probability exp(−T), T being the radio's detection threshold. For L' = 1 this is the test
of `paths.kernels.detection`. So more looks find weaker paths in noise, but no more patches on a misfit.

On a band the misfit lies at its path's delay. A new path near that delay must also stand out from what is left there.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainccinv

from nearfix.estimation.looks.fit import Fit, LookFitter
from nearfix.estimation.paths.kernels.fit import TINY, ParameterSpace
from nearfix.estimation.paths.kernels.newton import TOLERANCE
from nearfix.estimation.paths.misfit import (
    LEAST_MISFIT,
    MIN_ROWS_TO_TEST,
    PATCH_CELLS,
    PURSUIT_MISFIT,
    ROWS_PER_PATH,
    wrapped_delays,
)
from nearfix.estimation.paths.screening import ABOVE_NOISE, phasors
from nearfix.model.coordinates import DELAY
from nearfix.model.radio import Radio
from nearfix.types import ComplexArray, FloatArray

MOST_PATCH_SHARE = 0.2
"""A patch has at most this share of the energy of the path that it patches (−7 dB): a poor array's whole misfit."""
MAX_CANCELLING = 4.0
"""The paths' energies may add up to this times what they explain together. Beyond it, two that nearly coincide are
cancelling each other to imitate a shape that no path has."""
SHARE_BEFORE_FIT = 0.5
"""A path that lies outside the others' beams explains at least this share of its energy before they are refitted."""
LEAST_ROWS_LEFT = 8
"""Where the unknowns of the paths at one delay leave fewer rows than this, one look's residual may show no misfit."""
ALIKE_NATS = 9.0
"""Noise passes for misfit with the probability exp(−this)."""


class Detector:
    """Judges the fits of one snapshot. `given_variance` is the noise's, in the scale of the looks, or zero.

    `imperfect` is as for a `ChannelEstimator`.
    """

    def __init__(
        self, radio: Radio, space: ParameterSpace, fitter: LookFitter, given_variance: float, imperfect: bool | None
    ) -> None:
        self._radio, self._space, self._fitter, self._given_variance = radio, space, fitter, given_variance
        self._count = len(fitter.looks.samples)
        self._rows = float(fitter.looks.live.sum()) / self._count
        self._may_have_misfit = self._rows >= MIN_ROWS_TO_TEST and imperfect is not False
        self._imperfect = imperfect
        self.snapshot_energy = float(fitter.looks.energies.sum())
        self.rounding_energy = space.rounding_floor * self.snapshot_energy

    def noise_variance(self, fit: Fit) -> float:
        """As given, or else all that the paths leave for each degree of freedom."""
        variance = self._given_variance or fit.energy / (self._count * self._freedom(fit))
        return max(variance, self.rounding_energy / self._fitter.live_samples)

    def significant_energy(self, fit: Fit) -> float:
        """By how much one more path must lower E."""
        nats, freedom = self._space.detection_threshold, self._freedom(fit)
        is_first = not len(fit.coordinates)
        looks = self._count if is_first else _independent_looks(fit.residual, freedom)
        share = _significant_share(looks, freedom, nats)
        # Where the noise is known, other paths are not taken for it. What is alike in the looks may still be misfit.
        is_noise_known = self._given_variance and (is_first or looks > self._count / 2)
        energy = self._given_variance * self._count * freedom if is_noise_known else fit.energy
        if self._fitter.has_timings:  # a packet whose timing is still open picks the best of its own delays
            untimed = len(fit.timings) - max(int(self.is_timed(fit).sum()), 1)
            share += untimed * (math.log(len(self._radio.offsets)) + 1) / (self._count * freedom)
        return share * energy

    def least_energy(self, fit: Fit, is_imperfect: bool, looks_ahead: bool) -> float:
        """What a new path must explain on its own to be worth a fit.

        On a band, an imperfect array's must stand out from the strongest path's misfit, as in `paths.misfit`.
        """
        if not len(fit.coordinates):
            return 0.0
        least = 0.0 if looks_ahead else SHARE_BEFORE_FIT * self.significant_energy(fit)
        if not (is_imperfect and self._may_have_misfit):
            return least
        if DELAY not in self._fitter.free:
            return max(least, SHARE_BEFORE_FIT * MOST_PATCH_SHARE * float(fit.path_energies.sum()))
        misfit = PURSUIT_MISFIT * float(fit.path_energies.max()) / self._rows
        return max(least, self._space.detection_threshold * misfit)

    def negligible_fall(self, fit: Fit) -> float:
        """For an imperfect array, the fall of E that is as small against its misfit as `TOLERANCE` is against noise."""
        strongest = fit.path_energies.argmax()
        return float(TOLERANCE * self.lasting_leftovers(fit)[strongest] * fit.path_energies[strongest] / self._rows)

    def may_hide_misfit(self, fit: Fit) -> bool:
        """Whether there are paths enough at the strongest one's delay to have absorbed much of a misfit."""
        count = self._is_near(fit, fit.coordinates[fit.path_energies.argmax(), DELAY]).sum()
        return bool(self._may_have_misfit and count > 1 and self._rows - ROWS_PER_PATH * count < LEAST_ROWS_LEFT)

    def is_timed(self, fit: Fit) -> NDArray[np.bool_]:
        """For each packet, whether the paths stand out from its noise, and so fix its timing."""
        gains = len(fit.coordinates) * self._count / len(fit.timings)
        return self._fitter.packet_energies(fit) > (self._space.detection_threshold + gains) * self.noise_variance(fit)

    def is_path(self, before: Fit, after: Fit) -> bool:
        """Whether the last path of `after` is more than noise or a patch."""
        fall = before.energy - after.energy
        if not fall >= self.significant_energy(before):
            return False
        if after.path_energies.sum() > MAX_CANCELLING * (self.snapshot_energy - after.energy):
            return False
        if self._imperfect and len(before.coordinates) and self.leftovers(after)[-1] > 1:
            return False  # it is weaker than the scatter at its delay, and fitting it only disturbs the stronger paths
        return not (self._may_have_misfit and self._is_patch(before, after))

    def are_echoes(self, fit: Fit, first: int) -> NDArray[np.bool_]:
        """For each path of an imperfect array from `first` on, whether it is more than noise, scatter or a patch."""
        energies = fit.path_energies
        is_near = self._is_near(fit, fit.coordinates[first:, DELAY, None]) & (energies > energies[first:, None])
        least = np.maximum(self.significant_energy(fit), MOST_PATCH_SHARE * is_near @ energies)
        return np.asarray((self._fitter.needed_energies(fit)[first:] > least) & (self.leftovers(fit)[first:] <= 1))

    def is_signal(self, empty: Fit) -> bool:
        """Whether the snapshot is more than noise, even if no path stands out: it is too strong, or its looks alike."""
        samples = self._fitter.live_samples
        if self._given_variance:
            return empty.energy > self._given_variance * (samples + 2 * math.sqrt(samples * ALIKE_NATS) + ALIKE_NATS)
        flat = empty.residual.reshape(self._count, -1)
        flat = flat / np.linalg.norm(flat, axis=1, keepdims=True)
        coherences = np.abs(flat @ flat.conj().T)[np.triu_indices(self._count, 1)] ** 2
        nats = ALIKE_NATS + math.log(max(len(coherences), 1))
        return bool(np.any(coherences > _significant_share(1, self._freedom(empty), nats)))

    def leftovers(self, fit: Fit) -> FloatArray:
        """ρ of `paths.misfit` for each path: the residual's power at its delay, less the noise, over its own."""
        left = np.sum(np.abs(self._at_delays(fit, fit.coordinates[:, DELAY])) ** 2, axis=(1, 2))
        return self._over_paths(fit, left, self._count)

    def lasting_leftovers(self, fit: Fit) -> FloatArray:
        """The part of each path's ρ that is alike in all packets, but for that path's gains.

        To first order a path's error is linear in Σ_l conj(g_l)·e_l, so the rest of the residuals e_l averages out.
        Each polarization has a misfit of its own, and is summed apart. Of one packet, this is all of ρ.
        """
        looks, left = self._fitter.looks, self._at_delays(fit, fit.coordinates[:, DELAY])
        is_in = looks.polarizations == np.arange(looks.polarizations.min(), looks.polarizations.max() + 1)[:, None]
        gains = fit.gains.T[:, None].conj() * is_in
        alike = (np.abs(gains @ left) ** 2).sum(axis=2) / ((np.abs(gains) ** 2).sum(axis=2) + TINY)
        return self._over_paths(fit, alike.sum(axis=1), len(is_in))

    def shows_misfit(self, fit: Fit) -> bool:
        """Whether what is left at the strongest path's delay follows that path's gains, or stands above the band's."""
        strongest = int(fit.path_energies.argmax())
        if self._rows < MIN_ROWS_TO_TEST or self.leftovers(fit)[strongest] <= LEAST_MISFIT:
            return False
        left = self._at_delays(fit, fit.coordinates[strongest : strongest + 1, DELAY])[0]
        energy, gains = np.vdot(left, left).real, fit.gains[:, strongest]
        if energy > ABOVE_NOISE * self.noise_variance(fit) * self._rows * self._count:
            return True
        alike = np.sum(np.abs(gains.conj() @ left) ** 2) / np.vdot(gains, gains).real
        return self._count > 1 and bool(alike > energy * _significant_share(self._rows - 1, self._count, ALIKE_NATS))

    def _over_paths(self, fit: Fit, left: FloatArray, looks: int) -> FloatArray:
        """The energies `left` at the paths' delays, less the noise of so many looks, over the paths' own."""
        left = left * self._rows / max(self._rows - ROWS_PER_PATH, 1)
        if len(self._radio.offsets) > 1:
            left -= self.noise_variance(fit) * self._rows * looks
        return np.asarray((left / (fit.path_energies + TINY)).clip(LEAST_MISFIT, 1 / LEAST_MISFIT))

    def _is_patch(self, before: Fit, after: Fit) -> bool:
        """Whether the last path is weak beside others at its delay, and does not stand out from what they leave."""
        radio, delay = self._radio, after.coordinates[-1:, DELAY]
        is_near = self._is_near(before, delay[0])
        if before.energy - after.energy > MOST_PATCH_SHARE * before.path_energies[is_near].sum():
            return False
        if self._imperfect:  # a real array's misfit is smoother than white, and so can stand out as a weak path does
            return True
        left, kept = (self._at_delays(fit, delay)[0] for fit in (before, after))
        looks = _independent_looks(left, max(self._rows - is_near.sum(), 2.0))
        # A path takes up one row of each independent look for its gain, and half a row of one for each coordinate.
        rows_each = 1 + sum(coordinate != DELAY for coordinate in self._fitter.free) / (2 * looks)
        freedom = self._rows - rows_each * is_near.sum()
        if freedom < rows_each + 1:  # so many paths fit any misfit
            return True
        nats = self._space.detection_threshold - math.log(len(radio.offsets))  # the delay is not searched
        share = _significant_share(looks, freedom + 1 - rows_each, nats)
        return bool(np.vdot(kept, kept).real > (1 - share) * np.vdot(left, left).real)

    def _is_near(self, fit: Fit, delay: float | FloatArray) -> NDArray[np.bool_]:
        """For each path, whether one at this delay could be a patch on it."""
        gaps = np.abs(wrapped_delays(self._radio, fit.coordinates[:, DELAY] - delay))
        return np.asarray(gaps < PATCH_CELLS * self._radio.resolution[DELAY])

    def _freedom(self, fit: Fit) -> float:
        """The complex degrees of freedom that the fit leaves in each look."""
        shared = len(fit.coordinates) * len(self._fitter.free) + self._fitter.has_timings * (len(fit.timings) - 1)
        return max((self._fitter.live_samples - shared / 2) / self._count - len(fit.coordinates), 1.0)

    def _at_delays(self, fit: Fit, delays: FloatArray) -> ComplexArray:
        """The residual at each delay, shape (delays, looks, rows). Noise keeps its variance."""
        filters = phasors(self._radio.offsets[:, None] * delays) / math.sqrt(len(self._radio.offsets))
        return np.asarray((fit.residual @ filters).transpose(2, 0, 1))


def _independent_looks(residual: ComplexArray, freedom: float) -> float:
    """L' of a residual (looks, ...). With N samples tr R² is too large by (tr R)² / N, which is taken off."""
    flat = residual.reshape(len(residual), -1)
    gram = flat @ flat.conj().T
    likeness = np.sum(np.abs(gram / (np.trace(gram).real + TINY)) ** 2)
    unbiased = (likeness - 1 / freedom) / max(1 - likeness / freedom, TINY)
    return 1 / min(max(float(unbiased), 1 / len(flat)), 1.0)


def _significant_share(terms: float, parts: float, nats: float) -> float:
    """The share of white noise that one of so many equal `parts`, each of so many terms, exceeds once in exp(nats)."""
    return float(betainccinv(terms, terms * max(parts - 1, 1.0), math.exp(-nats)))
