"""Fitting `places.field`'s model to a survey: the gains alone, or with a map of the echoes.

With the map, antenna m's samples at the surveyed points are Gaussian with the covariance

    K_m = s_e·C + s_n·I + B_m·diag(1, s_u, …, s_u)·B_mᴴ.

C is the echoes' correlation. The few columns of B_m are the direct path times the terms of its gain. One
eigendecomposition of C serves all antennas and all variances s, and Woodbury's identity does the rest. Every epoch
has an unknown complex factor, so those factors b and the variances are fitted in turn. With M antennas they minimise

    Σ_m [(b∘y_m)ᴴ·K_m⁻¹·(b∘y_m) + ln det K_m] − 2·M·Σ_n ln|b_n|.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from nearfix.calibration.combined import gains_behind_combiner
from nearfix.calibration.delays import to_narrowband
from nearfix.calibration.walk import Observations, number_points
from nearfix.estimation.places.field import direct_channel, echo_correlation, gain_basis, gain_correlation
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.site.echo_map import EchoMap, Trust
from nearfix.site.model import Station
from nearfix.types import ComplexArray, FloatArray

_FULL_TRUST = Trust(1.0, 1.0, 0.0)
_GAIN_LENGTH = 1.0  # metres, unless the survey is too wide for _ANCHORS to cover at that length
_ANCHORS = 32
_VARIANCES = np.array([0.2, 0.4, 0.15])  # s_u, s_e and s_n: the start, and a prior that matters only with few points
_ROUNDS = 3
_DEAD = 0.03  # an antenna with under this share of the median amplitude is dead
_SAME_ECHOES = 1 / 32  # wavelengths within which epochs are merged
_ANCHOR_GAP = 0.7  # the furthest that a surveyed point may be from an anchor, in the gains' correlation lengths
_LOG_VARIANCE_BOUNDS = (-9, 1)
_FACTOR_ITERATIONS = 60
_BLOCK = 16  # antennas that are handled at once, which bounds the memory


@dataclass(frozen=True, eq=False)
class Survey:
    """One sample an antenna at each distinct position, divided by the antenna's level and of unit power."""

    station: Station
    samples: ComplexArray
    """Shape (points, antennas); zero where absent."""
    positions: FloatArray
    levels: FloatArray

    @classmethod
    def of(cls, station: Station, samples: ComplexArray, positions: FloatArray) -> "Survey":
        """From `narrowband` epochs. Those at one position share their echoes, so they become one."""
        point_numbers = number_points(positions, station.array.wavelength * _SAME_ECHOES)
        groups = [np.flatnonzero(point_numbers == number) for number in range(point_numbers.max() + 1)]
        merged = _unit_power(np.array([_common(samples[group]) for group in groups]))
        levels = np.sqrt(np.sum(np.abs(merged) ** 2, axis=0) / np.maximum(np.count_nonzero(merged, axis=0), 1))
        live = levels > _DEAD * np.median(levels[levels > 0])
        levels = np.where(live, levels, 1.0)
        centres = np.array([positions[group].mean(axis=0) for group in groups])
        return cls(station, _unit_power(merged * live / levels), centres, levels)

    @property
    def direct(self) -> ComplexArray:
        return direct_channel(self.station.antenna_positions, self.station.array.wavelength, self.positions)

    def in_phase(self) -> ComplexArray:
        """The samples, each point's turned so that all their direct paths agree best."""
        phases = np.angle(_principal(self.samples * self.direct.conj())[0])
        return np.asarray(self.samples * np.exp(-1j * phases)[:, None])


def narrowband(station: Station, observed: Observations) -> tuple[ComplexArray, FloatArray | None]:
    """Each epoch at its direct path's delay, shape (epochs, antennas), and the antennas' own delays, if any."""
    radio = station.radio
    flights = cdist(observed.positions, station.antenna_positions) / SPEED_OF_LIGHT
    if not radio.squint:
        flights = np.zeros_like(flights)
    return to_narrowband(
        radio.offsets,
        observed.samples * np.exp(2j * np.pi * flights[..., None] * radio.offsets),
        observed.epoch_weights,
    )


def coherence(station: Station, observed: Observations) -> FloatArray:
    """The share of each epoch's power that the direct path explains, with gains from the other epochs."""
    direct = direct_channel(station.antenna_positions, station.array.wavelength, observed.positions)
    if station.combiner is not None:
        return gains_behind_combiner(station.radio, observed, direct)[1]
    return coherence_by_epochs(station, observed)(np.ones(len(direct), dtype=bool))


def coherence_by_epochs(station: Station, observed: Observations) -> Callable[[NDArray[np.bool_]], FloatArray]:
    """From some of the epochs to every epoch's `coherence`, with gains from those of them at other points."""
    direct = direct_channel(station.antenna_positions, station.array.wavelength, observed.positions)
    samples = narrowband(station, observed)[0]
    samples = _unit_power(samples / np.maximum(np.linalg.norm(samples, axis=0), 1e-100))

    def with_gains_from(chosen: NDArray[np.bool_]) -> FloatArray:
        gain_estimates = (samples * direct.conj())[chosen]
        gain_estimates *= np.exp(-1j * np.angle(_principal(gain_estimates)[0]))[:, None]
        expected = _unit_power(direct * ((observed.points[:, None] != observed.points[chosen]) @ gain_estimates))
        return np.asarray(np.abs(np.mean(samples * expected.conj(), axis=1)) ** 2)

    return with_gains_from


def without_map(station: Station, levels: FloatArray) -> EchoMap:
    """A map of no points."""
    no_points = np.empty((0, 3))
    no_weights = np.empty((0, len(levels)), dtype=np.complex128)
    geometry = station.antenna_positions, station.array.wavelength
    return EchoMap(
        *geometry, levels, no_points, _GAIN_LENGTH, no_weights, no_points, no_weights, _VARIANCES, _FULL_TRUST
    )


def fit_gains(survey: Survey) -> tuple[ComplexArray, EchoMap]:
    """One gain an antenna, taking the echoes for noise."""
    direct = survey.direct * (survey.samples != 0)
    samples = survey.in_phase()
    for _ in range(_ROUNDS):
        gains = np.sum(samples * direct.conj(), axis=0) / np.maximum(np.sum(np.abs(direct) ** 2, axis=0), 1e-100)
        samples = samples * np.exp(-1j * np.angle(np.sum(samples * (direct * gains).conj(), axis=1)))[:, None]
    return gains * survey.levels, without_map(survey.station, survey.levels)


def fit_map(survey: Survey) -> tuple[ComplexArray, EchoMap]:
    """The gains, and the posterior of their variation and of the echoes."""
    station = survey.station
    positions = survey.positions
    live = survey.samples.any(axis=0)
    anchors, length = _anchors(positions)
    basis = gain_basis(anchors, length)
    terms = np.column_stack([np.ones(len(positions)), gain_correlation(positions, anchors, length) @ basis])
    correlation = echo_correlation(positions, positions, station.array.wavelength)
    process = _GaussianProcess(correlation, survey.direct[:, live], terms)
    samples = survey.in_phase()[:, live]
    absent = survey.samples[:, live] == 0
    variances = _VARIANCES
    for round_ in range(_ROUNDS):
        if absent.any():
            samples = np.where(absent, process.direct * (terms @ process.posterior(samples, variances)[0]), samples)
        if round_ > 0:
            variances = process.likeliest_variances(samples, variances)
        samples = samples * process.likeliest_factors(samples, variances)[:, None]
    gain_weights = np.zeros((terms.shape[1], station.array.antennas), dtype=np.complex128)
    echo_weights = np.zeros_like(survey.samples)
    gain_weights[:, live], echo_weights[:, live] = process.posterior(samples, variances)
    return gain_weights[0] * survey.levels, replace(
        without_map(station, survey.levels),
        anchors=anchors,
        gain_length=length,
        gain_weights=basis @ gain_weights[1:],
        points=positions,
        echo_weights=echo_weights,
        variances=variances,
    )


class _GaussianProcess:
    """The Gaussian process at the surveyed points. Samples and `direct` have shape (points, antennas)."""

    def __init__(self, correlation: FloatArray, direct: ComplexArray, terms: FloatArray) -> None:
        self.direct = direct
        self._terms = terms
        values, self._vectors = linalg.eigh(correlation, driver="evd", overwrite_a=True)
        self._values = np.maximum(values, 0)
        self._columns = np.array([_real_product(self._vectors.T, path[:, None] * terms) for path in direct.T])

    def _inverse_terms(
        self, variances: FloatArray, columns: ComplexArray
    ) -> tuple[FloatArray, ComplexArray, ComplexArray]:
        """In C's eigenvectors, K⁻¹ = D − D·B·H⁻¹·Bᴴ·D. Returns D's diagonal, Bᴴ·D and H for each antenna."""
        gain, echo, noise = variances
        diagonal = 1 / (echo * self._values + noise)
        priors = np.append(1, np.full(columns.shape[2] - 1, gain))
        weighted = columns.conj().swapaxes(1, 2) * diagonal
        return diagonal, weighted, weighted @ columns + np.diag(1 / priors)

    def likeliest_variances(self, samples: ComplexArray, start: FloatArray) -> FloatArray:
        """Fitted on a subset of at least ten antennas and a thousand samples, which is plenty for three numbers."""
        some = slice(None, None, max(min(samples.shape[1] // 10, samples.size // 1000), 1))
        rotated = _real_product(self._vectors.T, samples[:, some])
        columns = self._columns[some]

        def cost(logs: FloatArray) -> float:
            diagonal, weighted, inner = self._inverse_terms(np.exp(logs), columns)
            projections = weighted @ rotated.T[..., None]
            misfit = (
                np.sum(diagonal @ np.abs(rotated) ** 2) - np.vdot(projections, np.linalg.solve(inner, projections)).real
            )
            log_determinant = len(columns) * ((columns.shape[2] - 1) * logs[0] - np.log(diagonal).sum())
            prior = np.sum((logs - np.log(_VARIANCES)) ** 2) / 2
            return float(misfit + log_determinant + np.linalg.slogdet(inner)[1].sum() + prior) / rotated.size

        found = optimize.minimize(
            cost, np.log(start), bounds=[_LOG_VARIANCE_BOUNDS] * 3, options={"maxiter": 12, "ftol": 1e-4}
        )
        return np.asarray(np.exp(found.x))

    def likeliest_factors(self, samples: ComplexArray, variances: FloatArray) -> ComplexArray:
        """The b, of unit mean square, that maximises 2·M·Σ ln|b_n| − Σ_m (b∘y_m)ᴴ·K_m⁻¹·(b∘y_m)."""
        diagonal, weighted, inner = self._inverse_terms(variances, self._columns)
        form = ((self._vectors * diagonal) @ self._vectors.T) * (samples.conj() @ samples.T)
        roots = np.linalg.solve(np.linalg.cholesky(inner), weighted)
        for first in range(0, len(roots), _BLOCK):
            some = zip(roots[first : first + _BLOCK], samples.T[first : first + _BLOCK], strict=True)
            block = np.hstack([_real_product(self._vectors, root.T) * column[:, None] for root, column in some])
            form -= block.conj() @ block.T
        factors = np.ones(len(samples), dtype=np.complex128)
        own = form.diagonal().real
        for _ in range(
            _FACTOR_ITERATIONS
        ):  # each factor's own maximum given the others, damped because all move at once
            coupling = own * factors - form @ factors
            size = (np.abs(coupling) + np.sqrt(np.abs(coupling) ** 2 + 4 * own * samples.shape[1])) / (2 * own)
            factors = (factors + size * np.exp(1j * np.angle(coupling))) / 2
        return np.asarray(factors / np.sqrt(np.mean(np.abs(factors) ** 2)))

    def posterior(self, samples: ComplexArray, variances: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        """The mean weights of the gains' terms, shape (terms, antennas), and of the echoes, (points, antennas)."""
        diagonal, weighted, inner = self._inverse_terms(variances, self._columns)
        gains = np.linalg.solve(inner, weighted @ _real_product(self._vectors.T, samples).T[..., None])[..., 0].T
        rest = _real_product(self._vectors.T, samples - self.direct * (self._terms @ gains))
        return np.asarray(gains), variances[1] * _real_product(self._vectors, diagonal[:, None] * rest)


def _anchors(positions: FloatArray) -> tuple[FloatArray, float]:
    """Surveyed points, each the furthest from those before, until they cover the survey; and the gains' length."""
    chosen = [0]
    gaps = np.linalg.norm(positions - positions[0], axis=1)
    while len(chosen) < _ANCHORS and gaps.max() > _ANCHOR_GAP * _GAIN_LENGTH:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(positions - positions[chosen[-1]], axis=1))
    return positions[chosen], max(_GAIN_LENGTH, float(gaps.max()) / _ANCHOR_GAP)


def _real_product(real: FloatArray, matrix: ComplexArray) -> ComplexArray:
    """real @ matrix, in half the time that NumPy's conversion to complex takes."""
    return np.asarray((real @ np.ascontiguousarray(matrix).view(np.float64)).view(np.complex128))


def _principal(rows: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """u and v of the best fit rows ≈ u·vᵀ."""
    left, _, right = np.linalg.svd(rows, full_matrices=False)
    return left[:, 0], right[0]


def _common(epochs: ComplexArray) -> ComplexArray:
    """What several epochs have in common but for a factor; zero at an antenna that none has."""
    if len(epochs) == 1:
        return np.asarray(epochs[0])
    factors = _principal(epochs)[0]
    return np.asarray(factors.conj() @ epochs / np.maximum(np.abs(factors) ** 2 @ (epochs != 0), 1e-100))


def _unit_power(rows: ComplexArray) -> ComplexArray:
    """Each row scaled to a mean power of one over the entries that it has."""
    powers = np.sum(np.abs(rows) ** 2, axis=1) / np.maximum(np.count_nonzero(rows, axis=1), 1)
    return np.asarray(rows / np.sqrt(np.maximum(powers, 1e-200))[:, None])
