"""The carrier that a file states for each look of each snapshot."""

import re
from collections.abc import Sequence

import numpy as np

from nearfix.array_files.variables import Variable
from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.recordings.meanings import HERTZ, bare, has_role, stated_unit, unit_size
from nearfix.recordings.naming import leaf
from nearfix.site.limits import MAX_HOP
from nearfix.site.model import Site
from nearfix.types import ComplexArray, FloatArray

MOST_HOP_CYCLES = 0.1
"""A look whose hop turns the phase across the array by more than this would pass for a wrong carrier or spacing."""
_LOOK = re.compile(r"look(s(?=_))?_?")


def find_look_carriers(
    variables: Sequence[Variable], shape: tuple[int, int, int], notes: list[str], used: set[str]
) -> FloatArray | None:
    """In hertz, of this shape (epochs, stations, looks), from a variable that has some of those axes, looks among them.

    One that could also hold a carrier for each epoch is taken only if it is named as `look_carriers` is.
    """
    epochs, stations, looks = shape
    for variable in variables:
        name = leaf(variable.name)
        if variable.is_text or variable.is_complex or not has_role(plain := _LOOK.sub("", name, 1), "carrier"):
            continue
        found = tuple(size for size in variable.shape if size != 1)
        if bare(plain) == bare(name) and found in ((epochs,), (epochs, stations), (stations, epochs)):
            continue
        for form in (shape, (epochs, 1, looks), (1, 1, looks)):
            sizes = tuple(size for size in form if size != 1)
            if found in (sizes, sizes[::-1]):
                values = variable.whole().astype(np.float64).reshape(found)
                values = np.where(values > 0, values, np.nan)
                if np.isnan(values).all():
                    break
                unit = unit_size(HERTZ, stated_unit(plain, "carrier", variable.unit), variable.name, notes)
                used.update(variable.sources)
                hertz = values * (unit or hertz_by_size(values))
                return np.broadcast_to((hertz if found == sizes else hertz.T).reshape(form), shape)
    return None


def hertz_by_size(values: FloatArray) -> float:
    """The unit of carriers that state none. A number that is too small for hertz is megahertz or gigahertz."""
    middle = np.nanmedian(values)
    return 1.0 if middle > 1e6 else 1e6 if middle > 400 else 1e9


def usable_look_carriers(stated: FloatArray | None, site: Site, notes: list[str]) -> FloatArray | None:
    """The stated carriers, unless any lies outside the site's band."""
    if stated is None:
        return None
    own = np.array([station.radio.frequency for station in site.stations])[:, None]
    stated = np.broadcast_to(stated, (len(stated), len(own), stated.shape[2]))
    if len(far := stated[np.abs(stated - own) > MAX_HOP * own]):
        notes.append(
            f"Ignoring the looks' carriers. One is {far[0] / 1e9:.6g} GHz, but they must be within {MAX_HOP:.0%} of "
            f"the site's {own[0, 0] / 1e9:.6g} GHz. Store the carriers themselves, not offsets or channel numbers."
        )
        return None
    return stated


def without_far_looks(site: Site, epoch: ComplexArray, look_carriers: FloatArray | None, row: int) -> ComplexArray:
    """An epoch of a block, with NaN for the looks that a diagnosis or a calibration must not take as on the carrier."""
    if look_carriers is None:
        return epoch
    epoch = epoch.copy()
    for station, samples, carriers in zip(site.stations, epoch, look_carriers[row], strict=True):
        cycles = np.abs(carriers - station.radio.frequency) * station.array.aperture / SPEED_OF_LIGHT
        if station.looks > 1:
            samples[..., cycles > MOST_HOP_CYCLES] = np.nan
    return epoch


def epoch_carriers(site: Site, look_carriers: FloatArray | None, row: int) -> list[FloatArray | None]:
    """One row of `Recording.look_carriers` as `Locator.locate` takes it."""
    return [
        None if look_carriers is None or station.looks == 1 else look_carriers[row, index, : station.looks]
        for index, station in enumerate(site.stations)
    ]
