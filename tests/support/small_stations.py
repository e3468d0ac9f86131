"""The built-in hall with small stations."""

from dataclasses import replace

import numpy as np

from nearfix import LinearArray
from nearfix_simulator.sites import hall_site

C = 299_792_458.0
WAVELENGTH = 0.046
BAND = tuple((np.arange(64) - 31.5) * 5e6)


def small_site(antennas, **settings):
    """Four stations with 320 MHz on one clock, unless the settings say otherwise."""
    settings = {"array": LinearArray(antennas, WAVELENGTH), "subcarriers": BAND, "timing_sigma": 0.0} | settings
    hall = hall_site()
    return replace(hall, stations=[replace(s, **settings) for s in hall.stations], ok_error=2.0, ok_ellipse=1.4)
