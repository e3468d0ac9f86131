"""A radio as the kernels take it: its response, its codebook, and the space that its paths move in."""

import math
from typing import NamedTuple

import numpy as np

from nearfix.estimation.paths.general_codebook import build_general_codebook, searched_delays
from nearfix.estimation.paths.kernels.chirps import RINGS, LineCodebook
from nearfix.estimation.paths.kernels.fit import Space
from nearfix.estimation.paths.kernels.general import GeneralRadio
from nearfix.estimation.paths.kernels.line import LineRadio
from nearfix.estimation.paths.kernels.pursuit import Codebook
from nearfix.estimation.paths.kernels.signals import KernelRadio
from nearfix.estimation.paths.line_codebook import CLOSE_APERTURES, build_line_codebook
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.numerics.lanes import WIDTH
from nearfix.types import ComplexArray, FloatArray, IntArray, SingleArray

FALSE_ALARMS = 0.006
"""The share of noise-only snapshots in which a path is found."""
LONGEST_RUN = 128
"""Subcarriers in one geometric series. Its rounding errors add up, to about 1e-5 of the path."""
GROUP_RADIANS = 0.35
"""The most that a path squints within a group of subcarriers, at the edge of the array."""


class Prepared(NamedTuple):
    radio: KernelRadio
    book: Codebook
    space: Space


def prepare(radio: Radio, weights: FloatArray, *, general: bool = False) -> Prepared:
    """`weights`, shape (antennas,), are the antennas' amplitudes. `general` forgoes the special case of a line."""
    special = radio.subcarriers is None and radio.combiner is None and not radio.plane_wave and not general
    if special and (line := radio.array.as_uniform_line()):
        book = build_line_codebook(line, weights)
        space = _space(radio, book, (RINGS - 1) * book.levels["ring_step"][0], 1e-13)
        return Prepared(LineRadio(line.offsets, weights, line.wavenumber), book, space)
    grid = build_general_codebook(radio, weights)
    return Prepared(_general_radio(radio, weights), grid, _space(radio, grid, grid.rings[-1], 1e-9))


def _space(radio: Radio, book: Codebook, rings_reach: float, precision: float) -> Space:
    array, spans, phases = radio.array, np.ones(COORDINATES), np.zeros(COORDINATES)
    spans[INVERSE_RANGE], spans[DELAY] = 1 / (0.8 * array.aperture), min(searched_delays(radio), 1.0)
    close = isinstance(book, LineCodebook) and book.usual < len(book.levels)
    phases[[COSINE, UP_COSINE]], phases[DELAY] = array.elements[0, ::2] / array.wavelength, -radio.offsets[0]
    searched = np.minimum([2, rings_reach, 2, spans[DELAY]], radio.periods) / radio.resolution
    free = [c for c in radio.observes if c != INVERSE_RANGE or not radio.plane_wave]
    return Space(
        free=np.array(free),
        beams=radio.resolution,
        spans=spans,
        periods=radio.periods,
        alias_gains=np.exp(2j * np.pi * phases * np.nan_to_num(radio.periods, posinf=0.0)),
        nearest=1 / (0.75 * CLOSE_APERTURES * array.aperture) if close else float(spans[INVERSE_RANGE]),
        solid=array.dimensions == 3,
        pairs=free == [COSINE, INVERSE_RANGE],
        samples=math.prod(radio.sample_shape),
        precision=precision,
        threshold=_threshold(searched, (1, math.pi / 4, math.pi)[array.dimensions - 1]),
        prior=np.empty((0, 1)),
    )


def _threshold(beams: FloatArray, filled: float) -> float:
    """The energy, in noise variances, that the best path fitted to pure noise passes with chance FALSE_ALARMS.

    That chance is the expected Euler characteristic of the correlation's excursion set over the searched region, which
    is `beams` wide in each coordinate. Real directions fill the share `filled` of it.
    """
    threshold = 10.0
    for _ in range(8):
        peaks = filled * np.prod(1 + beams * math.sqrt(math.pi * threshold / 3))
        threshold = math.log(peaks / FALSE_ALARMS)
    return threshold


def _general_radio(radio: Radio, weights: FloatArray) -> GeneralRadio:
    array, spare = radio.array, -radio.array.antennas % WIDTH
    elements = np.pad(array.elements.T / array.wavelength, [(0, 0), (0, spare)])
    squint = radio.squint / radio.frequency
    matrix = np.zeros((0, array.antennas), np.complex128) if radio.combiner is None else radio.combiner
    matrix = np.pad(matrix, [(0, 0), (0, spare)])
    band = GROUP_RADIANS / (np.pi * squint * np.linalg.norm(elements, axis=0).max()) if squint else math.inf
    return GeneralRadio(
        elements=np.ascontiguousarray(elements),
        weights=np.pad(weights, (0, spare)),
        wavelength=array.wavelength,
        squint=float(squint),
        offsets=radio.offsets,
        runs=_runs(radio.offsets),
        groups=_groups(radio.offsets, band),
        combiner=np.ascontiguousarray(np.stack([matrix.real, matrix.imag], axis=1)),
        forward=_lanes(matrix),
        backward=_lanes(matrix.conj().T),
    )


def _lanes(matrix: ComplexArray) -> SingleArray:
    """For each block of sixteen rows, a row of lanes for each column."""
    padded = np.pad(matrix, [(0, -len(matrix) % WIDTH), (0, 0)])
    blocks = padded.reshape(len(padded) // WIDTH, WIDTH, matrix.shape[1]).transpose(0, 2, 1)
    return np.concatenate([blocks.real, blocks.imag], axis=-1).astype(np.float32).ravel()


def _runs(offsets: FloatArray) -> IntArray:
    starts, gaps = [0], np.diff(offsets).tolist()
    for k in range(1, len(offsets)):
        if k - starts[-1] == LONGEST_RUN or not math.isclose(gaps[k - 1], gaps[starts[-1]], rel_tol=1e-9):
            starts.append(k)
    return np.array([*starts, len(offsets)])


def _groups(offsets: FloatArray, band: float) -> IntArray:
    starts, values = [0], offsets.tolist()
    for k, offset in enumerate(values):
        if abs(offset - values[starts[-1]]) > band:
            starts.append(k)
    return np.array([*starts, len(offsets)])
