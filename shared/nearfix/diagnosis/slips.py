"""Mistakes of one size that leave wavefronts whole but misdirect them: conventions, and ways to type a pose."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np

from nearfix.diagnosis.agreement import View
from nearfix.diagnosis.findings import Cause
from nearfix.diagnosis.numbering import renumbered
from nearfix.diagnosis.screening import toggled
from nearfix.diagnosis.wavefronts import Grid
from nearfix.model.arrays import AntennaArray, PlanarArray
from nearfix.site.model import Station
from nearfix.types import FloatArray

Slot = Literal["sign", "numbering", "rotation", "position", "tilt", "wavefront"]


@dataclass(frozen=True, eq=False)
class Slip:
    slot: Slot
    """A station has one slip at most in each."""
    cause: Cause
    words: str
    undo: Callable[[Station], Station]
    suits: Callable[[Station], bool] = lambda _: True
    """Whether a station's settings could be the result of it."""
    reread: Callable[[View], View] | None = None
    """What undoing it does to sightings already made, if it changes how samples are read."""
    rarity: float = 0.0

    def view(self, view: View) -> View:
        return self.reread(view) if self.reread else view._replace(station=self.undo(view.station))


def _shape(station: Station) -> tuple[int, int]:
    grid = Grid.of_array(station.array)
    return grid.shape if grid else (1, station.array.antennas)


def _numbering(transposed: bool, along: int, up: int) -> Slip:
    def undo(station: Station) -> Station:
        places = np.arange(station.array.antennas).reshape(_shape(station))
        return renumbered(station, (places.T if transposed else places)[::up, ::along])

    def suits(station: Station) -> bool:
        return _shape(station)[0] > 1 or (not transposed and up == 1)

    def reread(view: View) -> View:
        station, array = view.station, view.station.array
        if transposed and isinstance(array, PlanarArray) and array.rows != array.columns:
            turned = PlanarArray(array.columns, array.rows, array.wavelength, array.spacing, array.row_spacing)
            station = replace(station, array=turned)
        return view._replace(station=station, transposed=transposed, mirrors=(along, up))

    if (transposed, along, up) == (False, -1, 1):
        return Slip("numbering", "reverse_antennas", "the antennas seem to be in reversed order", undo, suits, reread)
    words = "the panel's antennas seem to be counted " + (
        "down its columns, not along its rows" if transposed else "from another corner"
    )
    return Slip("numbering", "antenna_order", words, undo, suits, reread)


def _alternating(station: Station) -> Station:
    odd = np.arange(station.array.antennas) % _shape(station)[1] % 2 == 1
    return replace(station, inverted_antennas=toggled(station.inverted_antennas, station.recorded_antennas[odd]))


def angle(degrees: float) -> float:
    """Radians, from degrees as a person would type them."""
    return math.radians(round(degrees, 6))


def _rotation(cause: Cause, words: str, rule: Callable[[float], float], rarity: float = 0.0) -> Slip:
    def undo(station: Station) -> Station:
        return replace(station, rotation=angle(rule(math.degrees(station.rotation)) % 360))

    return Slip(
        "rotation",
        cause,
        words,
        undo,
        lambda s: _has_pose(s) and (cause != "radians" or abs(s.rotation) < angle(6.3)),
        None,
        rarity,
    )


def _tilt(words: str, rule: Callable[[float], float], suits: Callable[[float], bool] = bool) -> Slip:
    def undo(station: Station) -> Station:
        return replace(station, tilt=angle(rule(math.degrees(station.tilt))))

    return Slip("tilt", "tilt", words, undo, lambda s: _shape(s)[0] > 1 and suits(math.degrees(s.tilt)))


def _position(words: str, rule: Callable[[float, float, float], tuple[float, float, float]], rarity: float) -> Slip:
    def undo(station: Station) -> Station:
        if isinstance(station.array, AntennaArray) and not _has_pose(station):
            return with_antennas(station, np.array([rule(*place) for place in station.array.positions.tolist()]))
        return replace(station, position=rule(*station.position))

    return Slip("position", "position", words, undo, rarity=rarity)


def with_antennas(station: Station, positions: FloatArray) -> Station:
    """The station with its antennas at these places in the site."""
    array = AntennaArray(positions.round(9), station.array.wavelength)
    x, y, z = array.centre.tolist()
    return replace(station, array=array, position=(x, y, z))


def _has_pose(station: Station) -> bool:
    """Whether the file gives it one, and not the places of its antennas in the site."""
    return not isinstance(station.array, AntennaArray) or station.position != tuple(station.array.centre)


_AXIS = "it is the direction of the array's axis, counter-clockwise from +X"

FLIP = Slip(
    "sign",
    "phase_sign",
    "the samples seem to have the opposite phase sign",
    lambda s: replace(s, phase_sign=-1 if s.phase_sign == 1 else 1),
    reread=lambda view: view._replace(sign=-1),
)
PLANE = Slip(
    "wavefront",
    "plane_wave",
    "the samples seem to be plane waves, with no curvature, as far-field simulators make them",
    lambda s: replace(s, plane_wave=True, measures=None),
    lambda s: not s.plane_wave and _shape(s)[1] >= 12,
)
NUMBERINGS = tuple(_numbering(*form) for form in product((False, True), (1, -1), (1, -1)))[1:]
OTHERS = (
    _rotation("radians", "the rotation seems to be radians typed as degrees", math.degrees),
    _rotation(
        "behind", "the users seem to be behind the array (they must be on the left of its axis)", lambda r: r + 180
    ),
    _rotation("rotation", f"the rotation seems to give the way that the array faces ({_AXIS})", lambda r: r - 90),
    _rotation(
        "rotation", f"the rotation seems to be a compass bearing, clockwise from north ({_AXIS})", lambda r: 90 - r
    ),
    _rotation(
        "rotation",
        f"the rotation seems to run clockwise, or to be the compass bearing that the array faces ({_AXIS})",
        lambda r: -r,
    ),
    _rotation("rotation", f"the rotation seems to be reckoned from +Y ({_AXIS})", lambda r: r + 90, 0.25),
    _rotation("rotation", f"the rotation seems to give the way it faces, clockwise ({_AXIS})", lambda r: -r - 90, 0.25),
    _rotation("rotation", f"the rotation seems to run clockwise from -X ({_AXIS})", lambda r: 180 - r, 0.25),
    _position("x and y seem to be swapped in the position", lambda x, y, z: (y, x, z), 0.0),
    _position("y and z seem to be swapped in the position", lambda x, y, z: (x, z, y), 0.25),
    _position("the position's y seems to have the wrong sign", lambda x, y, z: (x, -y + 0.0, z), 0.25),
    _position("the position's x seems to have the wrong sign", lambda x, y, z: (-x + 0.0, y, z), 0.25),
    _tilt("the tilt seems to be an elevation (a positive tilt tips the face down)", lambda t: -t),
    _tilt("the tilt seems to be measured from the zenith (it is 0 when level)", lambda t: t - 90, lambda t: t > 0),
    _tilt("the tilt seems to be measured from straight down (it is 0 when level)", lambda t: 90 - t, lambda t: t > 0),
    _tilt("the tilt seems to be radians typed as degrees", math.degrees, lambda t: 0 < abs(t) < 1.58),
    PLANE,
    Slip(
        "numbering",
        "inverted_antennas",
        "every other antenna seems to be inverted (180 degrees off)",
        _alternating,
        lambda s: s.combiner is None,
        lambda view: view._replace(shift=0.5),
        0.5,
    ),
    Slip(
        "wavefront",
        "plane_wave",
        "the wavefronts seem to be curved after all",
        lambda s: replace(s, plane_wave=False),
        lambda s: s.plane_wave,
    ),
)
SLIPS = (FLIP, *NUMBERINGS, *OTHERS)


def joined(slips: tuple[Slip, ...], slip: Slip) -> tuple[Slip, ...]:
    """The slips with this one in its slot, in the order of SLIPS."""
    return tuple(sorted((*(own for own in slips if own.slot != slip.slot), slip), key=SLIPS.index))


def combinations(station: Station) -> list[tuple[Slip, ...]]:
    """What may be wrong at a station: any conventions, and one other slip at most."""
    numberings = [(), *((slip,) for slip in NUMBERINGS if slip.suits(station))]
    conventions = [sign + numbering for sign in ((), (FLIP,)) for numbering in numberings]
    others = [slip for slip in OTHERS if slip.suits(station)]
    return list(dict.fromkeys([*conventions, *(joined(some, slip) for slip in others for some in conventions)]))
