"""The search, station by station, for the settings under which its snapshots are wavefronts again."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from nearfix.diagnosis.antennas import antenna_mistakes, dead_antennas
from nearfix.diagnosis.band import band_mistakes, junk_subcarriers
from nearfix.diagnosis.evidence import SCENES, Evidence, Mistake, Remedy, level, scenes, surely_positive
from nearfix.diagnosis.findings import CALIBRATE, Finding, naming
from nearfix.diagnosis.screening import wavefront_shares
from nearfix.diagnosis.wavefronts import Grid, factors, likeness, noise_share, phases, strongest
from nearfix.errors import InputError
from nearfix.site.model import Site, Station
from nearfix.types import ComplexArray, FloatArray

_ROUNDS = 4
"""The most mistakes that are looked for at one station."""
_PROBES = 3


@dataclass(frozen=True, eq=False)
class Scrambled:
    """A station whose antennas have phases of their own, and its wavefronts' share without and with them undone."""

    station: Station
    before: float
    after: float
    delays: bool


def radio_remedies(evidence: Evidence) -> tuple[list[Remedy], list[Scrambled]]:
    """The remedies that gather the stations' power into wavefronts, and the stations where only calibration does."""
    site, points = evidence.site, user_points(evidence)
    heard = [own.any(axis=(1, 2)) for own in evidence.levelled]
    stations = {s.id: s for s, some in zip(site.stations, heard, strict=True) if some.any()}
    samples = {s.id: own[some] for s, own, some in zip(site.stations, evidence.samples, heard, strict=True)}
    truths = {s.id: None if points is None else points[some] for s, some in zip(site.stations, heard, strict=True)}
    steps: list[tuple[Mistake, list[str]]] = []
    searched = list(stations)
    for _ in range(_ROUNDS):
        found = {name: mistake for name in searched if (mistake := _best(stations[name], samples[name], truths[name]))}
        searched = []
        for name, mistake in sorted(found.items(), key=lambda item: not item[1].habit):
            if name not in searched:
                ids = [name, *_sharing(mistake, name, found, stations, samples, searched)]
                stations |= {other: mistake.undo(stations[other]) for other in ids}
                steps.append((mistake, ids))
                searched += ids
    scrambled = []
    for station in (s for s in site.stations if s.id in stations):
        mended = float(wavefront_shares(stations[station.id], samples[station.id]).mean())
        if mended < 0.8 and (own := _own_phases(station, samples[station.id])) and own.after > mended + 0.15:
            scrambled.append(own)
    lost = {own.station.id for own in scrambled}
    kept = [(mistake, [s.id for s in site.stations if s.id in set(ids) - lost]) for mistake, ids in steps]
    return [mistake.at(ids) for mistake, ids in kept if ids], scrambled


def glance(station: Station, recorded: ComplexArray) -> bool:
    """Whether the samples' powers, or the wavefronts of two or three snapshots, suggest a mistake."""
    levelled = level(station, recorded)
    heard = np.flatnonzero(levelled.any(axis=(1, 2)))
    if not len(heard):
        return False
    if [*junk_subcarriers(station, levelled[heard]), *dead_antennas(station, levelled[heard])]:
        return True
    few = heard[:: len(heard) // _PROBES + 1]
    share = wavefront_shares(station, recorded[few]).mean()
    for mistake in (*band_mistakes(station, levelled[few]), *antenna_mistakes(station, levelled[few], None)):
        with suppress(InputError):
            if wavefront_shares(mistake.undo(station), recorded[few]).mean() > share + 0.02:
                return True
    return False


def user_points(evidence: Evidence) -> FloatArray | None:
    """The true (x, y, z) of each epoch, at the site's height unless its fixes have one; None unless all are known."""
    truth, site = evidence.truth, evidence.site
    if truth is None or not np.isfinite(truth[:, :2]).all():
        return None
    own = site.height_range is not None and truth.shape[1] == 3 and np.isfinite(truth).all()
    return truth if own else np.c_[truth[:, :2], np.full(len(truth), site.user_height)]


def _best(station: Station, samples: ComplexArray, truth: FloatArray | None) -> Mistake | None:
    levelled, shares = level(station, samples), wavefront_shares(station, samples)
    varied = len(scenes(levelled)) >= SCENES
    probes = np.unique(np.linspace(0, len(samples) - 1, _PROBES).astype(int))
    for plain in (*junk_subcarriers(station, levelled), *dead_antennas(station, levelled)):
        with suppress(InputError):  # these show by themselves, so any sure gain confirms them
            if surely_positive(wavefront_shares(plain.undo(station), samples) - shares, 0.002):
                return plain
    best, most = None, 0.0
    for mistake in (*band_mistakes(station, levelled), *antenna_mistakes(station, levelled, truth)):
        with suppress(InputError):
            mended = mistake.undo(station)
            if np.mean(wavefront_shares(mended, samples[probes]) - shares[probes]) < 0.003:
                continue
            after = wavefront_shares(mended, samples)
            gain, base = float(np.mean(after - shares)), float(shares.mean())
            # In one scene, some wrong order may happen to suit the echoes.
            enough = gain > 0.01 if varied else after.mean() > 0.6 and gain > 0.25 * after.mean()
            clear = after.mean() > noise_share(levelled[0].size)
            sound = surely_positive(np.log((after + 0.01) / (shares + 0.01)), 0.0, 2.2) or (
                gain > 0.3 * base and varied
            )
            worth = gain * (1 if mistake.habit else 0.9) * (0.6 if mistake.cause == "polarizations" else 1)
            if enough and clear and sound and worth > 1.02 * most:
                best, most = mistake, worth
    return best


def _sharing(
    mistake: Mistake,
    name: str,
    found: dict[str, Mistake],
    stations: dict[str, Station],
    samples: dict[str, ComplexArray],
    done: list[str],
) -> Iterator[str]:
    """The like stations that the same remedy serves as well as any of their own, though they show it less clearly."""
    for other, station in stations.items():
        if (
            mistake.cause != "dead_antennas"
            and other not in (name, *done)
            and station.snapshot_shape == stations[name].snapshot_shape
        ):
            with suppress(InputError):
                rival = found[other].undo(station) if other in found else station
                shares = [wavefront_shares(s, samples[other]).mean() for s in (mistake.undo(station), rival, station)]
                if shares[0] > (0.99 if mistake.habit else 0.998) * shares[1] and shares[0] > shares[2] + 0.002:
                    yield other


def _own_phases(station: Station, samples: ComplexArray) -> Scrambled | None:
    """Learn the antennas' phases, but for one wavefront, and try each snapshot with those learnt from the others.

    The phases cancel in the product of two snapshots, whose wavefront is the ratio of theirs.
    """
    levelled, array, band = level(station, samples), Grid.of_array(station.array), Grid.of_band(station.radio.offsets)
    levelled = levelled[scenes(levelled)]
    if array is None or station.combiner is not None or len(levelled) < SCENES:
        return None
    before = strongest(levelled, array, band)[0].share
    neighbours = strongest(levelled * phases(np.roll(levelled, 1, axis=0)).conj(), array, band)[0].share
    reference = phases(levelled[np.argmax(neighbours + np.roll(neighbours, -1))])
    _, beams, spectra = strongest(levelled * reference.conj(), array, band)
    gains = levelled * (beams[:, :, None] * spectra[:, None]).conj()
    gains *= np.mean(gains * reference.conj(), axis=(1, 2), keepdims=True).conj()
    after = strongest(levelled * phases(gains.sum(axis=0) - gains).conj(), array, band)[0].share
    if after.mean() < 0.35 or not surely_positive(after - before, 0.15):
        return None
    column, row = factors(phases(gains.sum(axis=0, keepdims=True)))
    separable = likeness(np.outer(column, row).ravel(), phases(gains.sum(axis=0)).ravel()) > 0.8
    if separable and array.fit(column).share[0] > 0.85:  # the band has a response of its own, which costs no bearing
        return None
    return Scrambled(station, float(before.mean()), float(after.mean()), not separable)


def calibration_finding(site: Site, scrambled: list[Scrambled]) -> Finding:
    ids = tuple(own.station.id for own in scrambled)
    before, after = (float(np.mean([getattr(own, when) for own in scrambled])) for when in ("before", "after"))
    lack = (
        "a calibration that no longer fits" if all(own.station.calibration for own in scrambled) else "no calibration"
    )
    message = (
        f"At {naming(site, ids)}, the antennas seem to have phases{' and delays' * any(o.delays for o in scrambled)} "
        f"of their own, and there is {lack}. {CALIBRATE}. With those learnt from the other epochs undone, "
        f"the strongest path's share of the power goes from {before:.0%} to {after:.0%}."
    )
    return Finding(("calibration",), ids, message, before, after, advises_calibration=True)


def exchanged_columns(evidence: Evidence) -> list[Remedy]:
    """Calibrated stations whose gains suit another's samples, because the recording has another order."""
    stations = evidence.site.stations
    if len(stations) > 16 or not any(station.calibration for station in stations):
        return []
    probes = [own[some.any(axis=(1, 2))][:2] for own, some in zip(evidence.samples, evidence.levelled, strict=True)]

    def share(i: int, column: int) -> float:
        fits = stations[i].snapshot_shape == stations[column].snapshot_shape and len(probes[column])
        return float(wavefront_shares(stations[i], probes[column]).mean()) if fits else 0.0

    own = [share(i, i) for i in range(len(stations))]
    order = list(range(len(stations)))
    for column in (i for i in order.copy() if own[i] < 0.3):
        best = max((i for i in range(len(stations)) if own[i] < 0.3), key=lambda i: share(i, column))
        order[column] = best if share(best, column) > 2 * own[column] + 0.1 else column
    return [reordering(evidence.site, order)] if sorted(order) == list(range(len(order))) != order else []


def reordering(site: Site, order: list[int]) -> Remedy:
    """The remedy for a recording whose column j holds the samples of station `order[j]`."""
    ids = [site.stations[i].id for i in order]
    return Remedy(
        ("order",),
        tuple(station.id for i, station in enumerate(site.stations) if order[i] != i),
        f"the recording seems to hold the stations in another order than the site file: {', '.join(ids)}",
        lambda given: replace(given, site=replace(given.site, stations=tuple(map(given.site.station, ids)))),
        "Put the [[stations]] tables in that order.",
    )
