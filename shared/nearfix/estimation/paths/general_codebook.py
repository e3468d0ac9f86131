"""The grid that the general search scans: directions, distance rings and delays, for any radio."""

import itertools
import math

import numpy as np

from nearfix.errors import InputError
from nearfix.estimation.paths.kernels.beams import FreeBeams, PanelBeams
from nearfix.estimation.paths.kernels.general_search import GeneralCodebook
from nearfix.estimation.paths.line_codebook import bit_reversal, twiddles
from nearfix.model.arrays import NEAREST_APERTURES, Array, Lattice
from nearfix.model.coordinates import COSINE, DELAY, INVERSE_RANGE, SPEED_OF_LIGHT, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.numerics.lanes import WIDTH
from nearfix.types import ComplexArray, FloatArray, IntArray

CELL_BEAMS = 0.45
"""The step between the directions of antennas anywhere."""
RING_BEAMS = 0.4
"""The step between rings. The phase of a wavefront's curve is far from uniform, hence so small a share."""
SECTOR_RADIANS = 1.3
"""The most that a wave squints within its sector, at the edges of the array and the band."""
MOST_ATOM_ENTRIES = 2**25


def build_general_codebook(radio: Radio, weights: FloatArray) -> GeneralCodebook:
    """`weights` are the antennas' amplitudes, with the combiner's gain taken out of them."""
    array, rings = radio.array, _rings(radio)
    centres = _sector_centres(radio)
    beams: PanelBeams | FreeBeams
    if array.lattice is not None:
        beams, directions, inside = _panel_grid(radio, array, rings, centres)
        drifts = _drifts(array, array.lattice, directions)
    else:
        beams, directions, inside = _free_grid(radio, rings, centres)
        drifts = np.zeros((*directions.shape[:2], 2))
    late = -centres @ array.elements.T / SPEED_OF_LIGHT * (len(centres) > 1)
    energies = len(radio.offsets) * _atom_energies(radio, weights, beams, late)
    scales = inside[:, None] / np.maximum(energies, 1e-3 * energies.max())
    padded = np.pad(late, [(0, 0), (0, -array.antennas % WIDTH)])
    # By Cauchy and Schwarz, as every atom of the search has unit entries and the profiles carry the weights.
    ceiling = float(array.antennas * scales.max())
    slots, size, delays, rows = _delay_grid(radio)
    grid = beams, rings, directions, drifts, scales.astype(np.float32)
    return GeneralCodebook(*grid, ceiling, padded, slots, size, delays, rows, twiddles(size))


def searched_delays(radio: Radio) -> float:
    """The span of delays that the search covers, in seconds: a period, or what the mean spacing allows."""
    if math.isfinite(period := radio.periods[DELAY]) or len(radio.offsets) == 1:
        return float(period)
    return (len(radio.offsets) - 1) / float(np.ptp(radio.offsets))


def _rings(radio: Radio) -> FloatArray:
    if radio.plane_wave:
        return np.zeros(1)
    nearest, step = 1 / (NEAREST_APERTURES * radio.array.aperture), RING_BEAMS * radio.resolution[INVERSE_RANGE]
    return np.asarray(np.arange(round(nearest / step) + 1) * min(step, nearest))


def _sector_centres(radio: Radio) -> FloatArray:
    """Vectors (S, 3) in the array's frame, such that every direction squints little against the nearest of them."""
    edge = radio.squint * np.abs(radio.offsets).max() * 2 * np.pi / SPEED_OF_LIGHT
    counts = np.maximum(np.ceil(edge * np.abs(radio.array.elements).max(axis=0) / SECTOR_RADIANS), 1)
    centres = np.array(list(itertools.product(*((2 * np.arange(count) + 1) / count - 1 for count in counts))))
    return np.asarray(centres[np.linalg.norm(np.maximum(np.abs(centres) - 1 / counts, 0), axis=1) < 1])


def _fft_size(count: int) -> int:
    return 1 if count == 1 else max(4, 1 << math.ceil(math.log2(1.6 * count)))


def _panel_grid(
    radio: Radio, array: Array, rings: FloatArray, centres: FloatArray
) -> tuple[PanelBeams, FloatArray, FloatArray]:
    """The beams, each sector's directions, and which of them lie inside it."""
    rows, columns = array.grid_shape
    height, width = _fft_size(rows), _fft_size(columns)
    chirps = np.exp(0.5j * array.wavenumber * np.outer(rings, np.sum(array.elements**2, axis=1)))
    beams = PanelBeams(rows, columns, height, width, chirps.astype(np.complex64), twiddles(max(height, width)))
    cosines, inside = [], np.ones((len(centres), height * width), bool)
    cycles = np.meshgrid(bit_reversal(width) / width, bit_reversal(height) / height)
    for coordinate, centre, cycle in zip((COSINE, UP_COSINE), centres.T[::2, :, None], cycles, strict=True):
        period = min(radio.periods[coordinate], 1e9)
        cosines.append((cycle.ravel() * period - centre + period / 2) % period - period / 2 + centre)
        inside &= np.abs(cosines[-1] - centre) <= 1 / len(np.unique(centre)) + 0.5 * radio.resolution[coordinate]
    u, v = cosines
    inside &= np.hypot(u, v) < 1 + 0.5 * radio.resolution[COSINE]
    # Seen from the side, each axis of the array is foreshortened, and its wavefront looks flatter than it is.
    along, up = array.elements[:, 0].var() ** 2, array.elements[:, 2].var() ** 2
    curving = (along + up) / np.maximum(along * (1 - u * u) + up * (1 - v * v), 1e-3 * along)
    return beams, np.stack([u, v, np.ones_like(u), curving], axis=-1), inside.astype(np.float64)


def _drifts(array: Array, lattice: Lattice, directions: FloatArray) -> FloatArray:
    """The least-squares slopes along x and z of a path's cubic term, (p·d)·(|p|² − (p·d)²) / 2r², times r².

    They are zero where grating lobes share a cell, since each lobe would have its own.
    """
    squares, cosines = array.elements[:, ::2] ** 2, directions[..., :2]
    second, fourth = squares.mean(axis=0), (squares**2).mean(axis=0)
    own, across = fourth / np.maximum(second, 1e-300) * (1 - cosines**2), second * (1 - 3 * cosines**2)
    widest = max(lattice.spacing, lattice.row_spacing)
    return np.ascontiguousarray(cosines * (own + across[..., ::-1]) / 2 * (widest < 0.6 * array.wavelength))


def _free_grid(radio: Radio, rings: FloatArray, centres: FloatArray) -> tuple[FreeBeams, FloatArray, FloatArray]:
    """As `_panel_grid`. An array with depth gets an even cover of the sphere, and others a grid of cosines."""
    array = radio.array
    steps = CELL_BEAMS * np.minimum(radio.resolution[[COSINE, UP_COSINE]], 1)
    halves = np.ceil(1 / steps).astype(int) * [1, array.dimensions > 1]
    count = int(4 * np.pi / steps.min() ** 2) if array.dimensions == 3 else int(np.prod(2 * halves + 1))
    if count * len(rings) * array.antennas > MOST_ATOM_ENTRIES:
        raise InputError(
            f"These {array.antennas} antennas span {array.aperture / array.wavelength:.0f} wavelengths, which is too "
            "wide to search for paths. Describe a regular array as a line or a panel. For distributed antennas, give "
            'the site an area, and the station measures = "places".'
        )
    if array.dimensions == 3:
        v, turn = (2 * np.arange(count) + 1) / count - 1, np.pi * (3 - math.sqrt(5)) * np.arange(count)
        u, ahead = np.sqrt(1 - v * v) * [np.cos(turn), np.sin(turn)]
    else:
        u, v = (grid.ravel() for grid in np.meshgrid(*(np.arange(-n, n + 1) / max(n, 1) for n in halves)))
        visible = np.hypot(u, v) < 1 + steps.min()
        u, v, ahead = u[visible], v[visible], np.zeros(visible.sum())
    spare = -len(u) % WIDTH
    vectors = np.pad(np.stack([u, ahead, v], axis=1), [(0, spare), (0, 0)], mode="edge")
    u, ahead, v = vectors.T
    atoms = np.empty((len(rings), len(u), array.antennas), np.complex64)
    for ring, q in enumerate(rings):
        atoms[ring] = np.exp(1j * array.wavenumber * array.excess(u, q, v, ahead < 0))
    nearest = np.linalg.norm(vectors - centres[:, None], axis=-1).argmin(axis=0)
    directions = np.stack([u, v, np.where(ahead < 0, -1.0, 1.0), np.ones_like(u)], axis=-1)
    inside = nearest == np.arange(len(centres))[:, None]
    return FreeBeams(atoms), np.tile(directions, (len(centres), 1, 1)), inside.astype(np.float64)


def _atom_energies(radio: Radio, weights: FloatArray, beams: PanelBeams | FreeBeams, late: FloatArray) -> FloatArray:
    """‖W·atom‖² at one subcarrier, on average over the band, shape (sectors, rings, cells) or one that broadcasts."""
    if radio.combiner is None:
        return np.full((1, 1, 1), np.sum(weights**2))
    offsets = np.quantile(radio.offsets, [0.1, 0.3, 0.5, 0.7, 0.9]) if len(late) > 1 else np.zeros(1)
    matched = (radio.combiner * weights).conj()
    return np.array(
        [np.mean([_powers(beams, matched * np.exp(2j * np.pi * f * own)) for f in offsets], axis=0) for own in late]
    )


def _powers(beams: PanelBeams | FreeBeams, vectors: ComplexArray) -> FloatArray:
    """Σ |atomᴴ·vector|² over the rows of `vectors`, shape (rings, cells): `kernels.beams` in NumPy."""
    if isinstance(beams, FreeBeams):
        return np.array([np.sum(np.abs(atoms @ vectors.T) ** 2, axis=1) for atoms in beams.atoms])
    order, powers = np.ix_(bit_reversal(beams.row_size), bit_reversal(beams.column_size)), []
    for chirp in beams.chirps:
        spectra = np.fft.fft2((vectors * chirp).reshape(-1, beams.rows, beams.columns), beams[2:4])
        powers.append(np.sum(np.abs(spectra) ** 2, axis=0)[order].ravel())
    return np.array(powers)


def _delay_grid(radio: Radio) -> tuple[IntArray, int, FloatArray, IntArray]:
    """Each subcarrier's slot, the FFT's size, and the delays with their rows.

    Subcarriers that lie on no grid are rounded to one that is eight times finer than their mean spacing.
    """
    if len(radio.offsets) == 1:
        return np.zeros(1, np.int64), 1, np.zeros(1), np.zeros(1, np.int64)
    span = searched_delays(radio)
    period = span if math.isfinite(radio.periods[DELAY]) else 8 * span
    slots = np.round((radio.offsets - radio.offsets.min()) * period).astype(np.int64)
    size = _fft_size(int(slots.max()) + 1)
    count = round(size * span / period)
    steps = np.arange(count) - count // 2
    return slots, size, steps * period / size, bit_reversal(size)[-steps % size]
