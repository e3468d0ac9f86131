"""Mistakes about one station's antennas that break up its wavefronts: their order, signs and health."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from nearfix.diagnosis.evidence import SCENES, Mistake, scenes
from nearfix.diagnosis.numbering import renumbered, shuffles
from nearfix.diagnosis.screening import inverted, toggled
from nearfix.diagnosis.wavefronts import Grid, factors, likeness, phases
from nearfix.model.arrays import LinearArray, PlanarArray
from nearfix.site.conventions import model_gains
from nearfix.site.model import Station
from nearfix.support.text import counted
from nearfix.types import ComplexArray, FloatArray, IntArray

_CLEAN = 0.93
"""A wavefront with this share of the power leaves nothing to explain."""
_ANCHORED_UP_TO = 256
"""Antennas. The search for any order by the truth grows with their cube."""


def antenna_mistakes(station: Station, levelled: ComplexArray, truth: FloatArray | None) -> Iterator[Mistake]:
    """Those worth a closer look. `truth` is the user's (x, y, z) at each epoch, if all are known."""
    grid, vectors = Grid.of_array(station.array), factors(levelled)[0]
    if station.combiner is not None:
        yield from _combiner_mistakes(station.combiner)
        return

    if grid is None or np.median(shares := grid.fit(vectors).share) > _CLEAN:
        return
    yield from _usual_orders(grid, vectors, shares)
    yield from _polarizations(station, grid, vectors, float(shares.mean()))
    if (turned := inverted(grid, vectors)).any():
        numbers = station.recorded_antennas[turned]
        yield Mistake(
            "inverted_antennas",
            f"{counted(len(numbers), 'antenna')} seem{'s' * (len(numbers) == 1)} to be inverted (180 degrees off)",
            lambda s: replace(s, inverted_antennas=toggled(s.inverted_antennas, numbers)),
            habit=False,
        )
    if len(vectors) >= 8 and len(scenes(levelled)) > SCENES:
        yield from _any_order(station, grid, vectors, shares, truth)


def _usual_orders(grid: Grid, vectors: ComplexArray, shares: FloatArray) -> Iterator[Mistake]:
    """The best few of the usual orders, by one snapshot and then by a few more."""

    def gains(options: list[tuple[str, IntArray]], probes: IntArray) -> FloatArray:
        found = np.zeros(len(options))
        for shape in {take.shape for _, take in options}:
            some = [k for k, (_, take) in enumerate(options) if take.shape == shape]
            versions = np.concatenate([vectors[probes][:, options[k][1].ravel()] for k in some])
            found[some] = Grid.of_shape(*shape).fit(versions).share.reshape(len(some), -1).mean(axis=1)
        return np.asarray(found - shares[probes].mean())

    options, ranked = list(shuffles(*grid.shape)), np.argsort(shares)
    if vectors.shape[1] > 100:
        flattest = np.argmin(np.std(np.abs(vectors), axis=1))  # one path outweighs the echoes there, in any order
        first = gains(options, np.array([flattest]))
        options = [options[k] for k in np.sort(np.argsort(-first)[:5]) if first[k] > -0.1 * shares[flattest]]
    found = gains(options, np.unique(ranked[(np.array([0.2, 0.5, 0.9]) * len(ranked)).astype(int)]))
    for k in np.argsort(-found.round(3), kind="stable")[:3]:
        if found[k] > 0.02:
            yield Mistake("antenna_order", options[k][0], partial(renumbered, take=options[k][1]))


def dead_antennas(station: Station, levelled: ComplexArray) -> Iterator[Mistake]:
    """Antennas that give only noise, though the site takes them to be alive."""
    if station.combiner is not None:
        return
    strength, regular = np.abs(model_gains(station)) ** 2, Grid.of_array(station.array) is not None
    power = np.mean(np.abs(levelled) ** 2, axis=(0, 2))
    faint = (power < (0.1 if regular else 0.01) * np.quantile(power, 0.75)) & (strength > 0.3 * np.median(strength))
    if (
        faint.any() and len(scenes(levelled)) <= SCENES
    ):  # a fade or a shadow in one scene is gradual, and a dead antenna stands between live ones
        padded = np.pad(power, 1, mode="reflect")
        faint &= (power == 0) | ((power < 0.02 * np.minimum(padded[:-2], padded[2:])) & regular)
    if faint.any():
        numbers = station.recorded_antennas[faint]
        words = f"{counted(len(numbers), 'antenna')} seem{'s' * (len(numbers) == 1)} dead"
        yield Mistake(
            "dead_antennas", words, lambda s: replace(s, dead_antennas=toggled(s.dead_antennas, numbers)), False
        )


def _combiner_mistakes(combiner: ComplexArray) -> Iterator[Mistake]:
    words = "the combiner seems to be the conjugate of the one that the radio applies"
    yield Mistake("combiner", words, partial(replace, combiner=combiner.conj()))
    words = "the combiner's outputs seem to be in reversed order"
    yield Mistake("combiner", words, partial(replace, combiner=combiner[::-1].copy()))


def _polarizations(station: Station, grid: Grid, vectors: ComplexArray, share: float) -> Iterator[Mistake]:
    """Channels that are two polarizations of half as many antennas: both then hold the same wavefront."""
    count, array = vectors.shape[1], station.array
    if count % 2 or count < 8 or station.polarizations == 2 or not isinstance(array, LinearArray | PlanarArray):
        return
    recorded = vectors[:, np.argsort(station.recorded_antennas)]
    pairs = {"blocks": recorded.reshape(-1, 2, count // 2), "interleaved": recorded.reshape(-1, count // 2, 2).mT}
    rows, columns = grid.shape
    for order, pair in pairs.items():
        if np.median(likeness(pair[:, 0], pair[:, 1])) < 0.5:
            continue
        for high, wide in sorted({(rows, columns / 2), (rows / 2, columns)}, key=lambda shape: max(shape)):
            if high % 1 or wide % 1 or wide < 2 or (rows > 1 and high < 2):
                continue
            half = (
                PlanarArray(int(high), int(wide), array.wavelength, array.spacing, array.row_spacing)
                if isinstance(array, PlanarArray)
                else LinearArray(int(wide), array.wavelength, array.spacing)
            )
            # Any half of a true array holds a wavefront too, and so does the whole.
            if Grid.of_shape(int(high), int(wide)).fit(pair[:, 0]).share.mean() > max(1.3 * share, share + 0.2):
                words = "the channels seem to be two polarizations of half as many antennas"
                yield Mistake(
                    "polarizations", words, partial(replace, array=half, polarizations=2, polarization_order=order)
                )


def _any_order(
    station: Station, grid: Grid, vectors: ComplexArray, shares: FloatArray, truth: FloatArray | None
) -> Iterator[Mistake]:
    """Give each place the channel that suits it. With so much freedom, the gain must show in epochs left out."""
    learnt, left_out = slice(0, None, 2), slice(1, None, 2)
    take = _assignment(vectors[learnt], grid.closest(vectors[learnt]))
    if truth is not None and np.median(shares) < 0.4 and vectors.shape[1] <= _ANCHORED_UP_TO:
        coordinates = station.pose.direct_path(truth[learnt])
        differences = station.array.path_differences(*coordinates[:, :3].T)[0]
        take = anchored(vectors[learnt], np.exp(-1j * station.array.wavenumber * differences))
    if np.mean(grid.fit(vectors[left_out][:, take]).share - shares[left_out]) < 0.04:
        return
    for _ in range(3):
        take = _assignment(vectors, grid.closest(vectors[:, take]), take)
    words = f"{counted(int(np.sum(take != np.arange(len(take)))), 'antenna')} seem to be out of order"
    yield Mistake("antenna_order", words, partial(renumbered, take=take.reshape(grid.shape)), habit=False)


def _assignment(vectors: ComplexArray, waves: ComplexArray, start: IntArray | None = None) -> IntArray:
    """For each place, the channel that follows the waves best there, once `start` has set each epoch's phase."""
    gains = np.sum((vectors if start is None else vectors[:, start]) * waves.conj(), axis=1, keepdims=True)
    return _matched(((waves * gains).conj().T @ vectors).real)


def anchored(vectors: ComplexArray, waves: ComplexArray) -> IntArray:
    """The same with no order to start from: try one channel at every place, to set each epoch's phase."""
    anchor = np.abs(vectors).min(axis=0).argmax()
    relative, model = (vectors * phases(vectors[:, [anchor]]).conj()).astype(np.complex64), waves.astype(np.complex64)

    def table(place: int) -> FloatArray:
        return np.asarray(((model * model[:, [place]].conj()).conj().T @ relative).real)

    return _matched(table(max(range(waves.shape[1]), key=lambda place: table(place).max(axis=0).sum())))


def _matched(table: FloatArray) -> IntArray:
    """A different column for each row, with the highest sum."""
    best = table.argmax(axis=1)
    if len(set(best.tolist())) == len(best):
        return np.asarray(best)
    from scipy.optimize import linear_sum_assignment  # slow to import

    return np.asarray(linear_sum_assignment(-table)[1])
