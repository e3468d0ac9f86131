"""Arithmetic on one station's snapshots, which have the shape (epochs, antennas, subcarriers or 1) once levelled."""

import numpy as np
from numpy.typing import NDArray

from nearfix.site.conventions import model_delays, model_gains, to_model
from nearfix.site.model import Station
from nearfix.types import ComplexArray, FloatArray

Mask = NDArray[np.bool_]

SCENES = 5
"""A number that is fitted, or a pattern over the antennas, suits any one scene. It must suit this many."""
_SAME_SCENE = 0.95  # the likeness of two snapshots of a user who stands still
_SAME_SCENE_IF_LARGE = 0.7  # beyond _LARGE_ARRAY antennas, two places are never as alike as this
_LARGE_ARRAY = 100
_POWER_ITERATIONS = 4
_TINY = 1e-150


def level(station: Station, recorded: ComplexArray) -> ComplexArray:
    """Recorded snapshots in the model's conventions and at unit power, without the calibration's phases and delays.

    Dead antennas and missing samples are zero. A combiner's outputs stay as they are.
    """
    radio = station.radio
    samples = to_model(station, recorded).reshape(len(recorded), radio.sample_shape[0], len(radio.offsets))
    samples = np.where(np.isfinite(samples), samples, 0)
    samples /= np.maximum(np.abs(samples).max(axis=(1, 2), keepdims=True), _TINY**2)  # or the squares may overflow
    if radio.combiner is None:
        samples *= phases(model_gains(station)).conj()[:, None]
        if (delays := model_delays(station)) is not None:
            samples *= np.exp(2j * np.pi * delays[:, None] * radio.offsets)
    return unit_power(flat(samples)).reshape(samples.shape)


def same_scene(levelled: ComplexArray) -> Mask:
    """Which snapshots are nearly alike over the antennas, shape (epochs, epochs)."""
    patterns = factors(levelled)[0]
    alike = _SAME_SCENE_IF_LARGE if patterns.shape[1] > _LARGE_ARRAY else _SAME_SCENE
    return np.asarray(np.abs(patterns @ patterns.conj().T) > alike * patterns.shape[1])


def scene_weights(levelled: ComplexArray) -> FloatArray:
    """1/n for each of n snapshots of one scene, and 0 for a missing one. Their sum counts the scenes."""
    repeats = same_scene(levelled).sum(axis=1)
    return np.asarray((repeats > 0) / np.maximum(repeats, 1))


def is_varied(weights: FloatArray) -> bool:
    """Whether the scenes with these weights are enough to test a fitted correction."""
    return round(float(weights.sum())) >= SCENES


def factors(blocks: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """The column and the row, each of unit power, whose outer product is nearest to each of (n, rows, columns)."""
    column = blocks[np.arange(len(blocks)), :, energy(blocks.mT).argmax(axis=1)]
    for _ in range(_POWER_ITERATIONS):
        row = unit_power((column.conj()[:, None] @ blocks)[:, 0])
        column = unit_power((blocks @ row.conj()[..., None])[..., 0])
    return column, row


def inverted(blocks: ComplexArray) -> Mask:
    """Which samples of wavefronts, shape (epochs, rows, columns), have the opposite sign. The result is flat.

    A wavefront's phase steps by nearly the same amount from each sample to the next, but by π more where the sign
    changes. The steps' principal component over the epochs shows those changes, of which the fewer are taken as real.
    """

    def signs(steps: ComplexArray) -> FloatArray:
        if not steps.size:
            return np.ones((*steps.shape[1:-1], 1))
        common = factors(flat(steps)[None])[1].reshape(steps.shape[1:])
        is_change = (common * np.exp(-0.5j * np.angle(np.sum(common**2)))).real < 0
        is_change = is_change != (is_change[common != 0].mean() > 0.5)
        return np.cumprod(np.insert(1.0 - 2 * (is_change & (common != 0)), 0, 1, axis=-1), axis=-1)

    along = signs(blocks[..., 1:] * blocks[..., :-1].conj())
    rows = blocks * along
    return np.asarray(along * signs(np.sum(rows[:, 1:] * rows[:, :-1].conj(), axis=2))[:, None] < 0).ravel()


def toggled(present: tuple[int, ...], numbers: np.ndarray, chosen: Mask) -> tuple[int, ...]:
    """A list of inverted samples after the `chosen` of these `numbers` have changed sign. The shorter list is given."""
    after = np.isin(numbers, present) != chosen
    is_longer = 2 * after.sum() + after[numbers.argmin()] > len(after)
    return tuple(sorted(numbers[after != is_longer].tolist()))


def likeness(first: ComplexArray, second: ComplexArray) -> FloatArray:
    """The share of one vector's power that a multiple of the other explains, along the last axis."""
    overlap = np.abs(np.sum(first * second.conj(), axis=-1)) ** 2
    return np.asarray(overlap / np.maximum(energy(first) * energy(second), _TINY))


def phases(values: ComplexArray) -> ComplexArray:
    """The values at unit magnitude; zeros stay."""
    return np.asarray(values / np.maximum(np.abs(values), _TINY))


def unit_power(vectors: ComplexArray) -> ComplexArray:
    return np.asarray(vectors / np.maximum(np.sqrt(energy(vectors) / vectors.shape[-1]), _TINY)[..., None])


def energy(vectors: ComplexArray) -> FloatArray:
    return np.asarray(np.sum(vectors.real**2 + vectors.imag**2, axis=-1))


def flat(samples: ComplexArray) -> ComplexArray:
    """One row for each epoch."""
    return samples.reshape(len(samples), np.prod(samples.shape[1:], dtype=int))
