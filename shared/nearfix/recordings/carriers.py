"""The carrier that a file states for each snapshot."""

import numpy as np
from numpy.typing import NDArray

from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.site.model import Site
from nearfix.support.text import counted
from nearfix.types import FloatArray

_SAME = 1e-4
"""Carriers within this share of each other are one: an oscillator is off by less."""
_ROUNDED = 1e-3
"""A single carrier within this share of the site's is the same figure, rounded: 100 GHz for 3 mm."""
SAME_BAND = 0.1
"""If no carrier is within this share of the site's, they are intermediate frequencies or something else."""
_OVERRULE = "To use the site's for all, leave the file's out with --ignore."


def resolve_carriers(
    stated: FloatArray | None, site: Site, follow_hops: bool, notes: list[str]
) -> tuple[FloatArray | None, NDArray[np.bool_] | None]:
    """Each snapshot's carrier in hertz, and whether it is left out, both (epochs, stations). None: nothing to do.

    Unless the caller will `follow_hops`, only the stated carrier that is nearest to the site's is kept.
    """
    if stated is None or np.isnan(stated).all():
        return None, None
    own = np.array([SPEED_OF_LIGHT / station.array.wavelength for station in site.stations])
    ratios = stated / own
    nearest = ratios.flat[np.nanargmin(np.abs(ratios - 1))]
    hopped = np.abs(ratios - nearest) > _SAME
    file_says = f"The file states a carrier of {_gigahertz(nearest * own[0])}, but the site's is {_gigahertz(own[0])}."
    if abs(nearest - 1) > SAME_BAND:
        notes.append(f"{file_says} Unless the first is an intermediate frequency, correct the site file.")
        return None, None
    if hopped.any() and follow_hops:
        span = f"{_gigahertz(np.nanmin(stated))} to {_gigahertz(np.nanmax(stated))}"
        notes.append(f"The carrier varies from {span}, and each snapshot is located at its own. {_OVERRULE}")
        # Rounding keeps the number of different carriers small, each of which needs its own estimators.
        return own * np.round(np.nan_to_num(ratios, nan=1.0), 6), None
    if hopped.any():
        epochs = counted(hopped.any(axis=1).sum(), "epoch")
        notes.append(
            f"The radio is retuned from {_gigahertz(nearest * own[0])} in {epochs}. "
            f"Those are left out; only `nearfix locate` follows a changing carrier. {_OVERRULE}"
        )
    left_out = hopped if hopped.any() else None
    if abs(nearest - 1) < _ROUNDED:
        return None, left_out
    if any(station.calibration for station in site.stations):
        notes.append(
            f"{file_says} The site's is used, since its calibration holds for that. Otherwise, calibrate again."
        )
        return None, left_out
    notes.append(f"{file_says} The file's is the one to locate at, with the antennas where they are. {_OVERRULE}")
    return np.broadcast_to(own * nearest, ratios.shape), left_out


def _gigahertz(hertz: float) -> str:
    return f"{hertz / 1e9:.6g} GHz"
