"""The grid search of any radio: the codeword b, over direction, range and delay, that maximises

    G = |bᴴ·Wᴴe|² / ‖W·b‖²

for a residual e. This extends the paper's equations 21 and 28 to any array, to a band and to a combiner W.

An FFT over the subcarriers first gives each antenna's delay profile z_m(τ). By Cauchy and Schwarz, G at a delay is at
most a constant times Σ |z_m(τ)|², so only the delays that can beat the best codeword so far are beamformed (`beams`).
Where the band squints, the directions are cut into sectors, and each antenna is first given the true time delay of a
wave from the sector's centre. A cell is one direction of the grid, and a ring is one curvature of the wavefront.
"""

from typing import NamedTuple

import numpy as np

from nearfix.estimation.paths.kernels.beams import FreeBeams, PanelBeams, beam_powers
from nearfix.estimation.paths.kernels.detection import LOW_POWER, passes_whiteness_test
from nearfix.estimation.paths.kernels.general import GeneralSignal
from nearfix.numerics.fft import Twiddles, transform
from nearfix.numerics.jit import inner, intp
from nearfix.numerics.lanes import ROW, WIDTH, load, store, store_power
from nearfix.numerics.vectors import aligned, argmax, clear, phasor
from nearfix.types import FloatArray, IntArray, SingleArray


class GeneralCodebook(NamedTuple):
    """S sectors, N rings, C cells and T delays. See `general_codebook`."""

    beams: PanelBeams | FreeBeams
    rings: FloatArray
    """(N,): each ring's q for a source straight ahead."""
    directions: FloatArray
    """(S, C, 4): each cell's u, v and side, and the factor from a ring's q to that of a source in this cell."""
    cubic_shifts: FloatArray
    """(S, C, 2): the mean slope, in u and v and divided by q², of the cubic phase that a panel's codewords lack."""
    inverse_energies: SingleArray
    """(S, N or 1, C): 1 / ‖W·b‖², or zero for a cell outside the sector."""
    energy_bound: float
    """G is at most this times Σ |z_m(τ)|²."""
    sector_delays: FloatArray
    """(S, antennas): when a wave from the sector's centre reaches each antenna, in seconds."""
    subcarrier_rows: IntArray
    """Each subcarrier's row before the FFT over the band."""
    fft_size: int
    """Of that FFT; 1 on one subcarrier."""
    delays: FloatArray
    """(T,), in seconds, ascending."""
    delay_rows: IntArray
    """(T,): each delay's row after the FFT."""
    twiddles: Twiddles


class GridPeak(NamedTuple):
    """A codeword's G, and its indices."""

    energy: float
    sector: int
    ring: int
    cell: int
    delay: int


@inner
def _delay_profiles(
    codebook: GeneralCodebook, signal: GeneralSignal, sector: int, profiles: SingleArray, scratch: SingleArray
) -> None:
    """Fill `profiles` with z. Its row b·fft_size + delay_rows[t] is block b of the antennas at delay t."""
    offsets, weights = signal.radio.offsets, signal.radio.weights
    has_sectors = len(codebook.sector_delays) > 1
    clear(profiles, intp(0), len(profiles))
    for block in range(len(weights) // WIDTH):
        work = profiles[ROW * block * codebook.fft_size :]
        sector_delays = codebook.sector_delays[sector, block * WIDTH :]
        for k in range(len(offsets)):
            if k == 0 or has_sectors:  # with one sector the delays are zero, and the factors never change
                for lane in range(WIDTH):
                    cosine, sine = phasor(offsets[k] * sector_delays[lane])
                    weight = weights[block * WIDTH + lane]
                    scratch[lane], scratch[WIDTH + lane] = weight * cosine, weight * sine
            delayed = load(signal.antenna_residual, block * len(offsets) + k) * load(scratch, 0)
            row = codebook.subcarrier_rows[k]
            store(work, row, load(work, row) + delayed)
        if codebook.fft_size > 1:
            transform(work, codebook.fft_size, codebook.twiddles)


@inner
def _window_energies(
    codebook: GeneralCodebook, profiles: SingleArray, scratch: SingleArray, energies: FloatArray
) -> None:
    """Set `energies` to the largest Σ |z_m(τ)|² within each window of sixteen delays."""
    for window in range(len(energies)):
        energies[window] = 0
    blocks = len(profiles) // (ROW * codebook.fft_size)
    for t in range(len(codebook.delays)):
        for block in range(blocks):
            store_power(scratch, block, load(profiles, block * codebook.fft_size + codebook.delay_rows[t]))
        total = np.float32(0)
        for m in range(blocks * WIDTH):
            total += scratch[m]
        energies[t // WIDTH] = max(energies[t // WIDTH], total)


@inner
def _transpose_window(codebook: GeneralCodebook, profiles: SingleArray, window: int, by_antenna: SingleArray) -> None:
    """Copy one window of the profiles, whose lanes are antennas, to a row for each antenna, whose lanes are delays."""
    first_delay = WIDTH * window
    clear(by_antenna, intp(0), len(by_antenna))
    for lane in range(min(WIDTH, len(codebook.delays) - first_delay)):
        for block in range(len(by_antenna) // (ROW * WIDTH)):
            source = profiles[ROW * (block * codebook.fft_size + codebook.delay_rows[first_delay + lane]) :]
            target = by_antenna[ROW * WIDTH * block + lane :]
            for m in range(WIDTH):
                target[ROW * m], target[ROW * m + WIDTH] = source[m], source[m + WIDTH]


@inner
def _normalise(power: SingleArray, inverse_energies: SingleArray) -> None:
    for cell in range(len(inverse_energies)):
        factor = inverse_energies[cell]
        for lane in range(WIDTH):
            power[WIDTH * cell + lane] *= factor


@inner
def search_grid(
    codebook: GeneralCodebook, signal: GeneralSignal, mean_power: float, min_energy: float, clear_energy: float
) -> tuple[GridPeak, bool]:
    """The codeword of the largest G above `min_energy`, with sector −1 if there is none; and whether e is white.

    Each sector's strongest window of sixteen delays is searched, and its weaker ones while no G has reached
    `clear_energy`. `mean_power` is that of e per sample. The whiteness test uses the far-field ring of a radio with
    one subcarrier; a band always passes.
    """
    antennas = len(signal.radio.weights)
    sectors, energy_rings, cells = codebook.inverse_energies.shape
    windows = (len(codebook.delays) + WIDTH - 1) // WIDTH
    profiles = aligned(2 * antennas * codebook.fft_size)
    by_antenna = aligned(ROW * antennas)
    scratch = aligned(antennas + ROW)
    work = aligned(2 * ROW * cells)
    power = aligned(WIDTH * cells)
    energies = np.empty(windows)
    best = GridPeak(min_energy, intp(-1), intp(0), intp(0), intp(0))
    beams = low_beams = intp(0)
    for sector in range(sectors):
        _delay_profiles(codebook, signal, sector, profiles, scratch)
        _window_energies(codebook, profiles, scratch, energies)
        for _ in range(windows):  # the strongest first
            window = intp(0)
            for other in range(windows):
                if energies[other] > energies[window]:
                    window = other
            if energies[window] * codebook.energy_bound < best.energy:
                break
            energies[window] = -1  # searched
            _transpose_window(codebook, profiles, window, by_antenna)
            for ring in range(len(codebook.rings)):
                inverse_energies = codebook.inverse_energies[sector, ring % energy_rings]
                beam_powers(codebook.beams, ring, by_antenna, work, power)
                _normalise(power, inverse_energies)
                peak = argmax(power, len(power))
                if power[peak] > best.energy:
                    best = GridPeak(np.float64(power[peak]), sector, ring, peak // WIDTH, WIDTH * window + peak % WIDTH)
                if ring == 0 and len(signal.radio.offsets) == 1:
                    for cell in range(cells):
                        if inverse_energies[cell] > 0:
                            beams += 1
                        if 0 < power[WIDTH * cell] < LOW_POWER * mean_power:
                            low_beams += 1
            if best.energy >= clear_energy:
                break
    return best, beams == 0 or passes_whiteness_test(low_beams, beams, len(signal.live_rows))
