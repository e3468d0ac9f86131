"""Paths' responses over a band, and their derivatives' inner products, from the array's response at a few frequencies.

At the offset f from a look's carrier, path p gives antenna m

    a_m(f) = s_m(f)·exp(−j·2π·f·τ),    s_m(f) = w_m·exp(−j·2π·(f_c + f)·(r_m − r)/c).

Only the squint makes s depend on f, and it does so slowly. So s is computed at a few Chebyshev nodes f_n alone, and
s(f_k) = Σ_n ℓ_n(f_k)·s(f_n) with the Lagrange polynomials ℓ. The product of two such factors, or of their derivatives,
is as smooth. An inner product over all samples therefore splits into a sum over the antennas and one over the band:

    a_iᴴa_j = Σ_n s_i(f_n)ᴴs_j(f_n) · Σ_k ℓ_n(f_k)·exp(j·2π·f_k·(τ_i − τ_j)).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import NDArray

from nearfix.estimation.paths.screening import phasors
from nearfix.model.coordinates import DELAY, SPEED_OF_LIGHT
from nearfix.model.radio import Radio
from nearfix.types import ComplexArray, FloatArray

INTERPOLATION_ERROR = 1e-6
"""The greatest relative error of an inner product. That of a response, which squints half as much, is far smaller."""


class Factors(NamedTuple):
    """The responses of P paths on each of several carriers."""

    spatial: ComplexArray
    """s at the nodes, shape (carriers, nodes, P, antennas)."""
    spectral: ComplexArray
    """exp(−j·2π·f_k·τ), shape (P, subcarriers)."""


class Responses:
    """Of one radio, whose antennas have the amplitudes `weights`. Derivatives are by the `free` coordinates.

    `hops` are the carriers less the radio's, in hertz. `live`, shape (carriers, rows), is 1 where a row counts.
    """

    def __init__(self, radio: Radio, weights: FloatArray, free: list[int]) -> None:
        self._radio, self._weights, self.free = radio, weights, free
        self._nodes, lagrange = _interpolation(radio)
        self._lagrange = lagrange.astype(np.complex128)
        """ℓ_n(f_k), shape (nodes, subcarriers)."""
        self._frequencies = radio.frequency + self._nodes * radio.squint
        self._curvature = 0.0 if radio.plane_wave else 1.0

    def factors(self, coordinates: FloatArray, behind: NDArray[np.bool_], hops: FloatArray) -> Factors:
        u, q, v, delays = coordinates.T
        excess = self._radio.array.excess(u, self._curvature * q, v, behind)
        spatial = np.asarray(self._weights * np.exp(self._exponents(hops) * excess), np.complex128)
        return Factors(spatial, phasors(-delays[:, None] * self._radio.offsets))

    def at_antennas(self, factors: Factors) -> ComplexArray:
        """a, shape (carriers, P, antennas, subcarriers)."""
        return self._over_band(factors.spatial, factors.spectral)

    def at_rows(self, factors: Factors, live: FloatArray) -> ComplexArray:
        """W·a, shape (carriers, P, samples)."""
        responses = self._over_band(self._combined(factors.spatial, live), factors.spectral)
        return responses.reshape(*responses.shape[:2], live.shape[1] * self._lagrange.shape[1])

    def derivatives(
        self, factors: Factors, coordinates: FloatArray, behind: NDArray[np.bool_], hops: FloatArray, live: FloatArray
    ) -> ComplexArray:
        """The factors in place of W·s of each path's response, and then of its derivative by each free coordinate.

        The shape is (carriers, nodes, 1 + free, P, rows).
        """
        u, q, v, _ = coordinates.T
        slopes = self._radio.array.path_differences(u, self._curvature * q, v, behind)[1].swapaxes(0, 1)
        carriers, nodes, count, antennas = factors.spatial.shape
        ratios = np.ones((carriers, nodes, 1 + len(self.free), count, antennas), np.complex128)
        exponents = self._exponents(hops)
        for place, coordinate in enumerate(self.free, 1):
            is_delay = coordinate == DELAY
            ratios[:, :, place] = (
                -2j * np.pi * self._nodes[:, None, None] if is_delay else exponents * slopes[coordinate]
            )
        ratios *= factors.spatial[:, :, None]
        return self._combined(ratios.reshape(carriers, nodes, -1, antennas), live).reshape(*ratios.shape[:-1], -1)

    def gram(self, derivatives: ComplexArray, spectral: ComplexArray) -> ComplexArray:
        """The inner products of the `derivatives` over all samples, shape (carriers, (1 + free)·P, (1 + free)·P)."""
        carriers, nodes, kinds, count, rows = derivatives.shape
        flat = derivatives.reshape(carriers, nodes, kinds * count, rows)
        over_rows = (flat.conj() @ flat.mT).reshape(carriers, nodes, kinds, count, kinds, count)
        over_band = (self._lagrange[:, None] * spectral.conj()) @ spectral.T
        over_rows *= over_band[:, None, :, None]
        return np.asarray(over_rows.sum(axis=1).reshape(carriers, kinds * count, kinds * count))

    def correlations(self, derivatives: ComplexArray, spectral: ComplexArray, samples: ComplexArray) -> ComplexArray:
        """Σ y·∂a over each path's own samples y, shape (carriers, P, rows, subcarriers). Gives (1 + free, P)."""
        at_nodes = samples @ (spectral[:, :, None] * self._lagrange.T)
        return np.asarray(np.einsum("gnapr,gprn->ap", derivatives, at_nodes))

    def _exponents(self, hops: FloatArray) -> ComplexArray:
        """−j·2π·(f_c + f_n)/c, shape (carriers, nodes, 1, 1)."""
        frequencies = (hops[:, None] + self._frequencies)[:, :, None, None]
        return np.asarray(-2j * np.pi / SPEED_OF_LIGHT * frequencies, np.complex128)

    def _combined(self, spatial: ComplexArray, live: FloatArray) -> ComplexArray:
        """Factors (carriers, nodes, any, antennas) at the live rows."""
        combiner = self._radio.combiner
        rows = spatial if combiner is None else spatial @ combiner.T
        return rows if live.all() else rows * live[:, None, None]

    def _over_band(self, spatial: ComplexArray, spectral: ComplexArray) -> ComplexArray:
        return np.asarray(spatial.transpose(0, 2, 3, 1) @ (spectral[:, None] * self._lagrange), np.complex128)


def _interpolation(radio: Radio) -> tuple[FloatArray, FloatArray]:
    """The nodes f_n in hertz, and ℓ_n(f_k). A band of no more subcarriers than that would take is its own nodes.

    N Chebyshev nodes give exp(j·2·x·t), for |t| ≤ 1, to within 2·xᴺ/N!. Here x is the squint in radians at the edges
    of the array and the band. Two more nodes allow for the factor f of each of two derivatives by a delay.
    """
    offsets = radio.offsets
    centre, half_width = (offsets.max() + offsets.min()) / 2, np.ptp(offsets) / 2
    radius = float(np.linalg.norm(radio.array.elements, axis=1).max())
    squint = 2 * np.pi * radius * half_width / SPEED_OF_LIGHT * radio.squint
    count = 1
    while squint and count * math.log(squint) - math.lgamma(count + 1) > math.log(INTERPOLATION_ERROR / 2):
        count += 1
    count += 2
    if count >= len(offsets):
        return offsets, np.eye(len(offsets))
    points = chebpts1(count)
    at_points, at_subcarriers = chebvander(points, count - 1), chebvander((offsets - centre) / half_width, count - 1)
    return centre + half_width * points, np.asarray(np.linalg.solve(at_points.T, at_subcarriers.T), np.float64)
