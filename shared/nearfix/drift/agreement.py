"""How well the stations agree on where the user is, whichever of them have a direct path.

If the stations of a set A have one, their best position leaves, with the sums over A,

    χ²_A = Σ eᵀ·C⁻¹·e − gᵀ·P·g,    g = Σ Jᵀ·C⁻¹·e,    P = (Σ Jᵀ·C⁻¹·J)⁻¹,

with f_A degrees of freedom. A place's log likelihood, against one at which every path is an echo, is

    ℓ = ln Σ_A exp(c·f_A + Σ λ_s − (ν + f_A)/2 · ln(1 + χ²_A/ν)),

where λ_s is the log odds that the path of station s is direct. So a station that is far off costs only what it would
have earned, and no one place can prove much. The sets are the one that the fix used, with up to two stations changed.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from nearfix.drift.linearisation import Linearisation
from nearfix.types import FloatArray, IntArray

# These are round numbers, chosen in the rooms of `nearfix_simulator.knocks`.
DEGREES_OF_FREEDOM = 4.0
"""ν of Student's t, about that of a direct path among echoes."""
AGREEMENT_NATS = 2.0
"""c, which a coordinate earns if it agrees exactly."""
MANY_STATIONS = 8
"""Among more, one station hardly sways a fix, and the sets differ from the fix's by one."""
LEAST_REDUNDANCY = 0.005
"""The other stations check a coordinate if this share of its error would show in its residual."""
_LOADING = 1e-12
"""The share by which the diagonal of P⁻¹ is raised, to keep it definite in spite of rounding."""


class Weighing(NamedTuple):
    likelihoods: FloatArray
    """Each place's ℓ."""
    probabilities: FloatArray
    """Of each set, shape (fixes, sets)."""
    weights: FloatArray
    """Those times Student's weight: the factors on each χ² in a step of least squares."""

    @property
    def likeliest(self) -> IntArray:
        """The index of each place's likeliest set."""
        return np.asarray(self.probabilities.argmax(axis=1))


class SetAgreement:
    """`scales` multiply each station's variances, shape (stations, coordinates). `odds` are λ, shape (fixes, stations).

    A station whose odds are −∞ is in no set. Errors have the shape of `fixes.errors`, and weights (fixes, sets). The
    first set is the fix's own.
    """

    def __init__(self, fixes: Linearisation, scales: FloatArray, odds: FloatArray) -> None:
        stations = fixes.used.shape[1]
        sizes = range(2 if stations > MANY_STATIONS else 3)
        toggles = np.array(
            [[s in own for s in range(stations)] for n in sizes for own in combinations(range(stations), n)]
        )
        is_absent = (np.isneginf(odds) | ~fixes.measured.any(axis=-1))[:, None]
        self._members = ((fixes.used[:, None] ^ toggles) & ~is_absent).astype(float)
        roots = fixes.measured / np.sqrt(scales)
        self._precisions = np.linalg.inv(fixes.covariances) * roots[..., :, None] * roots[..., None, :]
        self._pulls = fixes.jacobians.mT @ self._precisions
        information = self._summed(self._pulls @ fixes.jacobians)
        self._covariances = np.linalg.inv(information * (1 + _LOADING * np.eye(4)) + np.eye(4) / fixes.extent**2)
        unknowns = (self._covariances * information).sum(axis=(-2, -1))
        self.freedom: FloatArray = np.maximum(self._summed(fixes.measured.sum(axis=-1).astype(float)) - unknowns, 0)
        """f of each set."""
        self._odds = self._summed(np.where(is_absent[:, 0], 0, odds))
        self._odds[(toggles & is_absent).any(axis=-1)] = -np.inf  # these repeat another set

    def misfits(self, errors: FloatArray) -> FloatArray:
        """χ² of each set."""
        columns = errors[..., None]
        pulls = self._summed(self._pulls @ columns)
        squares = self._summed(columns.mT @ self._precisions @ columns) - pulls.mT @ self._covariances @ pulls
        return np.asarray(np.maximum(squares[..., 0, 0], 0))

    def weigh(self, errors: FloatArray, inflation: FloatArray | float = 1.0) -> Weighing:
        """With every variance at each place times its `inflation`."""
        inflation = np.reshape(inflation, (-1, 1))
        spreads = DEGREES_OF_FREEDOM + self.misfits(errors) / inflation
        exponents = DEGREES_OF_FREEDOM + self.freedom
        scores = self._odds + AGREEMENT_NATS * self.freedom - exponents / 2 * np.log(spreads / DEGREES_OF_FREEDOM)
        likelihoods = np.logaddexp.reduce(scores, axis=1)
        probabilities = np.exp(scores - likelihoods[:, None])
        return Weighing(likelihoods, probabilities, probabilities * exponents / spreads / inflation)

    def by_levels(self, errors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Student's weights for the set that the levels alone favour at each place, and its excess χ² − f."""
        chosen, misfits = np.eye(self.freedom.shape[1])[self._odds.argmax(axis=1)], self.misfits(errors)
        weights = chosen * (DEGREES_OF_FREEDOM + self.freedom) / (DEGREES_OF_FREEDOM + misfits)
        return weights, (chosen * (misfits - self.freedom)).sum(axis=1)

    def by_station(self, weights: FloatArray) -> FloatArray:
        """The sum over the sets that hold each station, shape (fixes, stations)."""
        return np.asarray((weights[:, None] @ self._members)[:, 0])

    def curvatures(self, weights: FloatArray) -> FloatArray:
        """Each place's Q, for which eᵀ·Q·e = Σ weight·χ². Its rows and columns are all stations' coordinates."""
        count, sets, stations = self._members.shape
        each = self._members[..., None] * self._covariances.reshape(count, sets, 1, -1)
        shared = (self._members * weights[..., None]).mT @ each.reshape(count, sets, -1)  # Σ weight·P where both are in
        blocks = -self._pulls.mT[:, :, None] @ shared.reshape(count, stations, stations, 4, 4) @ self._pulls[:, None]
        blocks[:, range(stations), range(stations)] += self.by_station(weights)[..., None, None] * self._precisions
        size = stations * blocks.shape[-1]
        return np.asarray(blocks.swapaxes(2, 3).reshape(count, size, size))

    def residuals(self, errors: FloatArray, chosen: IntArray) -> tuple[FloatArray, FloatArray]:
        """Q·e and its variance Qᵢᵢ in the `chosen` set of each place. It is infinite where nothing checks e."""
        curvatures = self.curvatures(np.eye(self.freedom.shape[1])[chosen])
        variances = np.diagonal(curvatures, axis1=1, axis2=2).reshape(errors.shape)
        is_checked = variances > LEAST_REDUNDANCY * np.diagonal(self._precisions, axis1=-2, axis2=-1)
        pulls = (curvatures @ errors.reshape(len(errors), -1, 1)).reshape(errors.shape)
        return pulls, np.where(is_checked, variances, np.inf)

    def _summed(self, values: FloatArray) -> FloatArray:
        """Values of the stations, summed over each set."""
        flat = values.reshape(*values.shape[:2], -1)
        return np.asarray(self._members @ flat).reshape(*self._members.shape[:2], *values.shape[2:])
