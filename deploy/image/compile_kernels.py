"""Compiles the kernels for every kind of site into NUMBA_CACHE_DIR: for the image, and once before the tests."""

import math
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from nearfix.fusion_centre import FusionCentre
from nearfix.messages.soundness import are_sound
from nearfix.model.arrays import AntennaArray, LinearArray
from nearfix.receiver import Receiver
from nearfix.site.model import Site
from nearfix.tracking.tracker import Tracker
from nearfix_simulator.sites import PRESETS, cell_site


def sites() -> list[Site]:
    """The built-in ones, and two kinds with kernels of their own: antennas off any grid, and delays alone."""
    cell = cell_site()
    wavelength = cell.stations[0].array.wavelength
    ring = AntennaArray([(wavelength * math.cos(n), 0, wavelength * math.sin(n)) for n in range(6)], wavelength)
    others = (
        replace(cell, stations=tuple(replace(s, array=array, subcarriers=(-1e7, 0.0, 1e7)) for s in cell.stations))
        for array in (ring, LinearArray(1, wavelength))
    )
    return [*(preset.site() for preset in PRESETS.values()), *others]


def compile_stations() -> None:
    for site in sites():
        Receiver(site, site.stations[0].id).warm_up()


def compile_fusion() -> None:
    are_sound(b"")
    for site in sites():
        FusionCentre(site).warm_up()
        Tracker(site).smooth([None, None], [0.0, 1.0])


if __name__ == "__main__":
    with ProcessPoolExecutor(1) as aside:
        fusion = aside.submit(compile_fusion)
        compile_stations()
        fusion.result()
