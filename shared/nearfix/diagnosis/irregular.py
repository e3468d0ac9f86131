"""Arrays whose antennas are on no grid. Their wavefronts cannot be read alone, but the truth says what to expect."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from nearfix.diagnosis.adjustment import as_remedy
from nearfix.diagnosis.antennas import anchored
from nearfix.diagnosis.evidence import Evidence, Mistake, Remedy, site_remedy, surely_positive
from nearfix.diagnosis.numbering import renumbered
from nearfix.diagnosis.radios import Scrambled, user_points
from nearfix.diagnosis.rescaling import retuned
from nearfix.diagnosis.sizes import exact_families
from nearfix.diagnosis.slips import combinations
from nearfix.diagnosis.truth import as_truth_remedy, relabellings, whole_lags
from nearfix.diagnosis.wavefronts import Grid, likeness, phases, strongest
from nearfix.errors import InputError
from nearfix.estimation.places.field import ChannelField
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.site.conventions import model_gains
from nearfix.site.model import Site
from nearfix.types import ComplexArray, FloatArray

_CLEAR = 0.25
"""The least share of the power that a direct path must hold to confirm a remedy."""


def irregular(site: Site) -> list[int]:
    return [i for i, s in enumerate(site.stations) if Grid.of_array(s.array) is None and s.combiner is None]


def plain_remedies(evidence: Evidence) -> Iterator[Remedy]:
    """Each slip of one size at all such stations, and each wrong unit."""
    stations = [evidence.site.stations[i] for i in irregular(evidence.site)]
    for slips in combinations(stations[0]) if stations else ():
        if len(slips) == 1 and slips[0].cause not in ("plane_wave", "inverted_antennas"):
            yield Mistake(slips[0].cause, slips[0].words, slips[0].undo).at([station.id for station in stations])
    yield from (as_remedy(family, []) for family in exact_families(evidence.site) if stations)


def irregular_remedies(evidence: Evidence) -> tuple[list[Remedy], list[Scrambled]]:
    """The remedy under which the true direct paths hold the most power, or else the stations that need calibrating."""
    columns = irregular(evidence.site)
    if not columns or user_points(evidence) is None:
        return [], []
    beams = {i: _beams(evidence, i) for i in columns}

    def shares(given: Evidence) -> FloatArray:
        return np.concatenate([likeness(_reread(evidence, given, i, beams[i]), _direct(given, i)) for i in columns])

    before = shares(evidence)
    if before.mean() > 0.5:
        return [], []
    best, most = None, before
    for remedy in _candidates(evidence, beams):
        with suppress(InputError):
            mended = remedy.apply(evidence)
            if (after := shares(mended)).mean() > 1.02 * most.mean():
                best, most = remedy, after
    scrambled = [own for i in columns if evidence.moving and (own := _own_phases(evidence, i, beams[i]))]
    sure = most.mean() > max([_CLEAR, *(own.after - 0.1 for own in scrambled)]) and surely_positive(most - before, 0.1)
    return ([best], []) if best and sure else ([], scrambled)


def _candidates(evidence: Evidence, beams: dict[int, ComplexArray]) -> Iterator[Remedy]:
    site, positions = evidence.site, evidence.positions
    assert positions is not None
    yield from plain_remedies(evidence)
    for option in (*relabellings(positions.shape[1], site.dimensions), *whole_lags(min(len(positions) // 4, 20))):
        yield as_truth_remedy(option, positions)
    if not evidence.moving:
        return
    array = site.stations[next(iter(beams))].array
    if site.height_range is None:
        known = [round(float(np.nanmedian(positions[:, 2])), 3)] if positions.shape[1] == 3 else []
        top = min(float(site.stations[i].position[2]) for i in beams)
        for height in (*known, *np.arange(top - 6, top, max(0.05, array.wavelength / 6)).round(2).tolist()):
            if np.isfinite(height):
                yield site_remedy(("height",), "the users' height seems wrong", partial(replace, user_height=height))
    frequency = SPEED_OF_LIGHT / array.wavelength
    for factor in np.exp(np.arange(-0.25, 0.25, max(0.002, array.wavelength / array.aperture / 8))):
        scale = frequency / float(f"{frequency * factor:.4g}")
        yield site_remedy(
            ("wavelength",), "the carrier frequency seems wrong", partial(retuned, wavelength=scale, follow=False)
        )
    for i, own in beams.items():
        if len(own) >= 12 and own.shape[1] <= 256:
            direct = _direct(evidence, i)
            take = anchored(phases(own[::2]), phases(direct[::2]))
            if likeness(own[1::2, take], direct[1::2]).mean() > _CLEAR:  # in the epochs that were left out
                undo = partial(renumbered, take=anchored(phases(own), phases(direct))[None])
                yield Mistake("antenna_order", "the antennas seem to be out of order", undo).at([site.stations[i].id])


def _beams(evidence: Evidence, column: int) -> ComplexArray:
    """Each snapshot over the antennas, at its strongest delay."""
    return strongest(evidence.levelled[column], None, Grid.of_band(evidence.site.stations[column].radio.offsets))[1]


def _reread(evidence: Evidence, mended: Evidence, column: int, beams: ComplexArray) -> ComplexArray:
    """The beams in the mended station's order and phase sign."""
    old, new = evidence.site.stations[column], mended.site.stations[column]
    beams = beams[:, np.argsort(old.recorded_antennas)[new.recorded_antennas]]
    return beams if old.phase_sign == new.phase_sign else beams.conj()


def _direct(evidence: Evidence, column: int) -> ComplexArray:
    """The true direct path at each antenna, exp(−j·k·r)/r; zero in an epoch whose truth is unknown."""
    station, points = evidence.site.stations[column], _true_points(evidence)
    ranges = np.maximum(np.linalg.norm(points[:, None] - station.antenna_positions, axis=-1), station.array.wavelength)
    return np.asarray(np.nan_to_num(np.exp(-1j * station.array.wavenumber * ranges) / ranges))


def _true_points(evidence: Evidence) -> FloatArray:
    truth = evidence.truth
    assert truth is not None
    own = evidence.site.height_range is not None and truth.shape[1] == 3
    return truth if own else np.c_[truth[:, :2], np.full(len(truth), evidence.site.user_height)]


def _expected(evidence: Evidence, column: int) -> ComplexArray:
    """What the station expects from the true positions: the direct path, or its echo map's channel if it has one."""
    station = evidence.site.stations[column]
    if station.calibration is None or (echoes := station.calibration.echo_map) is None:
        return _direct(evidence, column)
    gains = model_gains(station)
    field = ChannelField(station.antenna_positions, station.array.wavelength, gains, echoes)
    return np.asarray(field.mean(_true_points(evidence)) * field.levels * phases(gains).conj())


def _own_phases(evidence: Evidence, column: int, beams: ComplexArray) -> Scrambled | None:
    """Learn the antennas' phases from the truth, and try each snapshot with those learnt from the others."""
    direct = _direct(evidence, column)
    gains = phases(beams * direct.conj())
    common = np.linalg.svd(gains, full_matrices=False)[2][0]
    gains *= (gains @ common.conj()).conj()[:, None]
    before = likeness(beams, _expected(evidence, column))
    after = likeness(beams * phases(gains.sum(axis=0) - gains).conj(), direct)
    if after.mean() < 0.8 * _CLEAR or not surely_positive(after - before, 0.1):
        return None
    return Scrambled(evidence.site.stations[column], float(before.mean()), float(after.mean()), delays=False)
