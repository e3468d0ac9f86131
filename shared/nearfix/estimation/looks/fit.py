"""The least-squares fit of paths to looks. It minimises

    E = Σ_l ‖y_l − exp(−j·2π·f_k·δ_l)·W·Σ_p g_lp·a_l(p)‖²

over the coordinates p, which all looks share; the gains g, which are free in each look; and on a band the timing δ_l of
each look's packet. a_l is the response on that look's carrier. The gains are linear, so they are solved for at every
trial (variable projection), and Levenberg-Marquardt steps move the rest, as in `paths.kernels.newton`.

The vector of unknowns has the first free coordinate of all paths, then the next, and last each packet's δ.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.estimation.looks.responses import Factors, Responses
from nearfix.estimation.looks.snapshot import Looks, delayed, look_energies
from nearfix.estimation.paths.kernels import newton
from nearfix.estimation.paths.kernels.fit import TINY, ParameterSpace
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.types import ComplexArray, FloatArray

RIDGE = 1e-12
"""This share of its trace is added to the diagonal of the paths' Gram matrix, which is singular where two coincide."""


@dataclass(frozen=True, eq=False)
class Fit:
    """P paths at given coordinates, with the gains that are best for them."""

    coordinates: FloatArray
    """(P, 4)"""
    behind: NDArray[np.bool_]
    """(P,)"""
    timings: FloatArray
    """Each packet's δ, in seconds."""
    factors: Factors
    """The responses, for each group of looks."""
    basis: ComplexArray
    """The same at the live rows, shape (groups, P, samples)."""
    gram: ComplexArray
    """Of the basis, with the `RIDGE`, shape (groups, P, P)."""
    inverse_gram: ComplexArray
    gains: ComplexArray
    """(looks, P)"""
    residual: ComplexArray
    """(looks, rows, subcarriers), with each packet's δ taken off."""
    energy: float
    path_energies: FloatArray
    """The energy of each path alone, over all looks."""


class Penalty(NamedTuple):
    """(p − mean)ᵀ·weight·(p − mean), on the first path's leading free coordinates. It is added to E."""

    mean: FloatArray
    weight: FloatArray


NO_PENALTY = Penalty(np.zeros(0), np.zeros((0, 0)))


class LookFitter:
    """Fits one snapshot."""

    def __init__(self, radio: Radio, responses: Responses, space: ParameterSpace, looks: Looks) -> None:
        self.looks = looks
        self.free = responses.free
        self.live_samples = float(looks.live.sum()) * len(radio.offsets)
        self.has_timings = DELAY in self.free and looks.packet_count > 1
        self._radio, self._responses, self._space = radio, responses, space
        self._group_size = _group_size(looks)
        self._hops, self._live = looks.hops[:: self._group_size], looks.live[:: self._group_size]
        self._linearised: tuple[Fit, FloatArray, FloatArray] | None = None
        """The last normal equations. The covariances mostly need those at which the steps ended."""

    def evaluate(self, coordinates: FloatArray, behind: NDArray[np.bool_], timings: FloatArray) -> Fit:
        looks = self.looks
        factors = self._responses.factors(coordinates, behind, self._hops)
        basis = self._responses.at_rows(factors, self._live)
        adjoint = basis.conj().mT
        gram = (basis @ adjoint).mT
        norms = gram.diagonal(0, 1, 2).real
        gram = gram + (RIDGE * norms.sum(axis=1)[:, None, None] + 1e-100) * np.eye(len(coordinates))
        inverse = np.linalg.inv(gram)
        samples = self._grouped(delayed(self._radio, looks.samples, -timings[looks.packets]))
        gains = samples @ adjoint @ inverse.mT
        path_energies = (np.abs(gains) ** 2 * norms[:, None]).sum(axis=(0, 1))
        residual = (samples - gains @ basis).reshape(looks.samples.shape)
        energy = float(np.vdot(residual, residual).real)
        gains = gains.reshape(len(residual), len(coordinates))
        return Fit(coordinates, behind, timings, factors, basis, gram, inverse, gains, residual, energy, path_energies)

    def empty(self) -> Fit:
        """The fit of no path."""
        return self.evaluate(np.zeros((0, COORDINATES)), np.zeros(0, bool), np.zeros(self.looks.packet_count))

    def refine(
        self,
        fit: Fit,
        min_fall: float = 0.0,
        penalty: Penalty = NO_PENALTY,
        *,
        hold_paths: bool = False,
        steps: int = newton.MAX_STEPS,
    ) -> Fit:
        """The fit at the nearest minimum. Steps end at a fall of E that is small against the noise, or `min_fall`."""
        lower, upper = self._limits(fit)
        may_move = np.ones(len(lower), bool)
        if hold_paths:
            may_move[: self._timing_place(fit, 0)] = False
        elif self.has_timings:  # a delay that is common to the packets belongs to the paths
            may_move[self._timing_place(fit, int(self.packet_energies(fit).argmax()))] = False
        damping = newton.FIRST_DAMPING
        for _ in range(steps):
            matrix, gradient = self._normal_equations(fit, penalty)
            start, diagonal = np.concatenate([fit.coordinates.T[self.free].ravel(), fit.timings]), matrix.diagonal()
            is_at_limit = np.where(gradient < 0, start <= lower, start >= upper)
            moving = (may_move & ~is_at_limit & (diagonal > 0)).nonzero()[0]
            scales = np.sqrt(diagonal[moving])
            matrix, gradient = matrix[moving][:, moving] / (scales[:, None] * scales), gradient[moving] / scales
            negligible = max(newton.TOLERANCE * fit.energy / self.live_samples, min_fall, self._space.rounding_floor)
            while True:  # raise the damping until a step lowers the cost
                step = np.linalg.solve(matrix + damping * np.eye(len(moving)), gradient)
                predicted_fall = step @ (2 * gradient - matrix @ step)
                if not predicted_fall > negligible or damping > newton.MAX_DAMPING:
                    return fit
                unknowns = start.copy()
                unknowns[moving] += step / scales
                trial = self._at(fit, unknowns.clip(lower, upper))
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
        spans = self._space.spans[[*self.free, DELAY]].repeat([count] * size + [len(fit.timings)])
        information = 2 / noise_variance * self._normal_equations(fit, penalty)[0] + np.diag(spans**-2.0)
        others = np.arange(len(spans)) != self._timing_place(fit, packet)
        information = information[others][:, others]
        scales = np.sqrt(information.diagonal())
        scales = scales[:, None] * scales
        inverse = np.linalg.inv(information / scales + newton.MIN_DAMPING * np.eye(len(scales))) / scales
        blocks = np.einsum("apbp->pab", inverse[: count * size, : count * size].reshape(size, count, size, count))
        return np.asarray((blocks + blocks.mT) / 2)

    def matched(self, fit: Fit) -> ComplexArray:
        """Each look's samples times an orthonormal basis of the paths, summed over the rows: (looks, P, subcarriers).

        Only δ still turns them. Turned back and summed over the band, their energy is what the paths explain at that δ.
        """
        shape = self.looks.samples.shape[1:]
        weights = np.linalg.inv(np.linalg.cholesky(fit.gram)) @ fit.basis.conj()
        samples = self.looks.samples.reshape(len(weights), -1, *shape)
        matched = samples.transpose(0, 3, 1, 2) @ weights.reshape(len(weights), -1, *shape).transpose(0, 3, 2, 1)
        return np.asarray(matched.transpose(0, 2, 3, 1).reshape(len(self.looks.samples), -1, shape[1]))

    def channels(self, fit: Fit) -> ComplexArray:
        """Each look's channel at the antennas, shape (looks, antennas, subcarriers)."""
        responses = self._responses.at_antennas(fit.factors)
        channels = self._grouped(fit.gains) @ responses.reshape(*responses.shape[:2], -1)
        return delayed(self._radio, channels.reshape(-1, *responses.shape[2:]), fit.timings[self.looks.packets])

    def needed_energies(self, fit: Fit) -> FloatArray:
        """By how much E would rise without each path, if the others did not move."""
        variances = fit.inverse_gram.diagonal(0, 1, 2).real
        return np.asarray((np.abs(self._grouped(fit.gains)) ** 2 / (variances[:, None] + TINY)).sum(axis=(0, 1)))

    def correlations(self, fit: Fit) -> FloatArray:
        """|aᵢᴴaⱼ| / (‖aᵢ‖·‖aⱼ‖) between the paths in the first look, shape (P, P), with zeros on the diagonal."""
        products = np.abs(fit.gram[0])
        norms = np.sqrt(products.diagonal())
        return np.asarray(products / (norms[:, None] * norms + TINY) * (1 - np.eye(len(norms))))

    def packet_energies(self, fit: Fit) -> FloatArray:
        """What the paths explain in each packet."""
        return self.looks.by_packet(self.looks.energies - look_energies(fit.residual))

    def _normal_equations(self, fit: Fit, penalty: Penalty) -> tuple[FloatArray, FloatArray]:
        """Those of E and the penalty together."""
        if self._linearised is None or self._linearised[0] is not fit:
            self._linearised = fit, *self._linearise(fit)
        _, matrix, gradient = self._linearised
        if len(penalty.mean):
            first_path = slice(0, len(penalty.mean) * len(fit.coordinates), len(fit.coordinates))
            matrix, gradient = matrix.copy(), gradient.copy()
            matrix[first_path, first_path] += penalty.weight
            gradient[first_path] -= penalty.weight @ self._offset(fit, penalty)
        return matrix, gradient

    def _linearise(self, fit: Fit) -> tuple[FloatArray, FloatArray]:
        """H = Re(JᴴJ) and Re(Jᴴe), where the Jacobian J has lost what the gains can absorb.

        With the basis A and its derivatives D, a look with the gains g adds conj(g_i)·g_j·(DᴴD − DᴴA·(AᴴA)⁻¹·AᴴD)_ij.
        """
        looks, responses, spectral = self.looks, self._responses, fit.factors.spectral
        count, size = len(fit.coordinates), len(self.free)
        derivatives = responses.derivatives(fit.factors, fit.coordinates, fit.behind, self._hops, self._live)
        gram = responses.gram(derivatives, spectral)
        projected = gram[:, count:, count:] - gram[:, count:, :count] @ fit.inverse_gram @ gram[:, :count, count:]
        gains = self._grouped(np.concatenate([fit.gains] * size, axis=1))
        conjugates = self._grouped(fit.residual).conj()
        weighted = (gains[:, :, :count].mT @ conjugates).reshape(len(gains), count, *looks.samples.shape[1:])

        shared = count * size
        matrix, gradient = np.zeros((shared + len(fit.timings),) * 2), np.zeros(shared + len(fit.timings))
        matrix[:shared, :shared] = (projected * (gains.conj().mT @ gains)).real.sum(axis=0)
        gradient[:shared] = responses.correlations(derivatives, spectral, weighted)[1:].real.ravel()
        if self.has_timings:  # δ moves all of its packet's delays together, and they are the last coordinates
            by_delays = (gains.conj() * (gains[:, :, -count:] @ projected[:, :, -count:].mT)).real
            mixed = looks.by_packet(by_delays.reshape(-1, shared))
            matrix[shared:, :shared], matrix[:shared, shared:] = mixed, mixed.T
            matrix[shared:, shared:] = np.diag(mixed[:, -count:].sum(axis=1))
            products = (conjugates * (gains[:, :, :count] @ fit.basis)).reshape(looks.samples.shape)
            gradient[shared:] = looks.by_packet(2 * np.pi * products.sum(axis=1).imag @ self._radio.offsets)
        return matrix, gradient

    def _at(self, fit: Fit, unknowns: FloatArray) -> Fit:
        coordinates = fit.coordinates.copy()
        coordinates.T[self.free] = unknowns[: -len(fit.timings)].reshape(-1, len(coordinates))
        if self._space.has_depth:
            sines = np.hypot(coordinates[:, COSINE], coordinates[:, UP_COSINE])
            coordinates[:, [COSINE, UP_COSINE]] /= np.maximum(sines / newton.MAX_SINE, 1)[:, None]
        return self.evaluate(coordinates, fit.behind, unknowns[-len(fit.timings) :])

    def _limits(self, fit: Fit) -> tuple[FloatArray, FloatArray]:
        """Of the unknowns. A path that was found nearer than the span of q comes no nearer."""
        lower, upper = np.empty((2, COORDINATES, len(fit.coordinates)))
        lower.T[:], upper.T[:] = (-1.0, 0.0, -1.0, -np.inf), (1.0, 0.0, 1.0, np.inf)
        upper[INVERSE_RANGE] = np.maximum(fit.coordinates[:, INVERSE_RANGE], self._space.spans[INVERSE_RANGE])
        unlimited = np.full(len(fit.timings), np.inf)
        return np.concatenate([*lower[self.free], -unlimited]), np.concatenate([*upper[self.free], unlimited])

    def _timing_place(self, fit: Fit, packet: int) -> int:
        return len(fit.coordinates) * len(self.free) + packet

    def _offset(self, fit: Fit, penalty: Penalty) -> FloatArray:
        return np.asarray(fit.coordinates[0, self.free[: len(penalty.mean)]] - penalty.mean)

    def _cost(self, fit: Fit, penalty: Penalty) -> float:
        if not len(penalty.mean):
            return fit.energy
        offset = self._offset(fit, penalty)
        return fit.energy + float(offset @ penalty.weight @ offset)

    def _grouped(self, values: ComplexArray) -> ComplexArray:
        """Values (looks, ...) as (groups, looks of a group, the rest)."""
        return values.reshape(len(self._hops), self._group_size, values[0].size)


def _group_size(looks: Looks) -> int:
    """The looks fall into equal groups that share their responses: neighbours with one carrier and the same rows."""
    changes = (looks.hops[1:] != looks.hops[:-1]) | (looks.live[1:] != looks.live[:-1]).any(axis=1)
    return math.gcd(len(looks.hops), *(changes.nonzero()[0] + 1).tolist())
