"""Where paths start.

Most show in one packet. Its polarizations are added with the weights that keep the most energy, into its *principal
look*, in which the estimator of one look finds the seeds.

Any further path starts at the codeword b that maximises the sum of the looks' beam powers,

    G = Σ_l |bᴴ·Wᴴe_l|² / ‖W·b‖²,

for residuals e_l whose packets have been aligned in time. The looks are then added with their phases in that beam,

    z = Σ_l conj(c_l)·e_l / ‖c‖,    c_l = bᴴ·Wᴴe_l.

z is one snapshot in which b has all of G, and no other codeword has more than its own. So the estimator of one look
finds the path in z, with its grating lobes, its side of the array and its range.
"""

import itertools
import math

import numpy as np

from nearfix.estimation.looks.snapshot import Looks, look_energies, principal_look
from nearfix.estimation.measurement import MEASUREMENT, Measurements
from nearfix.estimation.paths.estimator import ChannelEstimator, measure
from nearfix.estimation.paths.general_codebook import beam_outputs
from nearfix.estimation.paths.kernels.beams import FreeBeams
from nearfix.estimation.paths.kernels.general_grid import GeneralCodebook
from nearfix.estimation.paths.kernels.general_search import LONGEST_PERIOD, MAX_LOBES
from nearfix.estimation.paths.misfit import MOST_ROWS_TAKEN_AS_BUILT
from nearfix.estimation.paths.screening import phasors
from nearfix.estimation.places.band import Band
from nearfix.model.coordinates import COSINE, COSINES, DELAY, UP_COSINE
from nearfix.model.fisher import inverse_gram
from nearfix.types import ComplexArray, FloatArray

SEARCHED_DELAYS = 6
"""The number of delays, those of the most power, at which the looks are beamformed."""
MOST_ANTENNAS_WITHOUT_FFT = 64
"""Up to here, a product with a table of the codewords is quicker than NumPy's FFT."""
SHARED_BEAM_CYCLES = 0.5
"""Two carriers share a codeword if their difference turns the phase across the array by less than this."""
_ORDERS = np.array([(u, 0, v, 0) for u, v in itertools.product(range(-MAX_LOBES, MAX_LOBES + 1), repeat=2)])
"""Of the grating lobes that are tried, in periods of each coordinate."""


class LookSearch:
    """`single` is the estimator of one look for an ideal array, and `imperfect` is as for a `ChannelEstimator`."""

    def __init__(self, single: ChannelEstimator, codebook: GeneralCodebook, imperfect: bool | None) -> None:
        self._single = single
        self._radio = radio = single.radio
        self._codebook = codebook
        step = codebook.delays[1] - codebook.delays[0] if len(codebook.delays) > 1 else 1.0
        self._delay_bins = np.round(codebook.delays / step).astype(np.int64) % codebook.fft_size
        self._beams = codebook.beams
        if radio.array.antennas <= MOST_ANTENNAS_WITHOUT_FFT:
            units = np.eye(radio.array.antennas, dtype=np.complex128)
            self._beams = FreeBeams(
                np.array([beam_outputs(self._beams, n, units).T for n in range(len(codebook.rings))])
            )
        self._band = Band(radio.offsets) if len(radio.offsets) > 1 else None
        self._as_built = None
        if self._band is not None or radio.sample_shape[0] > MOST_ROWS_TAKEN_AS_BUILT:
            self._as_built = ChannelEstimator(
                radio.array,
                antenna_weights=single.antenna_weights,
                subcarriers=radio.subcarriers,
                combiner=radio.combiner,
                squint=radio.squint,
                plane_wave=radio.plane_wave,
                imperfect=imperfect,
            )

    def seeds(self, looks: Looks, noise_variance: float | None) -> Measurements:
        """The paths in the principal look of the strongest packet, on its clock. `noise_variance` is in its scale.

        A small array without a band gets none, since one look tells it too little. Nor do looks that hop: the estimator
        of one look knows only the radio's own carrier, and would add paths to make up for the difference.
        """
        if self._as_built is None or looks.hops.any():
            return np.zeros(0, MEASUREMENT)
        if self._band is None:  # without a band, only the residual's own power keeps a misfit from being patched
            noise_variance = None
        in_packet = looks.packets == looks.by_packet(looks.energies).argmax()
        return measure(self._as_built, principal_look(looks.samples[in_packet])[None], None, noise_variance)[0][0]

    def echoes(self, residual: ComplexArray, spectral: ComplexArray, count: int) -> Measurements:
        """So many paths in a residual's principal look, away from the delays of a fit's `Factors.spectral`.

        A misfit lies at its path's delay. So all that lies at those delays is first taken out of each row.
        """
        rows = residual.reshape(-1, residual.shape[-1])
        rows = rows - rows @ spectral.conj().T @ inverse_gram(spectral).T @ spectral
        return measure(self._single, principal_look(rows.reshape(residual.shape))[None], count, None)[0][0]

    def starts(
        self, looks: Looks, residual: ComplexArray, aligned: bool, least_energy: float
    ) -> list[tuple[FloatArray, bool]]:
        """The coordinates and side of the strongest path in a residual (looks, rows, subcarriers), unless it is weak.

        It must explain `least_energy`, were it as strong in all looks as in those that take part.
        These are the strongest one and those near its carrier; unless the packets are `aligned`,
        only those of its own packet. Carriers that differ can tell grating lobes apart, so each lobe is then a start.
        """
        radio, energies = self._radio, look_energies(residual)
        strongest = energies.argmax()
        cycles = np.abs(looks.hops - looks.hops[strongest]) / radio.frequency * radio.array.aperture
        chosen = cycles < SHARED_BEAM_CYCLES * radio.array.wavelength
        if not aligned:
            chosen &= looks.packets == looks.packets[strongest]
        residual = residual[chosen]
        outputs = self._strongest_beam(residual)
        powers = np.abs(outputs) ** 2
        if not (power := powers.sum()):
            return []
        combined = outputs.conj() / math.sqrt(power) @ residual.reshape(len(residual), -1)
        estimate = self._single.estimate(combined.reshape(radio.sample_shape), paths=1)
        fitted = radio.combine(estimate.channel)
        if not estimate.paths or np.vdot(fitted, fitted).real < least_energy * energies[chosen].sum() / energies.sum():
            return []
        (path,) = estimate.paths
        lobes = self._lobes(np.array(path.coordinates)) if cycles.any() else np.array([path.coordinates])
        hop = powers @ looks.hops[chosen] / power
        lobes[:, :DELAY] /= 1 + hop / radio.frequency  # the search took the radio's own carrier
        lobes[:, COSINES] = lobes[:, COSINES].clip(-1, 1)
        return [(lobe, path.behind) for lobe in lobes]

    def best_delays(self, looks: Looks, matched: ComplexArray) -> FloatArray:
        """For each packet, the delay at which rows (looks, any, subcarriers) have the most power."""
        assert self._band is not None
        return self._band.peak(looks.by_packet(self._band.summed_power(matched.swapaxes(0, 1))))

    def _lobes(self, coordinates: FloatArray) -> FloatArray:
        """The coordinates of a path, and of those of its grating lobes that are real directions."""
        lobes = coordinates + _ORDERS * np.minimum(self._radio.periods, LONGEST_PERIOD)
        return np.asarray(lobes[(np.hypot(lobes[:, COSINE], lobes[:, UP_COSINE]) < 1) | ~_ORDERS.any(axis=1)])

    def _strongest_beam(self, residual: ComplexArray) -> ComplexArray:
        """c, shape (looks,)."""
        radio, codebook = self._radio, self._codebook
        at_antennas = residual if radio.combiner is None else radio.combiner.conj().T @ residual
        at_antennas = at_antennas * self._single.antenna_weights[:, None]
        best_power, best_outputs = 0.0, np.zeros(len(residual), np.complex128)
        for delays, inverse_energies in zip(codebook.sector_delays, codebook.inverse_energies, strict=True):
            steered = at_antennas
            if delays.any():
                steered = at_antennas * phasors(delays[: radio.array.antennas, None] * radio.offsets)
            profiles = self._profiles(steered)
            searched = (np.abs(profiles) ** 2).sum(axis=(0, 1)).argsort()[-SEARCHED_DELAYS:]
            vectors = profiles[..., searched].transpose(0, 2, 1).reshape(-1, radio.array.antennas)
            for ring in range(len(codebook.rings)):
                outputs = beam_outputs(self._beams, ring, vectors).reshape(len(residual), len(searched), -1)
                powers = (np.abs(outputs) ** 2).sum(axis=0) * inverse_energies[ring % len(inverse_energies)]
                delay, cell = divmod(int(powers.argmax()), powers.shape[1])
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
