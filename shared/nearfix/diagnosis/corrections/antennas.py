"""Mistakes about a station's antennas that break up its wavefronts: their order, signs and health."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from nearfix.diagnosis.corrections.numbering import renumbered, reshaped, shuffles
from nearfix.diagnosis.evidence import Correction, of_stations
from nearfix.diagnosis.reading import Reading, responses
from nearfix.diagnosis.samples import (
    energy,
    factors,
    flat,
    inverted,
    is_varied,
    likeness,
    phases,
    scene_weights,
    toggled,
)
from nearfix.diagnosis.trial import Capture
from nearfix.estimation.places.area import measures_position
from nearfix.site.conventions import model_gains
from nearfix.types import ComplexArray, FloatArray, IntArray

_DEAD_POWER = 0.1  # of the antennas' upper quartile
_DEAD_POWER_IF_SPREAD = 0.01  # antennas around a room differ far more
_DEAD_BESIDE_LIVE = 0.02  # of its neighbours' power. A fade or a shadow in one scene is gradual.
_LOW_GAIN = 0.3  # of the median power: an antenna that the calibration already takes to be weak
_BEST_ORDERS = 4
_NEARLY_AS_EVEN = 0.99
_RESHAPING_GAIN = 0.1  # of the power. A panel has one more angle than a line, which can fit an echo.
_HALVING_GAIN = 0.1  # of the power. Half an array resolves fewer echoes.
_UNEQUAL_POWERS = 0.3  # nats, or 1.3 dB. Two polarizations usually differ by more, and an array's halves by less.
_PATH_UNKNOWNS = 2  # more of the channels are fitted whatever they hold, in effect, once half are left out
_SAME_WAVEFRONT = 0.5  # the likeness of two polarizations
_FEWEST_POLARIZED = 8  # channels
_MOST_ASSIGNED = 256  # antennas. The search for any order by the truth grows with their cube.
_IN_ORDER = 0.9  # the focus above which too few antennas are out of place to matter
_SCATTERED = 0.5  # the focus below which the strongest path may be no guide to the order
_ASSIGNMENTS = 3
_HELD_OUT_GAIN = 0.04  # of the power


def dead(capture: Capture) -> Iterator[Correction]:
    """Antennas that give only noise, though the site takes them to work. A calibration finds these by itself."""
    station, levelled = capture.station, capture.levelled
    if station.combiner is not None or capture.evidence.unknown_gains:
        return
    expected, power = np.abs(model_gains(station)) ** 2, np.mean(np.abs(levelled) ** 2, axis=(0, 2))
    limit = _DEAD_POWER if station.array.lattice else _DEAD_POWER_IF_SPREAD
    is_dead = (power < limit * np.quantile(power, 0.75)) & (expected > _LOW_GAIN * np.median(expected))
    if not is_varied(scene_weights(levelled)):
        beside = np.pad(power, 1, mode="reflect")
        is_dead &= power <= _DEAD_BESIDE_LIVE * np.minimum(beside[:-2], beside[2:]) * bool(station.array.lattice)
    if is_dead.any():
        numbers = tuple(sorted({*station.dead_antennas, *station.recorded_antennas[is_dead].tolist()}))
        change = partial(replace, dead_antennas=numbers)
        yield of_stations("dead_antennas", "some antennas seem dead", change, numbers=1, is_evident=True)


def usual_orders(capture: Capture) -> Iterator[Correction]:
    """Those few under which the phase steps most evenly from each antenna to the next, as a wavefront's does."""
    station, patterns = capture.station, phases(capture.patterns)
    if station.array.lattice is None or station.combiner is not None:
        return
    if capture.evidence.unknown_gains:  # they cancel in the ratio of two snapshots
        patterns = patterns * np.roll(patterns, 1, axis=0).conj()

    def evenness(take: IntArray) -> float:
        grid = patterns[:, take]
        steps = flat(grid[:, 1:] * grid[:, :-1].conj()), flat(grid[..., 1:] * grid[..., :-1].conj())
        return float(sum(np.abs(own.sum(axis=1)).mean() for own in steps) / sum(own.shape[1] for own in steps))

    shape = station.array.grid_shape
    may_reshape = (
        capture.evidence.suspicious or capture.evidence.unknown_gains
    )  # a good run confirms the declared shape
    least = _NEARLY_AS_EVEN * evenness(np.arange(station.array.antennas).reshape(shape))
    for words, take in sorted(shuffles(*shape), key=lambda option: -evenness(option[1]))[:_BEST_ORDERS]:
        if evenness(take) > least and (may_reshape or take.shape == shape):
            least_gain = 0.0 if take.shape == shape else _RESHAPING_GAIN
            yield of_stations("antenna_order", words, partial(renumbered, take=take), least_gain=least_gain)


def any_order(capture: Capture) -> Iterator[Correction]:
    """Give each place the channel that suits it. With so much freedom, the gain must show in epochs left out."""
    evidence, station, patterns = capture.evidence, capture.station, capture.patterns
    if (
        station.combiner is not None
        or evidence.unknown_gains
        or not is_varied(scene_weights(capture.levelled[::2]) * 2)
    ):
        return
    focus, users = capture.trial.focus[:, capture.column], evidence.true_users
    if np.median(focus) > _IN_ORDER or (users is None and measures_position(evidence.site, station)):
        return

    def correction(take: IntArray) -> Correction:
        change = partial(renumbered, take=take.reshape(station.array.grid_shape))
        return of_stations("antenna_order", "some antennas seem to be out of order", change, numbers=len(take))

    def read(take: IntArray) -> Reading:
        return capture.trial.scorer.read(correction(take).change(evidence, [station.id]), capture.column)

    def improved(take: IntArray, epochs: slice) -> IntArray:
        waves = factors(responses(station, read(take).paths[epochs, 0]))[0]
        return take[_from_given_order(patterns[epochs][:, take], waves)]

    learnt, left_out = slice(0, None, 2), slice(1, None, 2)
    if users is not None and station.array.antennas <= _MOST_ASSIGNED and np.median(focus) < _SCATTERED:
        ranges = np.linalg.norm(users[:, None] - station.antenna_positions, axis=-1)
        waves = np.nan_to_num(np.exp(-1j * station.array.wavenumber * ranges))
        take = _from_no_order(patterns[learnt], waves[learnt])
        if np.mean((read(take).focus - focus)[left_out]) > _HELD_OUT_GAIN:
            yield correction(_from_no_order(patterns, waves))
    take = improved(np.arange(station.array.antennas), learnt)
    if np.mean((read(take).focus - focus)[left_out]) > _HELD_OUT_GAIN:
        for _ in range(_ASSIGNMENTS):
            take = improved(take, slice(None))
        yield correction(take)


def _from_given_order(patterns: ComplexArray, waves: ComplexArray) -> IntArray:
    """For each place, the channel that follows the waves best there. Most channels must be in place already."""
    gains = np.sum(patterns * waves.conj(), axis=1, keepdims=True)
    return assignment(((waves * gains).conj().T @ patterns).real)


def _from_no_order(patterns: ComplexArray, waves: ComplexArray) -> IntArray:
    """The same with no order to start from: one channel is tried at every place, to set each epoch's phase."""
    steadiest = np.abs(patterns[patterns.any(axis=1)]).min(axis=0).argmax()
    relative = phases(patterns * patterns[:, [steadiest]].conj()).astype(np.complex64)
    model = waves.astype(np.complex64)
    tables = (((model * model[:, [place]].conj()).conj().T @ relative).real for place in range(waves.shape[1]))
    return assignment(max(tables, key=lambda table: table.max(axis=0).sum()))


def assignment(table: FloatArray) -> IntArray:
    """A different column for each row, with the highest sum."""
    best = table.argmax(axis=1)
    if len(set(best.tolist())) == len(best):
        return np.asarray(best)
    from scipy.optimize import linear_sum_assignment  # slow to import

    return np.asarray(linear_sum_assignment(-table)[1])


def signs(capture: Capture) -> Iterator[Correction]:
    station = capture.station
    if station.array.lattice and station.combiner is None and not capture.evidence.unknown_gains:
        turned = inverted(capture.patterns.reshape(-1, *station.array.grid_shape))
        numbers = toggled(station.inverted_antennas, station.recorded_antennas, turned)
        if numbers != station.inverted_antennas:
            words = "some antennas seem to be inverted (180 degrees off)"
            yield of_stations("inverted_antennas", words, partial(replace, inverted_antennas=numbers), numbers=1)


def polarizations(capture: Capture) -> Iterator[Correction]:
    """Channels that are two polarizations of half as many antennas. Both then hold the same wavefront."""
    station = capture.station
    count, (rows, columns) = station.array.antennas, station.array.grid_shape
    if count % 2 or count < _FEWEST_POLARIZED or station.polarizations == 2 or station.combiner is not None:
        return
    recorded = capture.patterns[:, np.argsort(station.recorded_antennas)]
    pairs = {"blocks": recorded.reshape(-1, 2, count // 2), "interleaved": recorded.reshape(-1, count // 2, 2).mT}
    halves = [(rows // 2, columns), (rows, columns // 2)]
    for order, pair in pairs.items():
        if station.array.lattice and np.median(likeness(pair[:, 0], pair[:, 1])) > _SAME_WAVEFRONT:
            imbalance = np.median(np.abs(np.nan_to_num(np.log(energy(pair[:, 0]) / energy(pair[:, 1])))))
            least_gain = _HALVING_GAIN if imbalance > _UNEQUAL_POWERS else 2 * _HALVING_GAIN
            least_gain = max(least_gain, _PATH_UNKNOWNS / count)
            for shape in sorted((half for half in halves if 2 * np.prod(half) == count and half[1] > 1), key=max):
                array = reshaped(station.array, *shape)
                change = partial(replace, array=array, polarizations=2, polarization_order=order)
                words = "the channels seem to be two polarizations of half as many antennas"
                yield of_stations("polarizations", words, change, least_gain=least_gain)


def combiners(capture: Capture) -> Iterator[Correction]:
    if (combiner := capture.station.combiner) is not None:
        words = "the combiner seems to be the conjugate of the one that the radio applies"
        yield of_stations("combiner", words, partial(replace, combiner=combiner.conj()), numbers=1)
        words = "the combiner's outputs seem to be in reversed order"
        yield of_stations("combiner", words, partial(replace, combiner=combiner[::-1].copy()), numbers=1)
