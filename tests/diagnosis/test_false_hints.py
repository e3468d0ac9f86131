"""Inputs that once drew a false hint. Each is simulated after the measured set on which that happened."""

import math
from dataclasses import replace

import numpy as np
import pytest

from nearfix import AntennaArray, LinearArray, PlanarArray, Site, Station, calibrate, diagnose
from nearfix.diagnosis import diagnose_walk
from nearfix.diagnosis.evidence import Evidence
from nearfix.diagnosis.scoring import Scorer
from nearfix.diagnosis.trial import Trial
from nearfix_simulator.scenes import Impaired, OpenScene
from tests.diagnosis.support import FIELD, PANELS, changed, examine, line, only_hint, position, record, recorded

WAVELENGTH = 0.163
RAIL = np.outer(0.02 * np.arange(1, 51), [1, 0, 0])


def rail_site(array, position=(0.51, 0.0, 0.0)):
    station = Station(id="rail", array=array, position=position, rotation=0.0)
    return Site(stations=(station,), area=((-0.1, 0.25), (1.1, 1.25)), ok_error=0.1, ok_ellipse=0.07)


@pytest.fixture(scope="module")
def rail():
    """Tags within a metre of a rail, with echoes from a wall and the floor, and a pattern that bends the wavefront."""
    rng = np.random.default_rng(0)
    users = rng.uniform((0, 0.35), (1, 1.15), (48, 2))
    sources = np.column_stack([users, np.zeros(48)])
    images = (1, sources), (-0.4, sources * [-1, 1, 1] - [0.6, 0, 0]), (-0.5, sources - [0, 0, 1.4])
    samples = 0
    for gain, points in images:
        rays = points[:, None] - RAIL
        ranges = np.linalg.norm(rays, axis=-1)
        samples += gain / ranges * np.exp(-2j * np.pi * ranges / WAVELENGTH + 1.5j * (rays[..., 0] / ranges) ** 2)
    samples = samples * np.exp(2j * np.pi * rng.random((48, 1))) + 0.1 * rng.normal(size=(48, 50, 2)) @ [1, 1j]
    return samples[:, None], users


def test_bearings_too_noisy_for_ok_fixes_do_not_shrink_the_site():
    scene = Impaired(OpenScene(0), imperfection_db=-7, diffuse_db=-5)
    assert diagnose(PANELS, record(PANELS, 0, 8, scene)[0]) == []


def test_a_rail_is_not_in_feet_and_its_fresh_calibration_still_fits(rail):
    samples, users = rail
    array = AntennaArray(RAIL, WAVELENGTH)
    site = rail_site(array, tuple(array.centre.tolist()))
    assert all(finding.advises_calibration for finding in diagnose(site, samples[36:], users[36:]))
    assert diagnose(site, samples[36:]) == []
    mapped = calibrate(site, samples[:36], users[:36], keep_poses=True).site
    assert mapped.stations[0].calibration is not None
    assert diagnose(mapped, samples[36:], users[36:]) == []

    def focus(truth):
        return Trial(Scorer(mapped), Evidence(mapped, (samples[36:, 0],), np.arange(12), truth, False)).mean_focus([0])

    assert focus(users[36:]) >= focus(None) > 0.8  # the echo map counts, with a truth too


def test_a_rail_that_is_calibrated_as_a_line_keeps_its_spacing(rail):
    samples, users = rail
    assert diagnose_walk(rail_site(LinearArray(50, WAVELENGTH, 0.02)), samples[:12], users[:12]) == []


def test_reversed_columns_on_the_midpoints_of_a_hall_fit_as_well_as_swapped_stations():
    samples, positions = record(PANELS, count=8, scene=OpenScene(0))
    mirrored = samples.reshape(8, 4, 4, 4)[..., ::-1].reshape(samples.shape)
    finding, mended = only_hint(PANELS, mirrored)
    assert ({"antenna_order", "order"} <= set(finding.causes), mended) == (True, None)
    assert only_hint(PANELS, mirrored, positions)[0].causes == ("antenna_order",)


def test_a_site_and_a_truth_in_centimetres_fit_as_well_as_a_longer_wavelength():
    site = changed(FIELD, array=line(64))
    samples, positions = record(site, count=10)
    typed = replace(changed(site, position=position(lambda *xyz: np.multiply(xyz, 100))), area=((0, 0), (5000, 5000)))
    finding, mended = only_hint(typed, samples, 100 * positions)
    assert (set(finding.causes), mended) == ({"units", "wavelength"}, None)


def test_swapped_halves_under_the_other_phase_sign_are_neither_a_reversal_nor_two_polarizations():
    samples = np.roll(recorded("field")[0][:10], 128, axis=2).conj()
    stations = examine(FIELD, samples).mended.stations
    assert {(s.phase_sign, s.antenna_order) for s in stations} == {(1, tuple(np.roll(np.arange(256), 128)))}


def test_an_order_that_was_not_tried_is_not_ruled_out():
    samples = record(PANELS, count=4, scene=OpenScene(0))[0][..., np.random.default_rng(0).permutation(16)]
    diagnosis = examine(PANELS, samples)
    assert diagnosis.findings == ()
    assert "ruled out" not in diagnosis.observation.lower()
    assert "A rarer one, or several at once, may still be the cause" in diagnosis.observation


def test_a_panel_that_is_declared_as_a_line_is_named():
    site = changed(PANELS, array=lambda s: PlanarArray(2, 4, s.array.wavelength))
    samples, _ = record(site, count=8, scene=OpenScene(0))
    _, mended = only_hint(changed(site, array=lambda s: LinearArray(8, s.array.wavelength)), samples)
    assert mended == site


@pytest.mark.parametrize("value", [1, 3 - 2j])
def test_constant_samples_are_a_fact_with_no_remedy(value):
    diagnosis = examine(PANELS, np.full((16, 4, 16), value, complex))
    assert ([finding.causes for finding in diagnosis.findings], diagnosis.mended) == ([("constant",)], None)


def test_a_user_who_stands_at_every_arrays_broadside_has_not_been_detrended():
    site = replace(changed(PANELS, tilt=math.radians(0), position=lambda s: (*s.position[:2], 1.0)), user_height=1.0)
    samples = OpenScene(0).uplinks(site, np.tile([6.0, 5.0], (8, 1)), np.random.default_rng(0), snr_db=30).samples
    assert diagnose(site, samples) == []
