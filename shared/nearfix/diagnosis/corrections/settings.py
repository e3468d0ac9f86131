"""Mistakes of one size in a site file: conventions, ways to type a pose, and units."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from nearfix.diagnosis.corrections.lengths import UNITS, follows_carrier, has_pose, placed, rescaled, resized
from nearfix.diagnosis.corrections.numbering import renumbered
from nearfix.diagnosis.evidence import Account, Correction, Evidence, of_site, of_stations
from nearfix.diagnosis.findings import Cause
from nearfix.diagnosis.samples import is_varied, toggled
from nearfix.diagnosis.scoring import inside
from nearfix.diagnosis.trial import POINTS_AT, Capture, Trial
from nearfix.diagnosis.verdict import LEAST_NATS, LIKELY, is_sure
from nearfix.site.model import Station

AXIS = "it is the direction of the array's axis, counter-clockwise from +X"
SPACINGS = (0.2, 3.0)
"""In wavelengths: those that real arrays have."""

_WAVELENGTHS = (3e-4, 30.0)  # metres: from 1 THz to 10 MHz
_EXTENTS = (0.5, 2000.0)  # metres: of a site that radios can serve
_MOST_SUSPECTS = 4
_SWAPPED_FOCUS = 0.5  # another station's calibration leaves no more
_FEW_ANTENNAS = 32  # with fewer, some convention suits the echoes of any one scene
_OUTSIDE_SHARE = 0.25  # of the fixes


def _renumbering(words: str, transposed: bool, up: int, along: int) -> Correction:
    def change(station: Station) -> Station:
        places = np.arange(station.array.antennas).reshape(station.array.grid_shape)
        if len(places) == 1 and (transposed or up != along):
            return station
        return renumbered(station, (places.T if transposed else places)[::up, ::along])

    return of_stations("antenna_order" if transposed or up != along else "reverse_antennas", words, change)


def _rotation(words: str, rule: Callable[[float], float], cause: Cause = "rotation") -> Correction:
    def change(station: Station) -> Station:
        degrees = math.degrees(station.rotation)
        if not has_pose(station) or (cause == "radians" and abs(degrees) > 2 * math.pi + 0.01):
            return station
        return replace(station, rotation=math.radians(round(rule(degrees) % 360, 6)))

    return of_stations(cause, words, change)


def _tilt(words: str, rule: Callable[[float], float]) -> Correction:
    def change(station: Station) -> Station:
        degrees = round(rule(math.degrees(station.tilt)), 6)
        is_possible = station.array.kind == "panel" and station.tilt and abs(degrees) <= 90
        return replace(station, tilt=math.radians(degrees)) if is_possible else station

    return of_stations("tilt", words, change)


def _position(words: str, axes: list[int], signs: tuple[int, int, int] = (1, 1, 1)) -> Correction:
    return of_stations("position", words, partial(placed, move=lambda points: points[..., axes] * signs + 0.0))


def _alternating(station: Station) -> Station:
    if station.array.lattice is None or station.combiner is not None:
        return station
    is_odd = np.arange(station.array.antennas) % station.array.grid_shape[1] % 2 == 1
    return replace(station, inverted_antennas=toggled(station.inverted_antennas, station.recorded_antennas, is_odd))


def _flat_waves(station: Station) -> Station:
    return replace(station, plane_wave=True, measures=None) if station.array.lattice else station


SIGN = of_stations(
    "phase_sign",
    "the samples seem to have the opposite phase sign",
    lambda station: replace(station, phase_sign=-1 if station.phase_sign == 1 else 1),
)
PROVISIONAL_SIGN = replace(SIGN, is_of_radio=True, is_provisional=True)
REVERSAL = _renumbering("the antennas seem to be in reversed order", False, -1, -1)
_BY_COLUMNS = "the panel's antennas seem to be counted down its columns, not along its rows"
_NUMBERINGS = (
    REVERSAL,
    _renumbering("the panel's rows seem to be counted from their other end", False, 1, -1),
    _renumbering("the panel's rows seem to be in reversed order", False, -1, 1),
    *(_renumbering(_BY_COLUMNS, True, up, along) for up, along in product((1, -1), repeat=2)),
)
_CONVENTIONS: tuple[Account, ...] = ((SIGN,), *((own,) for own in _NUMBERINGS), *((SIGN, own) for own in _NUMBERINGS))
_BEHIND = _rotation(
    "the users seem to be behind the array (they must be on the left of its axis)", lambda r: r + 180, "behind"
)
_OTHERS = (
    _rotation("the rotation seems to be radians typed as degrees", math.degrees, "radians"),
    _BEHIND,
    replace(_BEHIND, change=lambda given, ids: REVERSAL.change(_BEHIND.change(given, ids), ids)),
    _rotation(f"the rotation seems to give the way that the array faces ({AXIS})", lambda r: r - 90),
    _rotation(f"the rotation seems to be a compass bearing, clockwise from north ({AXIS})", lambda r: 90 - r),
    _rotation(
        f"the rotation seems to run clockwise, or to be the compass bearing that it faces ({AXIS})", lambda r: -r
    ),
    _rotation(f"the rotation seems to be measured from +Y ({AXIS})", lambda r: r + 90),
    _rotation(f"the rotation seems to give the way it faces, clockwise ({AXIS})", lambda r: -r - 90),
    _rotation(f"the rotation seems to run clockwise from -X ({AXIS})", lambda r: 180 - r),
    _position("x and y seem to be swapped in the position", [1, 0, 2]),
    _position("y and z seem to be swapped in the position", [0, 2, 1]),
    _position("the position's x seems to have the wrong sign", [0, 1, 2], (-1, 1, 1)),
    _position("the position's y seems to have the wrong sign", [0, 1, 2], (1, -1, 1)),
    _tilt("the tilt seems to be an elevation (a positive tilt tips the face down)", lambda t: -t),
    _tilt("the tilt seems to be measured from the zenith (it is 0 when level)", lambda t: t - 90),
    _tilt("the tilt seems to be measured from straight down (it is 0 when level)", lambda t: 90 - t),
    _tilt("the tilt seems to be radians typed as degrees", math.degrees),
    of_stations("inverted_antennas", "every other antenna seems to be inverted (180 degrees off)", _alternating),
    of_stations("plane_wave", "the samples seem to be plane waves, as far-field simulators make them", _flat_waves),
    of_stations("plane_wave", "the wavefronts seem to be curved after all", partial(replace, plane_wave=False)),
)
_SINGLES: tuple[Account, ...] = (*_CONVENTIONS, *((other,) for other in _OTHERS))


def provisional(capture: Capture) -> Iterator[Correction]:
    """Mistakes of the site that break up wavefronts too: the phase sign, and the order of calibrated stations.

    They compete with the radio's own mistakes, which could otherwise imitate them.
    """
    station = capture.station
    if capture.evidence.has_places:
        return
    yield PROVISIONAL_SIGN
    for other in capture.evidence.site.stations if capture.trial.mean_focus([capture.column]) < _SWAPPED_FOCUS else ():
        if other.calibration is not station.calibration and other.snapshot_shape == station.snapshot_shape:
            words, change = "the samples are another station's", partial(replace, calibration=other.calibration)
            yield of_stations("order", words, change, numbers=station.array.antennas, is_provisional=True)


def at_every_station(trial: Trial) -> Iterator[Account]:
    return (_at(account, trial.evidence.ids) for account in _SINGLES)


def backward_curves(trial: Trial) -> Iterator[Account]:
    """The other phase sign and order together, where that gains. They change no bearing, so the fixes may be ok."""
    ids, weights = trial.evidence.ids, trial.evidence.weights
    if trial.evidence.has_places:
        return
    gains = trial.then(_at((SIGN, REVERSAL), ids)).quick_score.own_merits - trial.quick_score.own_merits
    pairs = zip(ids, gains.T, strict=True)
    if backward := tuple(name for name, own in pairs if weights @ own > LEAST_NATS and is_sure(own, weights, LIKELY)):
        yield _at((SIGN, REVERSAL), backward)


def in_pairs(trial: Trial) -> Iterator[Account]:
    """A convention and another mistake at every station, since neither shows while the other remains."""
    return (_at((*own, other), trial.evidence.ids) for own, other in product(_CONVENTIONS, _OTHERS))


def at_one_station(trial: Trial) -> Iterator[Account]:
    """Each mistake at each suspect. Some pose suits any one scene, and so does some convention at a small array."""
    stations = trial.evidence.site.stations
    for station in (stations[column] for column in trial.suspects[:_MOST_SUSPECTS] if len(stations) > 1):
        if is_varied(trial.evidence.weights):
            yield from (_at(account, (station.id,)) for account in _SINGLES)
        elif station.array.antennas >= _FEW_ANTENNAS:
            yield from (_at(account, (station.id,)) for account in _CONVENTIONS)


def units(trial: Trial) -> Iterator[Account]:
    """The wrong units of a length or of the carrier whose correction gives a site that can exist."""
    site, array = trial.evidence.site, trial.evidence.site.stations[0].array
    span = float(np.ptp(np.concatenate([station.antenna_positions[:, :2] for station in site.stations]), axis=0).max())
    area = float(np.ptp(site.area, axis=0).max()) if site.area else span
    for unit, metres in UNITS.items():
        if _EXTENTS[0] < metres * max(span, area) and metres * span < _EXTENTS[1]:
            # The area is in that unit too, unless it suits the stations better in metres.
            is_whole = abs(np.log(span / area)) < abs(np.log(metres * span / area))
            words = f"the {'lengths' if is_whole else 'positions'} seem to be in {unit}, but the unit must be metres"
            yield (of_site("units", words, partial(rescaled, metres=metres, is_whole=is_whole)),)
            if trial.evidence.positions is not None:
                words = f"the lengths and the true positions seem to be in {unit}, but the unit must be metres"
                advice = f"Multiply the true positions by {metres:g}."
                yield (Correction("units", words, partial(_with_truth, metres=metres), advice=advice),)
    is_stated = array.lattice is not None and not follows_carrier(array)
    spacing = array.lattice.spacing / array.wavelength if array.lattice else 0.0
    for unit, metres in {"wavelengths": array.wavelength, "half wavelengths": array.wavelength / 2, **UNITS}.items():
        if is_stated and SPACINGS[0] < spacing * metres < SPACINGS[1]:
            words = f"the antenna spacing seems to be typed in {unit}, but the unit must be metres"
            yield (of_stations("spacing", words, partial(resized, along=metres, up=metres)).at(trial.evidence.ids),)
    for factor in (1e-3, 1e-2, 0.1, 10, 100, 1e3):
        is_possible = not is_stated or SPACINGS[0] < spacing / factor < SPACINGS[1]
        if is_possible and _WAVELENGTHS[0] < factor * array.wavelength < _WAVELENGTHS[1]:
            words = f"the carrier seems to be in the wrong unit: its wavelength is {factor:g} times the one given"
            along = 1.0 if is_stated else factor
            change = partial(resized, wavelength=factor, along=along, up=along)
            yield (of_stations("wavelength", words, change).at(trial.evidence.ids),)


def wider_area(trial: Trial) -> Iterator[Account]:
    site, evidence = trial.evidence.site, trial.evidence
    is_refuted = evidence.truth is not None and inside(site, evidence.truth).all()
    if site.area is not None and not (evidence.unknown_gains or is_refuted or evidence.has_places):
        score = trial.scorer.score(replace(evidence, site=replace(site, area=None), positions=None))
        users = score.users[np.sum(score.misses < POINTS_AT, axis=1) >= min(3, len(site.stations))]
        if np.count_nonzero(~inside(site, users)) > _OUTSIDE_SHARE * len(score.users):
            corners = np.concatenate([users[:, :2], site.area])
            area = tuple(np.floor(corners.min(axis=0)).tolist()), tuple(np.ceil(corners.max(axis=0)).tolist())
            yield (of_site("area", "the stations point at users outside the site's area", partial(replace, area=area)),)


def _with_truth(evidence: Evidence, _: object, metres: float) -> Evidence:
    positions = None if evidence.positions is None else metres * evidence.positions
    return replace(evidence, site=rescaled(evidence.site, metres, is_whole=True), positions=positions)


def _at(account: Account, ids: tuple[str, ...]) -> Account:
    return tuple(correction.at(ids) for correction in account)
