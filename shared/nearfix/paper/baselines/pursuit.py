"""The on-grid baselines: simultaneous orthogonal matching pursuit over a far-field and over a polar codebook."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from nearfix.estimation.results import ChannelEstimate
from nearfix.model.arrays import NEAREST_APERTURES, LinearArray
from nearfix.model.radio import Radio
from nearfix.paper.observation import Observation, combined, energy, line_radio
from nearfix.paper.vnnce.codebook import require_memory
from nearfix.types import ComplexArray, FloatArray

OVERSAMPLING = 2
COHERENCE = 1.2
"""P-SOMP's β_Δ, which holds the correlation of neighbouring rings to about one half."""
ATOMS_PER_PATH = 2
"""A path between codewords needs more than one."""
_BLOCK = 2**16


@functools.lru_cache(maxsize=4)
def polar_codebook(array: LinearArray, near_field: bool) -> tuple[FloatArray, ComplexArray]:
    """The codewords' (cos θ, 1/r), shape (codewords, 2), and their responses in single precision.

    Angles are uniform in cos θ on a far-field ring and, if `near_field`, on the rings r = Z·sin²θ / s for s = 1, 2, …
    with Z = D² / (2·λ·β_Δ²). Codewords nearer than 1.2 apertures are left out.
    """
    count = max(round(OVERSAMPLING * 2 * array.aperture / array.wavelength), 1)
    reach = array.aperture**2 / (2 * array.wavelength * COHERENCE**2)
    nearest = NEAREST_APERTURES * array.aperture
    rings = math.floor(reach / nearest) if near_field else 0
    require_memory(array, count * (rings + 1))
    cosines = np.tile((2 * np.arange(count) - count + 1) / count, rings + 1)
    wavefronts = np.column_stack([cosines, np.repeat(np.arange(rings + 1), count) / (reach * (1 - cosines**2))])
    wavefronts = wavefronts[wavefronts[:, 1] <= 1 / nearest]
    blocks = np.array_split(wavefronts, 1 + len(wavefronts) * array.antennas // _BLOCK)
    return wavefronts, np.concatenate([array.response(*block.T).astype(np.complex64) for block in blocks])


class Pursuit:
    """Orthogonal matching pursuit with one support for all subcarriers, over a codebook as a radio hears it."""

    def __init__(self, array: LinearArray, radio: Radio, near_field: bool) -> None:
        self._array, self._radio, self._near_field = array, radio, near_field

    @functools.cached_property
    def _codebook(self) -> tuple[FloatArray, ComplexArray]:
        wavefronts, responses = polar_codebook(self._array, self._near_field)
        if self._radio.combiner is not None:  # which gives the atoms unlike energies
            atoms = combined(self._radio, responses)
            responses = (atoms / np.maximum(np.linalg.norm(atoms, axis=1, keepdims=True), 1e-30)).astype(np.complex64)
        return wavefronts, responses

    def __call__(self, observation: Observation, noise_floor: float | None = None) -> FloatArray:
        """The chosen codewords' (cos θ, 1/r), shape (atoms, 2). Each maximises Σ_k |aᴴ·residual_k|².

        With a `noise_floor` it stops once the residual's mean power is that low. Otherwise it takes two atoms a path.
        """
        (wavefronts, responses), residual = self._codebook, observation.y
        outputs = residual.shape[1]
        most = min(ATOMS_PER_PATH * observation.most_paths, outputs) if noise_floor is None else outputs
        basis = np.empty((0, outputs), dtype=np.complex128)
        chosen: list[int] = []
        while len(chosen) < most and energy(residual) > (noise_floor or 0) * residual.size:
            best = int(np.linalg.norm(responses @ residual.conj().T.astype(np.complex64), axis=1).argmax())
            whole = observation.atoms(wavefronts[[best]])[0]
            atom = whole - (basis @ whole.conj()).conj() @ basis
            if energy(atom) <= 1e-12 * energy(whole):  # the codebook has nothing new
                break
            atom /= math.sqrt(energy(atom))
            shares = residual @ atom.conj()
            if noise_floor is None and not observation.holds_path(residual, energy(shares), len(wavefronts)):
                break
            basis, residual = np.vstack([basis, atom]), residual - np.outer(shares, atom)
            chosen.append(best)
        return wavefronts[chosen]


class FarFieldSwomp:
    """SWOMP of Rodríguez-Fernández, González-Prelcic, Venugopal and Heath, on plane waves.

    Told the noise level, it adds atoms until the residual is down to it, whatever the path count.
    """

    def __init__(self, array: LinearArray) -> None:
        self.array, self._radio = array, line_radio("SWOMP", array, None, None)
        self._pursue = Pursuit(array, self._radio, near_field=False)

    def estimate(
        self, samples: ArrayLike, *, paths: int | None = None, noise_variance: float | None = None
    ) -> ChannelEstimate:
        observation = Observation.of(self.array, self._radio, samples, paths, noise_variance)
        return observation.estimate(self._pursue(observation, observation.given_noise))


class PolarSomp:
    """P-SOMP of Cui and Dai. `subcarriers`, `combiner` and the shapes are as for `ChannelEstimator`."""

    def __init__(
        self, array: LinearArray, *, subcarriers: ArrayLike | None = None, combiner: ArrayLike | None = None
    ) -> None:
        self.array, self._radio = array, line_radio("P-SOMP", array, subcarriers, combiner)
        self._pursue = Pursuit(array, self._radio, near_field=True)

    def estimate(
        self, samples: ArrayLike, *, paths: int | None = None, noise_variance: float | None = None
    ) -> ChannelEstimate:
        observation = Observation.of(self.array, self._radio, samples, paths, noise_variance)
        return observation.estimate(self._pursue(observation))
