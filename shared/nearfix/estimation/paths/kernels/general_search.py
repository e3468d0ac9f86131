"""The search of any radio: a peak over delay, direction and range, then Newton steps on that path alone.

An FFT over the subcarriers gives each antenna's delay profile. No path explains more than the profiles' energy at its
delay, so only the delays that can hold the best path are beamformed. Where the band squints, the directions are cut in
sectors, and each antenna is first delayed as a wave from the sector's centre would need.
"""

from typing import NamedTuple

import numpy as np

from nearfix.estimation.paths.kernels.beams import FreeBeams, PanelBeams, beam_powers
from nearfix.estimation.paths.kernels.fit import Fit, Space, copy_path, new_equations, new_fit, phasor
from nearfix.estimation.paths.kernels.general import GeneralSignal, new_signal
from nearfix.estimation.paths.kernels.newton import ALONE_SLACK, TOLERANCE, confine, descend
from nearfix.estimation.paths.kernels.signals import evaluate, linearise
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.numerics.fft import Twiddles, aligned, argmax, clear, looks_white, transform
from nearfix.numerics.jit import inner, intp
from nearfix.numerics.lanes import ROW, WIDTH, load, store, store_power
from nearfix.types import FloatArray, IntArray, SingleArray

GRID_LOSS = 0.55
"""The share of a path's energy that its nearest cell is trusted to catch."""
CLEAR = 4.0
"""A peak this many times above what is needed is taken without a look at every delay."""
MOST_LOBES = 4
"""Grating lobes that are tried on each side of a peak, along each axis."""
DRIFT_BEAMS = 0.3
"""A peak that the cubic phase may have moved by more than this is fitted from several starts."""
AIRY_BEAMS = 0.81
"""A cubic phase whose mean slope is b beams moves the peak by at most this times ∛b: to the Airy function's maximum."""
HALF_CURVING = 0.9
"""Over one half of the array, that phase passes for a curvature of this times b beams in 1/r."""


class GeneralCodebook(NamedTuple):
    """S sectors, N rings and C cells, over T delays. See `channel.general_codebook`."""

    beams: PanelBeams | FreeBeams
    rings: FloatArray
    """(N,): 1/r, as it curves a wavefront from straight ahead."""
    directions: FloatArray
    """(S, C, 4): each cell's cosine, up cosine and side, and the factor from a ring to its 1/r."""
    drifts: FloatArray
    """(S, C, 2): how far a source's two cosines lie from its cell's, over 1/r². The FFT's atoms have no cubic phase."""
    scales: SingleArray
    """(S, N or 1, C): the inverse energy of each atom; zero for a cell outside the sector."""
    ceiling: float
    """No atom explains more than this times the energy of the delay profiles at its delay."""
    sector_delays: FloatArray
    """(S, antennas): when a wave from the sector's centre reaches each antenna, in seconds."""
    slots: IntArray
    """Each subcarrier's row before the FFT."""
    size: int
    """Of that FFT; 1 on one subcarrier."""
    delays: FloatArray
    """(T,), in seconds, ascending."""
    delay_rows: IntArray
    """(T,): each delay's row after the FFT."""
    twiddles: Twiddles


class Peak(NamedTuple):
    energy: float
    sector: int
    ring: int
    cell: int
    delay: int


@inner
def _delay_profiles(
    book: GeneralCodebook, signal: GeneralSignal, sector: int, profiles: SingleArray, scratch: SingleArray
) -> None:
    """Row b·size + delay_rows[t] of `profiles`: block b of the antennas at delay t."""
    offsets, weights = signal.radio.offsets, signal.radio.weights
    clear(profiles, intp(0), len(profiles))
    for block in range(len(weights) // WIDTH):
        work, late = profiles[ROW * block * book.size :], book.sector_delays[sector, block * WIDTH :]
        for k in range(len(offsets)):
            for lane in range(WIDTH if k == 0 or len(book.scales) > 1 else 0):
                cosine, sine = phasor(offsets[k] * late[lane])
                weight = weights[block * WIDTH + lane]
                scratch[lane], scratch[WIDTH + lane] = weight * cosine, weight * sine
            heard = load(signal.matched, block * len(offsets) + k) * load(scratch, 0)
            store(work, book.slots[k], load(work, book.slots[k]) + heard)
        if book.size > 1:
            transform(work, book.size, book.twiddles)


@inner
def _energies(book: GeneralCodebook, profiles: SingleArray, scratch: SingleArray, energies: FloatArray) -> None:
    """For each block of sixteen delays, the most energy that the antennas hold at one of them."""
    for i in range(len(energies)):
        energies[i] = 0
    blocks = len(profiles) // (ROW * book.size)
    for t in range(len(book.delays)):
        for block in range(blocks):
            store_power(scratch, block, load(profiles, block * book.size + book.delay_rows[t]))
        total = np.float32(0)
        for i in range(blocks * WIDTH):
            total += scratch[i]
        energies[t // WIDTH] = max(energies[t // WIDTH], total)


@inner
def _gather(book: GeneralCodebook, profiles: SingleArray, first: int, block: SingleArray) -> None:
    """Turn sixteen delays from `first` into lanes, with a row for each antenna."""
    clear(block, intp(0), len(block))
    for lane in range(min(WIDTH, len(book.delays) - first)):
        for group in range(len(block) // (ROW * WIDTH)):
            source = profiles[ROW * (group * book.size + book.delay_rows[first + lane]) :]
            target = block[ROW * WIDTH * group + lane :]
            for m in range(WIDTH):
                target[ROW * m], target[ROW * m + WIDTH] = source[m], source[m + WIDTH]


@inner
def _normalise(power: SingleArray, scales: SingleArray) -> None:
    for cell in range(len(scales)):
        scale = scales[cell]
        for lane in range(WIDTH):
            power[WIDTH * cell + lane] *= scale


@inner
def scan(book: GeneralCodebook, signal: GeneralSignal, variance: float, least: float, every: bool) -> tuple[Peak, bool]:
    """The strongest cell above `least`, among `every` delay or each sector's likeliest sixteen.

    Also whether the far field looks like white noise of this variance.
    """
    antennas, cells, subcarriers = len(signal.radio.weights), book.scales.shape[2], len(book.slots)
    profiles, block, scratch = aligned(2 * antennas * book.size), aligned(ROW * antennas), aligned(antennas + ROW)
    work, power = aligned(2 * ROW * cells), aligned(WIDTH * cells)
    energies = np.empty((len(book.delays) + WIDTH - 1) // WIDTH)
    best, empty, seen = Peak(least, intp(-1), intp(0), intp(0), intp(0)), 0, 0
    for sector in range(len(book.scales)):
        _delay_profiles(book, signal, sector, profiles, scratch)
        _energies(book, profiles, scratch, energies)
        for _ in range(len(energies) if every else 1):
            top = 0
            for i in range(len(energies)):
                top = i if energies[i] > energies[top] else top
            if energies[top] * book.ceiling < best.energy:
                break
            energies[top] = -1
            _gather(book, profiles, WIDTH * top, block)
            for ring in range(len(book.rings)):
                scales = book.scales[sector, ring % book.scales.shape[1]]
                beam_powers(book.beams, ring, block, work, power)
                _normalise(power, scales)
                at = argmax(power, len(power))
                if power[at] > best.energy:
                    best = Peak(np.float64(power[at]), sector, ring, at // WIDTH, WIDTH * top + at % WIDTH)
                for cell in range(cells if ring == 0 and subcarriers == 1 else 0):
                    seen, empty = seen + (scales[cell] > 0), empty + (0 < power[WIDTH * cell] < 0.25 * variance)
    return best, seen == 0 or looks_white(empty, seen, len(signal.alive))


@inner
def _fit_alone(alone: GeneralSignal, space: Space, trial: Fit, slack: float) -> float:
    """Fit one path to a signal, from its coordinates alone. Returns the energy left."""
    only, equations = np.zeros(1, np.int64), new_equations(space, intp(1))
    confine(space, trial, intp(0))
    evaluate(alone, trial, only, intp(0))
    linearise(alone, trial, space.free, only, equations)
    trial.gains[0] = complex(equations.gradient[0], equations.gradient[1]) / (equations.normal[0, 0] + 1e-300)
    energy = evaluate(alone, trial, only[:0], intp(1))
    return descend(alone, space, trial, only, intp(1), energy, TOLERANCE, slack)


@inner
def _lobes(space: Space, coordinate: int, cosine: float) -> tuple[int, int]:
    """The range of the orders of a cosine's grating lobes that can be real directions."""
    reach, period = 1 + 0.6 * min(space.beams[coordinate], 1.0), min(space.periods[coordinate], 1e9)
    return -min(int((reach + cosine) / period), MOST_LOBES), min(int((reach - cosine) / period), MOST_LOBES) + 1


@inner
def _starts(book: GeneralCodebook, space: Space, peak: Peak) -> tuple[tuple[tuple[float, ...], ...], int]:
    """Where this peak's source may be, grating lobes aside, as (cosine, up cosine, 1/r, side); and how many to try.

    The two sides of a thin array look alike to the grid. And a cubic phase, which the FFT's atoms lack, moves the peak:
    in angle, or in range if one half of the array prevails.
    """
    u, v, side, curving = book.directions[peak.sector, peak.cell]
    nearest = space.spans[INVERSE_RANGE] / 1.5
    q = min(book.rings[peak.ring] * curving, nearest)
    along, up = book.drifts[peak.sector, peak.cell, 0] * q * q, book.drifts[peak.sector, peak.cell, 1] * q * q
    beams = max(abs(along) / space.beams[COSINE], abs(up) / space.beams[UP_COSINE])
    share = min(1.0, AIRY_BEAMS / max(beams, 0.1) ** (2 / 3))
    aside, other = HALF_CURVING * beams * curving * space.beams[INVERSE_RANGE], -side if space.solid else side
    starts = (
        (u + share * along, v + share * up, q, side),
        (u, v, q, other),
        (u, v, max(q - aside, 0.0), other),
        (u, v, min(q + aside, nearest), other),
    )
    return starts, len(starts) if beams > DRIFT_BEAMS else 1 + space.solid


def detect(
    book: GeneralCodebook, signal: GeneralSignal, space: Space, fit: Fit, count: int, energy: float, needed: float
) -> tuple[float, bool]:
    variance, least, every = energy / space.samples, GRID_LOSS * needed, len(book.delays) <= WIDTH
    peak, white = scan(book, signal, variance, least, every)
    if not every and peak.energy < CLEAR * max(needed, space.threshold * variance):
        peak, white = scan(book, signal, variance, least, not every)
    if peak.sector < 0:
        return 0.0, white
    alone, trial, explained = new_signal(signal.radio, signal.alive, signal.residual, intp(1)), new_fit(intp(1)), 0.0
    starts, tried = _starts(book, space, peak)
    for n in range(tried):
        u, v, q, side = starts[n]
        # Grating lobes look alike to the grid. The exact model may tell them apart.
        (first, last), (lowest, highest) = _lobes(space, COSINE, u), _lobes(space, UP_COSINE, v)
        slack = ALONE_SLACK * peak.energy * (last - first == highest - lowest == 1 and not space.solid)
        for along in range(first, last):
            for up in range(lowest, highest):
                where = trial.coordinates[0]
                where[COSINE] = u + along * min(space.periods[COSINE], 1e9)
                where[UP_COSINE] = v + up * min(space.periods[UP_COSINE], 1e9)
                beyond = np.sqrt(where[COSINE] ** 2 + where[UP_COSINE] ** 2) - 1
                if (along or up) and beyond > 0.6 * min(space.beams[COSINE], 1.0):
                    continue
                for c in (COSINE, UP_COSINE):
                    where[c] = min(max(where[c], -1.0), 1.0)
                where[INVERSE_RANGE], where[DELAY], trial.sides[0] = q, book.delays[peak.delay], side
                left = _fit_alone(alone, space, trial, slack)
                if energy - left > explained:
                    explained = energy - left
                    copy_path(trial, intp(0), fit, count)
    return explained, white
