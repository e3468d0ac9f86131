"""The least-squares fit of paths to looks. It minimises

    E = Σ_l ‖y_l − exp(−j·2π·f_k·δ_l)·W·Σ_p g_lp·a_l(p)‖²

over the coordinates p, which all looks share; the gains g, which are free in each look; and on a band the timing δ_l of
each look's packet. a_l is the response on that look's carrier. The gains are linear, so they are solved for at every
trial (variable projection), and Levenberg-Marquardt steps move the rest, as in `paths.kernels.newton`.

The vector of unknowns has each path's free coordinates in turn, and then each packet's δ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.looks.snapshot import Looks, delayed
from nearfix.estimation.paths.kernels import newton
from nearfix.estimation.paths.kernels.fit import TINY, ParameterSpace
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.model.fisher import inverse_gram, projected_gram
from nearfix.model.radio import Radio
from nearfix.types import ComplexArray, FloatArray


@dataclass(frozen=True, eq=False)
class Fit:
    """P paths at given coordinates, with the gains that are best for them."""

    coordinates: FloatArray
    """(P, 4)"""
    behind: NDArray[np.bool_]
    """(P,)"""
    timings: FloatArray
    """Each packet's δ, in seconds."""
    responses: ComplexArray
    """w·a at the antennas, shape (groups of looks, P, antennas, subcarriers)."""
    basis: ComplexArray
    """The same at the live rows, shape (groups, P, samples)."""
    inverse_gram: ComplexArray
    """Of the basis, shape (groups, P, P)."""
    gains: ComplexArray
    """(looks, P)"""
    residual: ComplexArray
    """(looks, rows, subcarriers), with each packet's δ taken off."""
    energy: float


class Penalty(NamedTuple):
    """(p − mean)ᵀ·weight·(p − mean), on the first path's leading free coordinates. It is added to E."""

    mean: FloatArray
    weight: FloatArray


NO_PENALTY = Penalty(np.zeros(0), np.zeros((0, 0)))


class LookFitter:
    """Fits one snapshot. `weights` are the antennas' amplitudes w."""

    def __init__(self, radio: Radio, weights: FloatArray, space: ParameterSpace, looks: Looks) -> None:
        self.looks = looks
        self.free: list[int] = space.free[: space.free_count].tolist()
        self.live_samples = float(looks.live.sum()) * len(radio.offsets)
        self.has_timings = DELAY in self.free and looks.packet_count > 1
        self._radio, self._weights, self._space = radio, weights, space
        self._group_size = _group_size(looks)
        self._hops = looks.hops[:: self._group_size, None]
        self._live = looks.live[:: self._group_size, None, :, None]

    def evaluate(self, coordinates: FloatArray, behind: NDArray[np.bool_], timings: FloatArray) -> Fit:
        looks, radio, groups = self.looks, self._radio, len(self._hops)
        responses = radio.response(np.broadcast_to(coordinates, (groups, *coordinates.shape)), behind, self._hops)
        responses = responses.reshape(groups, len(coordinates), radio.array.antennas, len(radio.offsets))
        responses *= self._weights[:, None]
        basis = self._at_rows(responses)
        samples = self._grouped(delayed(radio, looks.samples, -timings[looks.packets]))
        inverse = inverse_gram(basis)
        gains = samples @ basis.conj().mT @ inverse.mT
        residual = (samples - gains @ basis).reshape(looks.samples.shape)
        energy = float(np.vdot(residual, residual).real)
        gains = gains.reshape(len(residual), len(coordinates))
        return Fit(coordinates, behind, timings, responses, basis, inverse, gains, residual, energy)

    def refine(
        self, fit: Fit, min_fall: float = 0.0, penalty: Penalty = NO_PENALTY, *, hold_paths: bool = False
    ) -> Fit:
        """The fit at the nearest minimum. Steps end at a fall of E that is small against the noise, or `min_fall`."""
        lower, upper = self._limits(fit)
        held = np.zeros(len(lower), bool)
        if hold_paths:
            held[: len(fit.coordinates) * len(self.free)] = True
        else:  # a delay that is common to the packets belongs to the paths
            held[self._timing_place(fit, int(self.packet_energies(fit).argmax()))] = True
        damping = newton.FIRST_DAMPING
        for _ in range(newton.MAX_STEPS):
            matrix, gradient = self._normal_equations(fit, penalty)
            start = np.append(fit.coordinates[:, self.free], fit.timings)
            is_at_limit = ((start <= lower) & (gradient < 0)) | ((start >= upper) & (gradient > 0))
            moving = np.flatnonzero(~held & ~is_at_limit & (np.diag(matrix) > 0))
            scales = np.sqrt(np.diag(matrix)[moving])
            matrix, gradient = matrix[np.ix_(moving, moving)] / np.outer(scales, scales), gradient[moving] / scales
            negligible = max(newton.TOLERANCE * fit.energy / self.live_samples, min_fall, self._space.rounding_floor)
            while True:  # raise the damping until a step lowers the cost
                step = np.linalg.solve(matrix + damping * np.eye(len(moving)), gradient)
                predicted_fall = step @ (2 * gradient - matrix @ step)
                if not predicted_fall > negligible or damping > newton.MAX_DAMPING:
                    return fit
                unknowns = start.copy()
                unknowns[moving] += step / scales
                trial = self._at(fit, np.clip(unknowns, lower, upper))
                fall = self._cost(fit, penalty) - self._cost(trial, penalty)
                if fall > 0:
                    break
                damping = max(10 * damping, newton.RETRY_DAMPING)
            fit = trial
            if fall < negligible:
                break
            if fall > newton.GOOD_GAIN_RATIO * predicted_fall:
                damping = max(0.1 * damping, newton.MIN_DAMPING)
        return fit

    def covariances(self, fit: Fit, noise_variance: float, packet: int, penalty: Penalty = NO_PENALTY) -> FloatArray:
        """Of each path's free coordinates, shape (P, free, free), with the delays on the clock of this packet.

        They are blocks of (2·H/σ² + diag(1/span²))⁻¹, as in `paths.kernels.newton.path_covariances`.
        """
        count, size = len(fit.coordinates), len(self.free)
        spans = np.append(np.tile(self._space.spans[self.free], count), [self._space.spans[DELAY]] * len(fit.timings))
        information = 2 * self._normal_equations(fit, penalty)[0] / noise_variance + np.diag(spans**-2.0)
        reference = self._timing_place(fit, packet)
        information = np.delete(np.delete(information, reference, 0), reference, 1)
        scales = np.outer(*[np.sqrt(np.diag(information))] * 2)
        inverse = np.linalg.inv(information / scales + newton.MIN_DAMPING * np.eye(len(scales))) / scales
        blocks = np.einsum("papb->pab", inverse[: count * size, : count * size].reshape(count, size, count, size))
        return np.asarray((blocks + blocks.mT) / 2)

    def matched(self, fit: Fit) -> ComplexArray:
        """Each look's samples beamformed to each path, shape (looks, P, subcarriers). Only δ still turns them."""
        looks = self.looks
        basis = fit.basis.reshape(*fit.basis.shape[:2], *looks.samples.shape[1:])
        samples = looks.samples.reshape(len(basis), -1, *looks.samples.shape[1:])
        return np.asarray(np.einsum("gprk,glrk->glpk", basis.conj(), samples).reshape(-1, *basis.shape[1::2]))

    def channels(self, fit: Fit) -> ComplexArray:
        """Each look's channel at the antennas, shape (looks, antennas, subcarriers)."""
        channels = self._grouped(fit.gains) @ fit.responses.reshape(*fit.responses.shape[:2], -1)
        return delayed(self._radio, channels.reshape(-1, *fit.responses.shape[2:]), fit.timings[self.looks.packets])

    def path_energies(self, fit: Fit) -> FloatArray:
        """The energy of each path alone, over all looks."""
        norms = np.sum(np.abs(fit.basis) ** 2, axis=2)
        return np.asarray(np.sum(np.abs(self._grouped(fit.gains)) ** 2 * norms[:, None], axis=(0, 1)))

    def needed_energies(self, fit: Fit) -> FloatArray:
        """By how much E would rise without each path, if the others did not move."""
        variances = np.diagonal(fit.inverse_gram, axis1=1, axis2=2).real
        return np.asarray(np.sum(np.abs(self._grouped(fit.gains)) ** 2 / (variances[:, None] + TINY), axis=(0, 1)))

    def correlations(self, fit: Fit) -> FloatArray:
        """|aᵢᴴaⱼ| / (‖aᵢ‖·‖aⱼ‖) between the paths in the first look, shape (P, P), with zeros on the diagonal."""
        units = fit.basis[0] / (np.linalg.norm(fit.basis[0], axis=1, keepdims=True) + TINY)
        return np.asarray(np.abs(units.conj() @ units.T) * (1 - np.eye(len(units))))

    def packet_energies(self, fit: Fit) -> FloatArray:
        """What the paths explain in each packet."""
        return self.looks.by_packet(np.sum(np.abs(self.looks.samples) ** 2 - np.abs(fit.residual) ** 2, axis=(1, 2)))

    def _normal_equations(self, fit: Fit, penalty: Penalty) -> tuple[FloatArray, FloatArray]:
        """H = Re(JᴴJ) and Re(Jᴴe), where the Jacobian J has lost what the gains can absorb."""
        radio, looks = self._radio, self.looks
        groups, count, size = len(self._hops), len(fit.coordinates), len(self.free)
        coordinates = np.broadcast_to(fit.coordinates, (groups, count, COORDINATES))
        slopes = radio.phase_slopes(coordinates, fit.behind, self._hops)[:, :, self.free]
        derivatives = slopes.reshape(groups, count, size, *fit.responses.shape[2:]) * (1j * fit.responses[:, :, None])
        derivatives = self._at_rows(derivatives.reshape(groups, count * size, *fit.responses.shape[2:]))
        gains = np.repeat(fit.gains, size, axis=1)
        grams = np.repeat(projected_gram(fit.basis, fit.inverse_gram, derivatives), self._group_size, axis=0)
        matrices = (gains.conj()[:, :, None] * grams * gains[:, None]).real
        gradients = (gains * (self._grouped(fit.residual).conj() @ derivatives.mT).reshape(gains.shape)).real

        shared = count * size
        matrix, gradient = np.zeros((shared + len(fit.timings),) * 2), np.zeros(shared + len(fit.timings))
        matrix[:shared, :shared] = matrices.sum(axis=0)
        gradient[:shared] = gradients.sum(axis=0)
        if self.has_timings:  # δ moves all of its packet's delays together
            is_delay = np.tile(np.equal(self.free, DELAY), count).astype(np.float64)
            mixed = looks.by_packet(matrices @ is_delay)
            matrix[shared:, :shared], matrix[:shared, shared:] = mixed, mixed.T
            matrix[shared:, shared:] = np.diag(mixed @ is_delay)
            gradient[shared:] = looks.by_packet(gradients @ is_delay)
        matrix[: len(penalty.mean), : len(penalty.mean)] += penalty.weight
        gradient[: len(penalty.mean)] -= penalty.weight @ self._offset(fit, penalty)
        return matrix, gradient

    def _at(self, fit: Fit, unknowns: FloatArray) -> Fit:
        coordinates = fit.coordinates.copy()
        coordinates[:, self.free] = unknowns[: -len(fit.timings)].reshape(len(coordinates), -1)
        if self._space.has_depth:
            sines = np.hypot(coordinates[:, COSINE], coordinates[:, UP_COSINE])
            coordinates[:, [COSINE, UP_COSINE]] /= np.maximum(sines / newton.MAX_SINE, 1)[:, None]
        return self.evaluate(coordinates, fit.behind, unknowns[-len(fit.timings) :])

    def _limits(self, fit: Fit) -> tuple[FloatArray, FloatArray]:
        """Of the unknowns. A path that was found nearer than the span of q comes no nearer."""
        lower = np.tile([-1.0, 0.0, -1.0, -np.inf], (len(fit.coordinates), 1))
        upper = np.abs(lower)
        upper[:, INVERSE_RANGE] = np.maximum(fit.coordinates[:, INVERSE_RANGE], self._space.spans[INVERSE_RANGE])
        unlimited = np.full(len(fit.timings), np.inf)
        return np.append(lower[:, self.free], -unlimited), np.append(upper[:, self.free], unlimited)

    def _timing_place(self, fit: Fit, packet: int) -> int:
        return len(fit.coordinates) * len(self.free) + packet

    def _offset(self, fit: Fit, penalty: Penalty) -> FloatArray:
        return np.asarray(fit.coordinates[0, self.free[: len(penalty.mean)]] - penalty.mean)

    def _cost(self, fit: Fit, penalty: Penalty) -> float:
        offset = self._offset(fit, penalty)
        return fit.energy + float(offset @ penalty.weight @ offset)

    def _at_rows(self, vectors: ComplexArray) -> ComplexArray:
        """Vectors (groups, any, antennas, subcarriers) at the live rows, shape (groups, any, samples)."""
        if self._radio.combiner is not None:
            vectors = self._radio.combiner @ vectors
        if not self._live.all():
            vectors = vectors * self._live
        return vectors.reshape(*vectors.shape[:2], self.looks.samples[0].size)

    def _grouped(self, values: ComplexArray) -> ComplexArray:
        """Values (looks, ...) as (groups, looks of a group, the rest)."""
        return values.reshape(len(self._hops), self._group_size, values[0].size)


def _group_size(looks: Looks) -> int:
    """The looks fall into equal groups that share their responses: neighbours with one carrier and the same rows."""
    changes = (np.diff(looks.hops) != 0) | np.diff(looks.live, axis=0).any(axis=1)
    return int(np.gcd.reduce([len(looks.hops), *(np.flatnonzero(changes) + 1)]))
