"""What a diagnosis says."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from nearfix.site.model import Site
from nearfix.support.text import listing

Cause = Literal[
    # The samples
    "sample_form",
    "no_phase",
    "constant",
    "offset",
    "copied",
    "frozen",
    # The antennas
    "phase_sign",
    "reverse_antennas",
    "antenna_order",
    "inverted_antennas",
    "dead_antennas",
    "polarizations",
    "combiner",
    "calibration",
    # The band
    "subcarriers",
    "subcarrier_order",
    "ignored_subcarriers",
    "inverted_subcarriers",
    "pilot",
    "taps",
    "timing",
    # Simulators
    "plane_wave",
    "squint",
    # The site
    "order",
    "radians",
    "behind",
    "rotation",
    "tilt",
    "position",
    "height",
    "units",
    "spacing",
    "wavelength",
    "pose",
    "area",
    # The true positions
    "truth_frame",
    "truth_time",
]

CALIBRATE = "Record users all over the area and run `nearfix calibrate`, which needs no true positions"


@dataclass(frozen=True)
class Finding:
    """A cause of a bad fit. Its text says what mends it, and how the data fit before and after."""

    causes: tuple[Cause, ...]
    """More than one if they act together, or if the data cannot tell them apart."""
    stations: tuple[str, ...]
    message: str
    before: float | None = None
    """The share, from 0 to 1, that the message quotes for the data without the remedy."""
    after: float | None = None
    """The same with it. Both are None for a plain fact that has no remedy to try, such as samples without phase."""
    advises_calibration: bool = False
    """Whether what it asks for is to run `nearfix calibrate`."""

    def __str__(self) -> str:
        return self.message


@dataclass(frozen=True)
class Diagnosis:
    """All that an examination of a recording found."""

    findings: tuple[Finding, ...] = ()
    mended: Site | None = None
    """The site with the findings' settings. None if they change none, or if two causes fit alike."""
    observation: str | None = None
    """If the fit stays bad: what was seen, and what was tried in vain."""


def naming(site: Site, ids: Sequence[str]) -> str:
    """These stations, in words."""
    if len(ids) == len(site.stations) > 1:
        return "every station"
    return listing(ids)
