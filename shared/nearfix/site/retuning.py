"""A site on another carrier."""

from dataclasses import replace

import numpy as np

from nearfix.model.coordinates import SPEED_OF_LIGHT
from nearfix.site.model import Site, Station


def retuned(site: Site, carriers: tuple[float, ...]) -> Site:
    """The site with each station on another carrier, in hertz. The antennas and the subcarriers' offsets stay."""
    return replace(site, stations=tuple(map(retuned_station, site.stations, carriers)))


def retuned_station(station: Station, carrier: float) -> Station:
    """The same for one station."""
    shift, calibration = carrier - SPEED_OF_LIGHT / station.array.wavelength, station.calibration
    if abs(shift) < 1e-7 * carrier:
        return station
    if calibration is not None:
        # An antenna's own delay τ turns its gain by exp(∓j·2π·Δf·τ). An echo map holds for one carrier only.
        delays = 0.0 if calibration.delays is None else calibration.delays
        gains = calibration.gains * np.exp(station.phase_sign * 2j * np.pi * shift * delays)
        calibration = replace(calibration, gains=gains, echo_map=None)
    return replace(station, array=station.array.with_wavelength(SPEED_OF_LIGHT / carrier), calibration=calibration)
