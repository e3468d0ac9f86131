"""The codebook that `kernels.general_grid` searches: directions, distance rings and delays, for any radio.

It extends the paper's Section IV beyond a line. As there, the codewords are evenly spaced in the cosines and in 1/r,
closely enough that Newton's steps converge from the nearest. A beam is the radio's resolution in a coordinate.
"""

import itertools
import math

import numpy as np

from nearfix.errors import InputError
from nearfix.estimation.paths.kernels.beams import FreeBeams, PanelBeams
from nearfix.estimation.paths.kernels.general_grid import GeneralCodebook
from nearfix.estimation.paths.kernels.general_search import LONGEST_PERIOD
from nearfix.model.arrays import NEAREST_APERTURES, Array, Lattice
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, SPEED_OF_LIGHT, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.numerics.fft import bit_reversal, twiddle_factors
from nearfix.numerics.lanes import WIDTH
from nearfix.types import ComplexArray, FloatArray, IntArray

CELL_BEAMS = 0.45
"""The step between directions, in beams, for antennas that lie on no lattice."""
RING_BEAMS = 0.4
"""The step between rings, in beams. A wavefront's curvature moves the outer antennas most, hence so small a share."""
SECTOR_RADIANS = 1.3
"""The most that a wave squints within its sector, at the edges of the array and the band."""
MAX_CODEWORD_ENTRIES = 2**25
"""Complex numbers in the table of responses for antennas that lie on no lattice, which then takes 256 MiB."""
MIN_OVERSAMPLING = 1.6
"""The least number of an FFT's bins for each antenna or subcarrier along its axis."""
OFF_GRID_OVERSAMPLING = 8
"""Subcarriers that lie on no grid are rounded to one that is so many times finer than their mean spacing."""
MIN_ENERGY_SHARE = 1e-3
"""A codeword that the combiner nearly cancels is taken to keep this share of the largest energy."""
MIN_FORESHORTENING = 1e-3
"""Keeps the factor from a ring to a range finite along the array's axis."""
GRATING_SPACING = 0.6
"""From this spacing, in wavelengths, grating lobes are taken to share a cell."""


def build_general_codebook(radio: Radio, weights: FloatArray) -> GeneralCodebook:
    """`weights` are the antennas' amplitudes, with the combiner's gain taken out of them."""
    array = radio.array
    rings = _rings(radio)
    centres = _sector_centres(radio)
    beams: PanelBeams | FreeBeams
    if array.lattice is not None and array.antennas > 1:
        beams, directions, in_sector = _panel_grid(radio, array, rings, centres)
        cubic_shifts = _cubic_shifts(array, array.lattice, directions)
    else:
        beams, directions, in_sector = _free_grid(radio, rings, centres)
        cubic_shifts = np.zeros((*directions.shape[:2], 2))
    sector_delays = -centres @ array.elements.T / SPEED_OF_LIGHT if len(centres) > 1 else np.zeros((1, array.antennas))
    energies = len(radio.offsets) * _codeword_energies(radio, weights, beams, sector_delays)
    inverse_energies = in_sector[:, None] / np.maximum(energies, MIN_ENERGY_SHARE * energies.max())
    subcarrier_rows, fft_size, delays, delay_rows = _delay_grid(radio)
    return GeneralCodebook(
        beams=beams,
        rings=rings,
        directions=directions,
        cubic_shifts=cubic_shifts,
        inverse_energies=inverse_energies.astype(np.float32),
        # By Cauchy and Schwarz, as every codeword has entries of unit size and the profiles carry the weights.
        energy_bound=float(array.antennas * inverse_energies.max()),
        sector_delays=np.pad(sector_delays, [(0, 0), (0, -array.antennas % WIDTH)]),
        subcarrier_rows=subcarrier_rows,
        fft_size=fft_size,
        delays=delays,
        delay_rows=delay_rows,
        twiddles=twiddle_factors(fft_size),
    )


def searched_delays(radio: Radio) -> float:
    """The span of delays that the search covers, in seconds: a period, or what the mean spacing allows."""
    if math.isfinite(period := radio.periods[DELAY]) or len(radio.offsets) == 1:
        return float(period)
    return (len(radio.offsets) - 1) / float(np.ptp(radio.offsets))


def _rings(radio: Radio) -> FloatArray:
    """Values of 1/r, from the far field to 1.2 apertures."""
    if INVERSE_RANGE not in radio.measures:
        return np.zeros(1)
    nearest = 1 / (NEAREST_APERTURES * radio.array.aperture)
    step = RING_BEAMS * radio.resolution[INVERSE_RANGE]
    return np.asarray(np.arange(round(nearest / step) + 1) * min(step, nearest))


def _sector_centres(radio: Radio) -> FloatArray:
    """Vectors (S, 3) in the array's frame, such that every direction squints little against the nearest of them."""
    radians_per_metre = 2 * np.pi * np.abs(radio.offsets).max() / SPEED_OF_LIGHT if radio.squint else 0.0
    counts = np.maximum(np.ceil(radians_per_metre * np.abs(radio.array.elements).max(axis=0) / SECTOR_RADIANS), 1)
    centres = np.array(list(itertools.product(*((2 * np.arange(count) + 1) / count - 1 for count in counts))))
    return np.asarray(centres[np.linalg.norm(np.maximum(np.abs(centres) - 1 / counts, 0), axis=1) < 1])


def _fft_size(count: int) -> int:
    return 1 if count == 1 else max(4, 1 << math.ceil(math.log2(MIN_OVERSAMPLING * count)))


def _panel_grid(
    radio: Radio, array: Array, rings: FloatArray, centres: FloatArray
) -> tuple[PanelBeams, FloatArray, FloatArray]:
    """For a line or a panel: the beams, `GeneralCodebook.directions`, and 1 for each cell that lies in its sector."""
    rows, columns = array.grid_shape
    height, width = _fft_size(rows), _fft_size(columns)
    chirps = np.exp(0.5j * array.wavenumber * np.outer(rings, np.sum(array.elements**2, axis=1)))
    beams = PanelBeams(rows, columns, height, width, chirps.astype(np.complex64), twiddle_factors(max(height, width)))
    cosines = []
    inside = np.ones((len(centres), height * width), bool)
    cycles = np.meshgrid(bit_reversal(width) / width, bit_reversal(height) / height)
    for coordinate, centre, cycle in zip((COSINE, UP_COSINE), centres.T[::2, :, None], cycles, strict=True):
        period = min(radio.periods[coordinate], LONGEST_PERIOD)
        # Of the cosines that share an FFT bin, take the one nearest to the sector's centre.
        cosines.append((cycle.ravel() * period - centre + period / 2) % period - period / 2 + centre)
        inside &= np.abs(cosines[-1] - centre) <= 1 / len(np.unique(centre)) + 0.5 * radio.resolution[coordinate]
    u, v = cosines
    inside &= np.hypot(u, v) < 1 + 0.5 * radio.resolution[COSINE]
    # Seen from the side, each axis of the array is foreshortened, and its wavefront looks flatter than it is.
    along, up = array.elements[:, 0].var() ** 2, array.elements[:, 2].var() ** 2
    range_factors = (along + up) / np.maximum(along * (1 - u * u) + up * (1 - v * v), MIN_FORESHORTENING * along)
    return beams, np.stack([u, v, np.ones_like(u), range_factors], axis=-1), inside.astype(np.float64)


def _cubic_shifts(array: Array, lattice: Lattice, directions: FloatArray) -> FloatArray:
    """The least-squares slopes along x and z of a path's cubic term, (p·d)·(|p|² − (p·d)²) / 2r², times r².

    They are zero where grating lobes share a cell, since each lobe would have its own.
    """
    cosines = directions[..., :2]
    if max(lattice.spacing, lattice.row_spacing) >= GRATING_SPACING * array.wavelength:
        return np.zeros(cosines.shape)
    squares = array.elements[:, ::2] ** 2
    second, fourth = squares.mean(axis=0), (squares**2).mean(axis=0)
    own_axis = fourth / np.maximum(second, 1e-300) * (1 - cosines**2)
    other_axis = second * (1 - 3 * cosines**2)
    return np.ascontiguousarray(cosines * (own_axis + other_axis[..., ::-1]) / 2)


def _free_grid(radio: Radio, rings: FloatArray, centres: FloatArray) -> tuple[FreeBeams, FloatArray, FloatArray]:
    """As `_panel_grid`. An array with depth gets an even cover of the sphere, and others a grid of cosines."""
    array = radio.array
    steps = CELL_BEAMS * np.minimum(radio.resolution[[COSINE, UP_COSINE]], 1)
    halves = np.ceil(1 / steps).astype(int)  # cells on each side of zero, in u and in v
    if array.dimensions == 1:
        halves[1] = 0
    if array.antennas == 1:
        halves[0] = 0
    count = int(4 * np.pi / steps.min() ** 2) if array.dimensions == 3 else int(np.prod(2 * halves + 1))
    if count * len(rings) * array.antennas > MAX_CODEWORD_ENTRIES:
        raise InputError(
            f"These {array.antennas} antennas span {array.aperture / array.wavelength:.0f} wavelengths, which is too "
            "wide to search for paths. Describe a regular array as a line or a panel. For distributed antennas, give "
            'the site an area, and the station measures = "places".'
        )
    if array.dimensions == 3:
        v = (2 * np.arange(count) + 1) / count - 1
        turn = np.pi * (3 - math.sqrt(5)) * np.arange(count)  # a Fibonacci spiral, by the golden angle
        u, ahead = np.sqrt(1 - v * v) * [np.cos(turn), np.sin(turn)]
    else:
        u, v = (grid.ravel() for grid in np.meshgrid(*(np.arange(-n, n + 1) / max(n, 1) for n in halves)))
        visible = np.hypot(u, v) < 1 + steps.min()
        u, v, ahead = u[visible], v[visible], np.zeros(visible.sum())
    padding = -len(u) % WIDTH
    vectors = np.pad(np.stack([u, ahead, v], axis=1), [(0, padding), (0, 0)], mode="edge")
    u, ahead, v = vectors.T
    codewords = np.empty((len(rings), len(u), array.antennas), np.complex64)
    for ring, q in enumerate(rings):
        codewords[ring] = np.exp(1j * array.wavenumber * array.excess(u, q, v, ahead < 0))
    nearest = np.linalg.norm(vectors - centres[:, None], axis=-1).argmin(axis=0)
    directions = np.stack([u, v, np.where(ahead < 0, -1.0, 1.0), np.ones_like(u)], axis=-1)
    inside = nearest == np.arange(len(centres))[:, None]
    return FreeBeams(codewords), np.tile(directions, (len(centres), 1, 1)), inside.astype(np.float64)


def _codeword_energies(
    radio: Radio, weights: FloatArray, beams: PanelBeams | FreeBeams, sector_delays: FloatArray
) -> FloatArray:
    """‖W·b‖² at one subcarrier, on average over the band, shape (sectors, rings, cells) or one that broadcasts."""
    if radio.combiner is None:
        return np.full((1, 1, 1), np.sum(weights**2))
    offsets = np.quantile(radio.offsets, [0.1, 0.3, 0.5, 0.7, 0.9]) if len(sector_delays) > 1 else np.zeros(1)
    matched = (radio.combiner * weights).conj()
    return np.array(
        [
            np.mean([_powers(beams, matched * np.exp(2j * np.pi * f * delays)) for f in offsets], axis=0)
            for delays in sector_delays
        ]
    )


def _powers(beams: PanelBeams | FreeBeams, vectors: ComplexArray) -> FloatArray:
    """Σ |bᴴ·vector|² over the rows of `vectors`, shape (rings, cells)."""
    rings = len(beams.codewords if isinstance(beams, FreeBeams) else beams.chirps)
    return np.array([np.sum(np.abs(beam_outputs(beams, ring, vectors)) ** 2, axis=0) for ring in range(rings)])


def beam_outputs(beams: PanelBeams | FreeBeams, ring: int, vectors: ComplexArray) -> ComplexArray:
    """bᴴ·vector for one ring's codewords, shape (vectors, cells): `kernels.beams` in NumPy."""
    if isinstance(beams, FreeBeams):
        return np.asarray(vectors @ beams.codewords[ring].T)
    panels = (vectors * beams.chirps[ring]).reshape(-1, beams.rows, beams.columns)
    spectra = np.fft.fft2(panels, (beams.row_size, beams.column_size))
    rows, columns = np.ix_(bit_reversal(beams.row_size), bit_reversal(beams.column_size))
    return np.asarray(spectra[:, rows, columns].reshape(len(vectors), -1))


def _delay_grid(radio: Radio) -> tuple[IntArray, int, FloatArray, IntArray]:
    """The codebook's `subcarrier_rows`, `fft_size`, `delays` and `delay_rows`."""
    if len(radio.offsets) == 1:
        return np.zeros(1, np.int64), 1, np.zeros(1), np.zeros(1, np.int64)
    span = searched_delays(radio)
    period = span if math.isfinite(radio.periods[DELAY]) else OFF_GRID_OVERSAMPLING * span
    subcarrier_rows = np.round((radio.offsets - radio.offsets.min()) * period).astype(np.int64)
    size = _fft_size(int(subcarrier_rows.max()) + 1)
    count = round(size * span / period)
    steps = np.arange(count) - count // 2
    return subcarrier_rows, size, steps * period / size, bit_reversal(size)[-steps % size]
