"""Where a new path starts: the codeword b that maximises the sum of the looks' beam powers,

    G = Σ_l |bᴴ·Wᴴe_l|² / ‖W·b‖²,

for residuals e_l whose packets have been aligned in time. The looks are then added with their phases in that beam,

    z = Σ_l conj(c_l)·e_l / ‖c‖,    c_l = bᴴ·Wᴴe_l.

z is one snapshot in which b has all of G, and no other codeword has more than its own. So the estimator of one look
finds the path in z, with its grating lobes, its side of the array and its range.
"""

import itertools

import numpy as np

from nearfix.estimation.looks.snapshot import Looks
from nearfix.estimation.paths.estimator import ChannelEstimator
from nearfix.estimation.paths.general_codebook import beam_outputs
from nearfix.estimation.paths.kernels.general_grid import GeneralCodebook
from nearfix.estimation.paths.kernels.general_search import LONGEST_PERIOD, MAX_LOBES
from nearfix.estimation.results import Path
from nearfix.model.coordinates import COSINE, DELAY, UP_COSINE
from nearfix.types import ComplexArray, FloatArray

SEARCHED_DELAYS = 6
"""The number of delays, those of the most power, at which the looks are beamformed."""
SHARED_BEAM_CYCLES = 0.5
"""Two carriers share a codeword if their difference turns the phase across the array by less than this."""
_COSINES = [COSINE, UP_COSINE]


class LookSearch:
    def __init__(self, single: ChannelEstimator, codebook: GeneralCodebook) -> None:
        self._single = single
        self._radio = single.radio
        self._codebook = codebook
        step = codebook.delays[1] - codebook.delays[0] if len(codebook.delays) > 1 else 1.0
        self._delay_bins = np.round(codebook.delays / step).astype(np.int64) % codebook.fft_size

    def starts(self, looks: Looks, residual: ComplexArray, aligned: bool) -> list[tuple[FloatArray, bool]]:
        """The coordinates and the side of the strongest path in a residual (looks, rows, subcarriers), if it has one.

        The looks that take part are the strongest one and those near its carrier; unless the packets are `aligned`,
        only those of its own packet. Carriers that differ can tell grating lobes apart, so each lobe is then a start.
        """
        radio = self._radio
        strongest = np.sum(np.abs(residual) ** 2, axis=(1, 2)).argmax()
        cycles = np.abs(looks.hops - looks.hops[strongest]) / radio.frequency * radio.array.aperture
        chosen = cycles < SHARED_BEAM_CYCLES * radio.array.wavelength
        if not aligned:
            chosen &= looks.packets == looks.packets[strongest]
        outputs = self._strongest_beam(residual[chosen])
        if not outputs.any():
            return []
        combined = np.tensordot(outputs.conj() / np.linalg.norm(outputs), residual[chosen], 1)
        paths = self._single.estimate(combined.reshape(radio.sample_shape), paths=1).paths
        hop = float(np.average(looks.hops[chosen], weights=np.abs(outputs) ** 2))
        if not paths:
            return []
        lobes = self._lobes(paths[0]) if np.ptp(looks.hops) else np.array([paths[0].coordinates])
        lobes[:, :DELAY] /= 1 + hop / radio.frequency  # the search took the radio's own carrier
        lobes[:, _COSINES] = np.clip(lobes[:, _COSINES], -1, 1)
        return [(lobe, paths[0].behind) for lobe in lobes]

    def best_delays(self, looks: Looks, matched: ComplexArray) -> FloatArray:
        """For each packet, the delay at which rows (looks, any, subcarriers) have the most power, on the grid."""
        powers = looks.by_packet(np.sum(np.abs(self._profiles(matched)) ** 2, axis=1))
        return np.asarray(self._codebook.delays[powers.argmax(axis=1)])

    def _lobes(self, path: Path) -> FloatArray:
        """The coordinates of the path, and of those of its grating lobes that are real directions."""
        periods = np.minimum(self._radio.periods[_COSINES], LONGEST_PERIOD)
        orders = np.array(list(itertools.product(range(-MAX_LOBES, MAX_LOBES + 1), repeat=2)))
        lobes = np.tile(path.coordinates, (len(orders), 1))
        lobes[:, _COSINES] += orders * periods
        return np.asarray(lobes[(np.linalg.norm(lobes[:, _COSINES], axis=1) < 1) | ~orders.any(axis=1)])

    def _strongest_beam(self, residual: ComplexArray) -> ComplexArray:
        """c, shape (looks,)."""
        radio, codebook = self._radio, self._codebook
        at_antennas = residual if radio.combiner is None else radio.combiner.conj().T @ residual
        at_antennas = at_antennas * self._single.antenna_weights[:, None]
        best_power, best_outputs = 0.0, np.zeros(len(residual), np.complex128)
        for delays, inverse_energies in zip(codebook.sector_delays, codebook.inverse_energies, strict=True):
            turns = np.outer(delays[: radio.array.antennas], radio.offsets)
            profiles = self._profiles(at_antennas * np.exp(2j * np.pi * turns) if turns.any() else at_antennas)
            searched = np.argsort(-np.sum(np.abs(profiles) ** 2, axis=(0, 1)))[:SEARCHED_DELAYS]
            vectors = profiles[..., searched].transpose(0, 2, 1).reshape(-1, radio.array.antennas)
            for ring in range(len(codebook.rings)):
                outputs = beam_outputs(codebook.beams, ring, vectors).reshape(len(residual), len(searched), -1)
                powers = np.sum(np.abs(outputs) ** 2, axis=0) * inverse_energies[ring % len(inverse_energies)]
                delay, cell = np.unravel_index(powers.argmax(), powers.shape)
                if powers[delay, cell] > best_power:
                    best_power, best_outputs = powers[delay, cell], outputs[:, delay, cell]
        return best_outputs

    def _profiles(self, rows: ComplexArray) -> ComplexArray:
        """Σ_k y_k·exp(j·2π·f_k·τ) at the codebook's delays, but for a phase that depends on τ alone."""
        if self._codebook.fft_size == 1:
            return rows
        padded = np.zeros((*rows.shape[:-1], self._codebook.fft_size), np.complex128)
        padded[..., self._codebook.subcarrier_rows] = rows
        return np.asarray(np.fft.ifft(padded, norm="forward")[..., self._delay_bins])
