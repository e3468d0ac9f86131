"""A radio as the kernels take it: its response, its codebook, and the space that its paths move in."""

import math
from typing import NamedTuple

import numpy as np

from nearfix.estimation.paths.general_codebook import build_general_codebook, searched_delays
from nearfix.estimation.paths.kernels.chirps import RINGS
from nearfix.estimation.paths.kernels.fit import PARAMETER_SPACE, ParameterSpace
from nearfix.estimation.paths.kernels.general import GeneralRadio
from nearfix.estimation.paths.kernels.line import LineRadio
from nearfix.estimation.paths.kernels.pursuit import KernelCodebook
from nearfix.estimation.paths.kernels.signals import KernelRadio
from nearfix.estimation.paths.line_codebook import CLOSE_APERTURES, build_line_codebook
from nearfix.model.coordinates import COORDINATES, COSINE, DELAY, INVERSE_RANGE, UP_COSINE
from nearfix.model.radio import Radio
from nearfix.numerics.lanes import WIDTH
from nearfix.numerics.layout import RecordArray
from nearfix.types import ComplexArray, FloatArray, IntArray, SingleArray

FALSE_ALARM_RATE = 0.006
"""The share of noise-only snapshots in which a path is found."""
LONGEST_RUN = 128
"""Subcarriers in one geometric series. Its rounding errors add up, to about 1e-5 of the path."""
GROUP_RADIANS = 0.35
"""The most that a path squints within a group of subcarriers, at the edge of the array."""
DOUBLE_ROUNDING_FLOOR = 1e-13
"""`ParameterSpace.rounding_floor` of a line on one subcarrier, which runs in double precision."""
SINGLE_ROUNDING_FLOOR = 1e-9
"""That of the other radios, which run in single precision: ten times the square of a series' error."""
SPAN_APERTURES = 0.8
"""The least range that a fit may reach. It lies inside the search's 1.2 apertures, so that the limit biases no path."""
CLOSE_LIMIT_APERTURES = 0.75 * CLOSE_APERTURES
"""The same for a path that a line's close levels found."""
VISIBLE_SHARES = {1: 1.0, 2: math.pi / 4, 3: math.pi}
"""By the array's dimensions, the real directions as a share of the square of cosines: a line, a disc, a sphere."""


class PreparedRadio(NamedTuple):
    radio: KernelRadio
    codebook: KernelCodebook
    spaces: RecordArray[ParameterSpace]
    """A vector of one, which is how a record is passed to a kernel."""


def prepare(radio: Radio, weights: FloatArray, *, general: bool = False) -> PreparedRadio:
    """`weights`, shape (antennas,), are the antennas' amplitudes. `general` forgoes the special case of a line."""
    is_plain = radio.subcarriers is None and radio.combiner is None and not radio.plane_wave
    if is_plain and not general and not radio.is_small and (line := radio.array.as_uniform_line()):
        chirps = build_line_codebook(line, weights)
        spaces = _parameter_space(radio, (RINGS - 1) * chirps.levels["ring_step"][0], DOUBLE_ROUNDING_FLOOR)
        if chirps.regular_levels < len(chirps.levels):
            spaces[0].max_inverse_range = 1 / (CLOSE_LIMIT_APERTURES * line.aperture)
        return PreparedRadio(LineRadio(line.offsets, weights, line.wavenumber), chirps, spaces)
    codebook = build_general_codebook(radio, weights)
    spaces = _parameter_space(radio, codebook.rings[-1], SINGLE_ROUNDING_FLOOR)
    return PreparedRadio(_general_radio(radio, weights), codebook, spaces)


def _parameter_space(radio: Radio, last_ring: float, rounding_floor: float) -> RecordArray[ParameterSpace]:
    """`last_ring` is the largest 1/r that is searched with the whole array."""
    array = radio.array
    spans = np.ones(COORDINATES)
    spans[INVERSE_RANGE] = 1 / (SPAN_APERTURES * array.aperture)
    spans[DELAY] = min(searched_delays(radio), 1.0)
    # A step of one period turns every sample by the same phase as the first, whose slope is this, in turns.
    first_slopes = np.zeros(COORDINATES)
    first_slopes[[COSINE, UP_COSINE]] = array.elements[0, ::2] / array.wavelength
    first_slopes[DELAY] = -radio.offsets[0]
    searched_beams = np.minimum([2, last_ring, 2, spans[DELAY]], radio.periods) / radio.resolution
    free = list(radio.measures)
    spaces: RecordArray[ParameterSpace] = np.zeros(1, PARAMETER_SPACE)
    space = spaces[0]
    space.free_count = len(free)
    space.free[: len(free)] = free
    space.resolution = radio.resolution
    space.spans = spans
    space.periods = radio.periods
    space.alias_gains = np.exp(2j * np.pi * first_slopes * np.nan_to_num(radio.periods, posinf=0.0))
    space.max_inverse_range = spans[INVERSE_RANGE]
    space.has_depth = array.dimensions == 3
    space.has_close_pairs = free == [COSINE, INVERSE_RANGE]
    space.sample_count = math.prod(radio.sample_shape)
    space.rounding_floor = rounding_floor
    space.detection_threshold = _detection_threshold(searched_beams, VISIBLE_SHARES[array.dimensions])
    return spaces


def _detection_threshold(searched_beams: FloatArray, visible_share: float) -> float:
    """The energy T, in noise variances, that the best path fitted to pure noise exceeds at the FALSE_ALARM_RATE.

    That chance is about the expected Euler characteristic of the set where the correlation exceeds T,

        exp(−T) · visible_share · Π (1 + b·√(π·T/3)),

    for a search that is b beams wide in each coordinate. It is solved for T by fixed-point iteration.
    """
    threshold = 10.0
    for _ in range(8):
        peaks = visible_share * np.prod(1 + searched_beams * math.sqrt(math.pi * threshold / 3))
        threshold = math.log(peaks / FALSE_ALARM_RATE)
    return threshold


def _general_radio(radio: Radio, weights: FloatArray) -> GeneralRadio:
    array = radio.array
    padding = -array.antennas % WIDTH
    elements = np.pad(array.elements.T / array.wavelength, [(0, 0), (0, padding)])
    squint = 1 / radio.frequency if radio.squint else 0.0
    matrix = np.zeros((0, array.antennas), np.complex128) if radio.combiner is None else radio.combiner
    matrix = np.pad(matrix, [(0, 0), (0, padding)])
    radians_per_hertz = np.pi * squint * np.linalg.norm(elements, axis=0).max()
    group_width = GROUP_RADIANS / radians_per_hertz if radians_per_hertz else math.inf
    return GeneralRadio(
        elements=np.ascontiguousarray(elements),
        weights=np.pad(weights, (0, padding)),
        wavelength=array.wavelength,
        squint=float(squint),
        offsets=radio.offsets,
        runs=_runs(radio.offsets),
        groups=_groups(radio.offsets, group_width),
        combiner=np.ascontiguousarray(np.stack([matrix.real, matrix.imag], axis=1)),
        combiner_lanes=_lanes(matrix),
        adjoint_lanes=_lanes(matrix.conj().T),
    )


def _lanes(matrix: ComplexArray) -> SingleArray:
    """For each block of sixteen rows, a row of lanes for each column."""
    padded = np.pad(matrix, [(0, -len(matrix) % WIDTH), (0, 0)])
    blocks = padded.reshape(len(padded) // WIDTH, WIDTH, matrix.shape[1]).transpose(0, 2, 1)
    return np.concatenate([blocks.real, blocks.imag], axis=-1).astype(np.float32).ravel()


def _runs(offsets: FloatArray) -> IntArray:
    """`GeneralRadio.runs`: a new run starts where the spacing changes, or after LONGEST_RUN subcarriers."""
    starts = [0]
    gaps = np.diff(offsets).tolist()
    for k in range(1, len(offsets)):
        if k - starts[-1] == LONGEST_RUN or not math.isclose(gaps[k - 1], gaps[starts[-1]], rel_tol=1e-9):
            starts.append(k)
    return np.array([*starts, len(offsets)])


def _groups(offsets: FloatArray, group_width: float) -> IntArray:
    """`GeneralRadio.groups`, each at most `group_width` hertz wide."""
    starts = [0]
    values = offsets.tolist()
    for k, offset in enumerate(values):
        if abs(offset - values[starts[-1]]) > group_width:
            starts.append(k)
    return np.array([*starts, len(offsets)])
