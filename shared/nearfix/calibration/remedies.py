"""Mistakes in a station's settings that unknown gains hide from `nearfix.diagnose`, each with its remedy."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from nearfix.site.model import Station
from nearfix.site.orders import AntennaOrder

SPACINGS = np.exp(0.06 * np.r_[-12:0, 1:13])
"""Factors on the spacing, close enough together for one to come near any mistake within a factor of two."""

_FULL_TURN = 6.3  # just over 2π: a larger number in rotation_deg is not radians
_POSE_MISTAKES = ((True, 0), (False, 180), (False, -90))  # pairs of Remedy.radians and Remedy.turn


@dataclass(frozen=True)
class Remedy:
    flip: bool = False
    """Take the other phase sign."""
    reverse: bool = False
    radians: bool = False
    """Read the number in rotation_deg as radians."""
    turn: float = 0.0
    """Degrees to add to the rotation."""
    spacing: float = 1.0
    """Factor on the spacing."""
    order: AntennaOrder | None = None
    """Another of a panel's `antenna_order`s."""

    def suits(self, station: Station) -> bool:
        """Whether the station's settings could be the result of this mistake."""
        if station.array.lattice is None and (self.radians or self.turn or self.spacing != 1):
            return False
        if self.order and not (station.array.kind == "panel" and station.antenna_order != self.order):
            return False
        return not self.radians or 0 < abs(math.degrees(station.rotation)) < _FULL_TURN

    def apply(self, station: Station) -> Station:
        return replace(
            station,
            array=station.array.with_spacing_scaled(self.spacing),
            rotation=(math.degrees(station.rotation) if self.radians else station.rotation) + math.radians(self.turn),
            phase_sign=1 if (station.phase_sign == 1) != self.flip else -1,
            reverse_antennas=station.reverse_antennas != self.reverse,
            antenna_order=self.order or station.antenna_order,
        )

    @property
    def causes(self) -> tuple[str, ...]:
        behind = self.turn == 180
        present = {
            "the samples seem to have the opposite phase sign": self.flip,
            "the antennas seem to be in reversed order": self.reverse and not behind,
            "the panel seems to be counted in another order": self.order is not None,
            "the rotation seems to be radians typed as degrees": self.radians,
            "the users seem to be behind the array (they must be on the left of its axis)": behind,
            "the rotation seems to be where the array faces, not its axis": self.turn not in (0, 180),
            "the antenna spacing seems wrong": self.spacing != 1,
        }
        return tuple(cause for cause, holds in present.items() if holds)

    def settings(self, station: Station) -> str:
        """The lines of the site file that change."""
        corrected = self.apply(station)
        spacing = corrected.array.lattice.spacing if corrected.array.lattice else 0
        lines = (
            (f"phase_sign = {corrected.phase_sign}", self.flip),
            (f"reverse_antennas = {str(corrected.reverse_antennas).lower()}", self.reverse),
            (f'antenna_order = "{self.order}"', self.order is not None),
            (f"rotation_deg = {round(math.degrees(corrected.rotation), 3) % 360:g}", self.radians or self.turn != 0),
            (f"spacing_m = {spacing:.3g}", self.spacing != 1),
        )
        return " and ".join(line for line, changes in lines if changes)


def remedies(*, poses: bool) -> Iterator[Remedy]:
    """The mistakes that come in one size: those of the radio's conventions, and of `poses` if wanted."""
    for order in (None, *get_args(AntennaOrder)):
        pose_mistakes = _POSE_MISTAKES if poses and order is None else ()
        for radians, turn in ((False, 0), *pose_mistakes):
            for flip, reverse in ((False, False), (False, True), (True, False), (True, True)):
                if (remedy := Remedy(flip, reverse, radians, turn, order=order)) != Remedy():
                    yield remedy
