"""Hints on imperfect arrays and with several looks."""

from dataclasses import replace

import numpy as np

from nearfix import PlanarArray, diagnose
from nearfix.diagnosis import diagnose_epochs
from nearfix_simulator.scenes import Impaired, OpenScene
from nearfix_simulator.sites import factory_site
from tests.calibration.scenarios import changed, record

SITE = replace(factory_site(), height_range=None)
SITE = changed(SITE, array=PlanarArray(4, 4, SITE.stations[0].array.wavelength), subcarriers=None)


def test_a_site_too_noisy_for_ok_fixes_is_not_told_to_shrink():
    scene = Impaired(OpenScene(0), imperfection_db=-7, diffuse_db=-5)
    samples, _ = record(SITE, np.random.default_rng(0), 12, scene)
    assert diagnose(SITE, samples) == []


def test_a_site_with_looks_is_mended_and_keeps_them():
    site = changed(SITE, polarizations=2, polarization="both", looks=2)
    samples, positions = record(site, np.random.default_rng(1), 8, OpenScene(0))
    typed = changed(site, [1], antenna_order="columns_from_bottom")
    mended = diagnose_epochs(typed, samples.__getitem__, len(samples), positions).mended
    assert np.array_equal(mended.stations[1].recorded_rows, site.stations[1].recorded_rows)
    assert {station.look_count for station in mended.stations} == {4}
