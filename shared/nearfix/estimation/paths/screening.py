"""A sign of an imperfect array that needs no fit. It spares most real snapshots the pursuit for an ideal array.

Let z be the vector of the antennas' delay profiles at the delay of the strongest arrival. On an even lattice, the
sub-arrays of z span one dimension for each wave that arrives near that delay (spatial smoothing):

    R = Σ_s (z_s·z_sᴴ + J·conj(z_s·z_sᴴ)·J) / 2S,    over S sub-arrays, where J reverses the antennas.

Elements with patterns of their own differ from sub-array to sub-array, and so fill all the dimensions. The mean of R's
weak eigenvalues, just under half of them, is therefore the power of the noise, the misfit, and the echoes that the
array is too small to resolve. Echoes come late, while the misfit arrives with the path itself. So the weak eigenvalues
must hold their share on the arrival's leading edge too.

An array without this sign may still be imperfect: `misfit` then decides from the fit.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nearfix.model.coordinates import DELAY
from nearfix.model.radio import Radio
from nearfix.types import ComplexArray, FloatArray, IntArray

ABOVE_NOISE = 4.0
"""The factor by which the power at one delay must exceed the noise's, to be more than noise."""
WEAK_ABOVE_NOISE = 2.0
"""The same for the weak dimensions. Noise alone gives them about a third of its power."""
LEAST_SPREAD, MANY_ANTENNAS = 0.0016, 32
"""The power of the weak dimensions, over the arrival's, that shows a misfit (−28 dB). In simulated rooms, arrays of
−12 dB nearly always reach it, and ideal ones seldom do. Fewer antennas resolve fewer echoes, and need more in
proportion."""
LEADING_CELLS = 1.35
"""How far the leading edge is before the peak. The window passes the path there at −12 dB, and few of its echoes."""
FEW_ANTENNAS, LEAST_SPREAD_OF_FEW = 7, 0.0005
"""On so few antennas a few paths can absorb any misfit, so that the fit cannot show it. Such an array is ideal only
below −33 dB, where imperfect ones seldom are."""
USUAL_SPREAD_OF_FEW = 0.03
"""Below this (−15 dB), such an array is allowed less misfit in proportion, so that an ideal one keeps its paths."""
MOST_ANTENNAS = 64
"""Of more, those in the middle are taken, over which a near source's wavefront is almost flat."""
LEAST_CELLS = 24
"""A band with fewer delay cells has too few empty ones to give the noise."""
_OVERSAMPLING = 1.25
"""The least number of the profile's bins in a cell. A parabola through three of them then finds the peak."""
_PROFILE_ROWS = 4
"""The number of antennas whose profiles give the arrival's delay and the noise."""


class Arrival(NamedTuple):
    """The strongest arrival of a snapshot. Both powers are those of one antenna's delay profile."""

    power: float
    floor: float
    """The power that noise has at one delay: its variance over the number of subcarriers."""
    misfit: float
    """How much of a real array's usual misfit to allow for, up to 1. Zero if the arrival shows none."""


class Screen:
    """Screens the snapshots of one radio for which `can_screen` holds. `weights` are its antennas' amplitudes."""

    def __init__(self, radio: Radio, weights: FloatArray) -> None:
        self._period = radio.periods[DELAY]
        self._bins = np.rint((radio.offsets - radio.offsets.min()) * self._period).astype(np.int64)
        self._fft_size = 2 ** math.ceil(math.log2(_OVERSAMPLING * (self._bins.max() + 1)))
        is_in_order = np.array_equal(self._bins, np.arange(len(self._bins)))
        self._places = slice(len(self._bins)) if is_in_order else self._bins  # a slice is filled far more quickly
        self._live = np.flatnonzero(weights)
        self._rows = self._live[np.linspace(0, len(self._live) - 1, _PROFILE_ROWS).astype(np.int64)]
        window = hann_window(radio)
        self._window = window / window.sum()
        self._noise_gain = len(window) * np.sum(self._window**2)
        """By how much the window raises the noise, against a path."""
        self._sub_arrays = _sub_arrays(radio)
        if self._sub_arrays is not None and not weights[self._sub_arrays].all():
            self._sub_arrays = None
        self._inverse_weights = 1 / weights[self._sub_arrays] if self._sub_arrays is not None else np.ones(1)
        self._noise_weight = float(np.mean(self._inverse_weights**2))
        self._has_few_antennas = len(weights) <= FEW_ANTENNAS
        self._least_spread = LEAST_SPREAD * max(MANY_ANTENNAS / len(weights), 1)

    def strongest_arrival(self, snapshot: ComplexArray) -> Arrival | None:
        """Of a snapshot, shape (antennas, subcarriers). None if an antenna is silent or a sample is unusable."""
        padded = np.zeros((_PROFILE_ROWS, self._fft_size), np.complex128)
        with np.errstate(all="ignore"):
            padded[:, self._places] = snapshot[self._rows] * self._window
            spectra = np.fft.ifft(padded, norm="forward")
            profile = (spectra.real**2 + spectra.imag**2).sum(axis=0)
            peak = _peak_bin(profile) / self._fft_size
            filters = phasors(np.outer([peak, peak - LEADING_CELLS / len(self._bins)], self._bins)) * self._window
            at_peak, on_edge = filters @ snapshot.T
            powers = np.abs(at_peak[self._live]) ** 2
        if not 0 < powers.min() <= powers.max() < math.inf:
            return None
        power, middle = float(powers.mean()), self._fft_size // 2
        noise = float(np.partition(profile, middle)[middle]) / _PROFILE_ROWS
        amplitude, noise_spread = math.sqrt(power), WEAK_ABOVE_NOISE * self._noise_weight * noise / power
        misfit = self._misfit(at_peak / amplitude, on_edge / amplitude, noise_spread)
        return Arrival(power, noise / self._noise_gain, misfit)

    def _misfit(self, at_peak: ComplexArray, on_edge: ComplexArray, noise_spread: float) -> float:
        """`Arrival.misfit`, from z at the two delays. Powers are in units of the arrival's."""
        if self._has_few_antennas:  # there is one weak eigenvalue, which chance can make small at either delay
            least = max(LEAST_SPREAD_OF_FEW, noise_spread)
            return min((self._weak_power(at_peak, least) or self._weak_power(on_edge, least)) / USUAL_SPREAD_OF_FEW, 1)
        if not self._weak_power(at_peak, max(self._least_spread, noise_spread)):
            return 0.0
        edge_power = float(np.mean(np.abs(on_edge[self._live]) ** 2))
        return float(self._weak_power(on_edge, self._least_spread * edge_power) > 0)

    def _weak_power(self, profiles: ComplexArray, least: float) -> float:
        """The mean of R's weak eigenvalues for this z, if it is over `least`; or else zero."""
        if self._sub_arrays is None:
            return 0.0
        sub_arrays, size = self._sub_arrays.shape
        parts = profiles[self._sub_arrays] * self._inverse_weights
        gram = parts.conj().T @ parts
        gram = (gram + gram[::-1, ::-1].conj()) / (2 * sub_arrays)
        trace, squares = gram.trace().real, np.vdot(gram, gram).real
        # tr²R − ‖R‖² ≥ 2·λ₁·(tr R − λ₁), and λ₁ ≥ ‖R‖² / tr R. So where one wave holds nearly all of the power, the
        # eigenvalues are not needed.
        if (trace * trace - squares) * trace <= 2 * squares * (size - 1) * least:
            return 0.0
        count = max(size // 2 - 1, 1)
        weak: float = sum(np.linalg.eigvalsh(gram)[:count].tolist()) / count
        return weak if weak > least else 0.0


def can_screen(radio: Radio) -> bool:
    """Whether each antenna is seen on its own, over a wide grid of subcarriers."""
    cells = radio.periods[DELAY] / radio.resolution[DELAY]
    return radio.combiner is None and LEAST_CELLS <= cells <= 2 * len(radio.offsets)


def hann_window(radio: Radio) -> FloatArray:
    """Over the subcarriers. It keeps the sidelobes of a strong path out of other delays."""
    return np.asarray(np.cos(np.pi * (radio.offsets - radio.offsets.mean()) * radio.resolution[DELAY]) ** 2)


def phasors(turns: FloatArray) -> ComplexArray:
    """exp(j·2π·turns) to single precision, in which NumPy's sine and cosine are ten times as fast."""
    radians = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    result = np.empty(turns.shape, np.complex128)
    result.real, result.imag = np.cos(radians), np.sin(radians)
    return result


def _peak_bin(profile: FloatArray) -> float:
    """Where a profile peaks, in bins: the vertex of a parabola through the logarithms of its three greatest."""
    peak = int(profile.argmax())
    before, at, after = np.log(profile[[peak - 1, peak, (peak + 1) % len(profile)]]).tolist()
    return float(peak + (after - before) / (2 * (2 * at - before - after) or 1.0))


def _sub_arrays(radio: Radio) -> IntArray | None:
    """The antennas of each sub-array, shape (sub-arrays, antennas); or None without a lattice that is large enough."""
    if radio.array.lattice is None or radio.array.grid_shape[1] < 4:
        return None
    rows, columns = radio.array.grid_shape
    kept_rows = min(rows, max(math.isqrt(MOST_ANTENNAS), MOST_ANTENNAS // columns))
    kept_columns = min(columns, MOST_ANTENNAS // kept_rows)
    grid = np.arange(rows * columns).reshape(rows, columns)[(rows - kept_rows) // 2 :, (columns - kept_columns) // 2 :]
    shape = (kept_rows // 2 + 1, (kept_columns + 1) // 2 if rows > 1 else kept_columns // 2 + 1)
    return sliding_window_view(grid[:kept_rows, :kept_columns], shape).reshape(-1, math.prod(shape))
