"""Algorithm 1: Newton steps on one path's angle and range.

The objective is f(θ, r, g, φ) = (Σ 2·|y_m|·g·cos ψ_m − M·g²) / σ², with ψ_m = φ − k·(r_m − r) − ∠y_m. The sign of
k·(r_m − r) is that of `model.arrays`. Every derivative is derived from r_m, since several printed ones have slips.
"""

import math
from dataclasses import dataclass

import numpy as np

from nearfix.estimation.results import Path
from nearfix.model.arrays import LinearArray
from nearfix.model.fisher import coordinate_bounds
from nearfix.model.radio import Radio
from nearfix.paper.observation import energy
from nearfix.types import ComplexArray, FloatArray


@dataclass(frozen=True, slots=True, eq=False)
class Wave:
    """One path's estimate: θ, r, the gain g·exp(jφ), and the steering vector b(θ, r) as the antennas weight it."""

    angle: float
    range: float
    gain: complex
    steering: ComplexArray

    @property
    def samples(self) -> ComplexArray:
        return self.gain * self.steering

    @property
    def cost(self) -> float:
        """G_y(θ, r) = |bᴴy|² / ‖b‖²: the energy that the path takes out of the measurement it was fitted to."""
        return abs(self.gain) ** 2 * energy(self.steering)


def antenna_ranges(array: LinearArray, angle: float | FloatArray, distance: float | FloatArray) -> FloatArray:
    """r_m, the distance from the source to each antenna."""
    x = array.offsets
    return np.sqrt(distance**2 + x**2 - 2 * distance * np.cos(angle) * x)


class PathModel:
    """The single-path problem on one array. `weights` holds each antenna's amplitude: all ones in the paper."""

    def __init__(self, array: LinearArray, weights: FloatArray) -> None:
        self.array, self.weights = array, weights
        self._offsets = array.offsets
        self._norm = float(weights @ weights)

    def fit(self, y: ComplexArray, angle: float, distance: float) -> Wave:
        """The path at (θ, r) with its least-squares gain bᴴy / ‖b‖²."""
        return self.refit(y, Wave(angle, distance, 0j, self.weights * self.array.steering(angle, distance)))

    def refit(self, y: ComplexArray, wave: Wave) -> Wave:
        """The same path with its least-squares gain for another measurement."""
        return Wave(wave.angle, wave.range, complex(np.vdot(wave.steering, y)) / self._norm, wave.steering)

    def derivatives(self, y: ComplexArray, wave: Wave) -> tuple[FloatArray, FloatArray]:
        """Gradient and Hessian of σ²·f by (θ, r, ln g, φ), shapes (4,) and (4, 4).

        With ln g in place of g they stay finite at g = 0, and the covariance of (θ, r) is the same.
        """
        x, k, r = self._offsets, self.array.wavenumber, wave.range
        sine, cosine = math.sin(wave.angle), math.cos(wave.angle)
        r_m = antenna_ranges(self.array, wave.angle, r)
        r_m_θ, r_m_r = x * (r * sine) / r_m, (r - x * cosine) / r_m
        r_m_θθ = (x * (r * cosine) - r_m_θ**2) / r_m
        r_m_θr = (x * sine - r_m_θ * r_m_r) / r_m
        r_m_rr = (1 - r_m_r**2) / r_m
        ψ_θ, ψ_r = -k * r_m_θ, -k * (r_m_r - 1)

        term = 2 * y.conj() * wave.samples
        c, s = term.real, term.imag  # 2·|y_m|·g·cos ψ_m and 2·|y_m|·g·sin ψ_m
        f_θ, f_r, f_g, f_φ = -ψ_θ @ s, -ψ_r @ s, c.sum() - 2 * wave.cost, -s.sum()
        f_θθ = k * r_m_θθ @ s - ψ_θ**2 @ c
        f_θr = k * r_m_θr @ s - (ψ_θ * ψ_r) @ c
        f_rr = k * r_m_rr @ s - ψ_r**2 @ c
        f_θφ, f_rφ, f_φφ, f_gg = -ψ_θ @ c, -ψ_r @ c, -c.sum(), c.sum() - 4 * wave.cost
        hessian = [
            [f_θθ, f_θr, f_θ, f_θφ],
            [f_θr, f_rr, f_r, f_rφ],
            [f_θ, f_r, f_gg, f_φ],
            [f_θφ, f_rφ, f_φ, f_φφ],
        ]
        return np.array([f_θ, f_r, f_g, f_φ]), np.array(hessian)

    def newton_step(self, y: ComplexArray, wave: Wave) -> Wave | None:
        """Steps 1 to 10 of Algorithm 1, or None where one of its conditions keeps the estimate as it is."""
        gradient, hessian = self.derivatives(y, wave)
        (f_θθ, f_θr), (_, f_rr) = hessian[:2, :2].tolist()
        f_θ, f_r = gradient[:2].tolist()
        determinant = f_θθ * f_rr - f_θr**2
        if f_θθ >= 0 or determinant <= 0:  # locally concave
            return None
        angle = wave.angle - (f_rr * f_θ - f_θr * f_r) / determinant
        distance = wave.range - (f_θθ * f_r - f_θr * f_θ) / determinant
        if distance <= self.array.aperture / 2:  # a source among the antennas, or at a negative range
            return None
        distance = min(distance, self.array.rayleigh_distance)  # near-field restriction
        moved = self.fit(y, math.acos(math.cos(angle)), distance)
        return moved if moved.cost >= wave.cost else None  # residual energy decrease

    def descend(self, y: ComplexArray, wave: Wave, rounds: int) -> Wave:
        """Up to R_s = `rounds` rounds of Algorithm 1. After a refused step all later ones would be refused too."""
        wave = self.refit(y, wave)
        for _ in range(rounds):
            moved = self.newton_step(y, wave)
            if moved is None:
                break
            wave = moved
        return wave

    def soften(self, y: ComplexArray, wave: Wave, noise_variance: float) -> Path:
        """Step 11 of Algorithm 1: the path with its covariance, the (θ, r) block of the inverse of the full −H.

        Where the steps stalled short of a peak, −H is not positive definite and its expected value stands in.
        """
        cosine, inverse_range = math.cos(wave.angle), 1 / wave.range
        information = -self.derivatives(y, wave)[1]
        to_wavefront = np.array([math.sin(wave.angle), inverse_range**2])
        if _positive_definite(information) and to_wavefront[0] > 1e-6:
            block = np.linalg.inv(information)[:2, :2]
            covariance = noise_variance * (block + block.T) / 2 * np.outer(to_wavefront, to_wavefront)
        else:
            gain = abs(wave.gain) * math.sqrt(self._norm / self.array.antennas)
            covariance = coordinate_bounds(Radio(self.array), [(cosine, inverse_range, 0, 0)], [gain], noise_variance)[
                0
            ]
        return Path(cosine, inverse_range, wave.gain, covariance)


def _positive_definite(matrix: FloatArray) -> bool:
    diagonal = np.diag(matrix)
    if diagonal.min() <= 0:
        return False
    root = np.sqrt(diagonal)
    return bool(np.linalg.eigvalsh(matrix / np.outer(root, root))[0] > 1e-9)
