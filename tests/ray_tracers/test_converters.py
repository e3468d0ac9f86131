"""A converted site must explain its tracer's channels exactly, after a round trip through the files."""

import numpy as np
import pytest

import nearfix
from nearfix.site.conventions import to_model
from tests.ray_tracers.stand_ins import USERS, deepmimo, sionna, sionna_antennas, sionna_array

BAND = 2e6 * np.arange(-16, 16)
TURNS = np.arange(8) * np.pi / 4
CIRCLE = sionna_antennas(np.c_[0 * TURNS + 0.2, np.cos(TURNS) + 0.3, np.sin(TURNS)])
CASES = {
    "synthetic panel": lambda: nearfix.from_sionna(*sionna(sionna_array(4, 8), True), BAND),
    "traced panel, uplink": lambda: nearfix.from_sionna(*sionna(sionna_array(16, 16), False, uplink=True), BAND),
    "two polarizations": lambda: nearfix.from_sionna(*sionna(sionna_array(2, 4, 2), True), BAND),
    "row, one carrier": lambda: nearfix.from_sionna(*sionna(sionna_array(1, 64), False)),
    "column": lambda: nearfix.from_sionna(*sionna(sionna_array(8, 1), True), BAND),
    "circle off centre": lambda: nearfix.from_sionna(*sionna(CIRCLE, False), BAND),
    "DeepMIMO panel": lambda: nearfix.from_deepmimo(deepmimo([8, 4])),
    "DeepMIMO row": lambda: nearfix.from_deepmimo(deepmimo([8, 1], [0])),
    "DeepMIMO column": lambda: nearfix.from_deepmimo(deepmimo([1, 8], range(0, 64, 2)).datasets),
}


@pytest.mark.parametrize("case", CASES)
def test_the_direct_path_explains_every_channel(case, tmp_path):
    traced = CASES[case]()
    traced.save(tmp_path / "site.toml", tmp_path / "users.npz")
    site = nearfix.load_site(tmp_path / "site.toml")
    with nearfix.open_recording(tmp_path / "users.npz", site) as recording:
        np.testing.assert_array_equal(recording.read(), traced.samples)
        np.testing.assert_allclose(recording.positions, USERS, atol=1e-6)
    for index, station in enumerate(site.stations):
        for user, channel in zip(USERS, traced.channels[:, index], strict=True):
            wave = station.radio.response(station.pose.direct_path(user)).ravel()
            looks = to_model(station, channel).reshape(len(wave), -1)
            assert np.sum(np.abs(wave.conj() @ looks) ** 2) / len(wave) > (1 - 1e-6) * np.sum(np.abs(looks) ** 2)


def test_users_are_located_and_a_link_without_paths_is_missing():
    dataset = deepmimo([8, 4])
    dataset.datasets[1].heard[0] = 0
    traced = nearfix.from_deepmimo(dataset, snr_db=20)
    assert np.nanmean(np.abs(traced.samples - traced.channels) ** 2) == pytest.approx(0.01, rel=0.05)
    fixes = [nearfix.Locator(traced.site).locate(samples) for samples in traced.samples]
    np.testing.assert_allclose([fix.position for fix in fixes], USERS[:, :2], atol=0.02)
    assert fixes[0].stations[1].state == "missing"


def test_users_behind_an_array_are_pointed_out(caplog):
    dataset = deepmimo([8, 4])
    dataset.datasets[1].ch_params["bs_antenna"]["rotation"] = np.zeros(3)
    nearfix.from_deepmimo(dataset)
    assert caplog.messages[0].startswith('3 of 3 users are behind station "bs2"')


def test_what_cannot_be_converted_is_refused():
    scene, paths = sionna(sionna_array(1, 1), True)
    with pytest.raises(nearfix.InputError, match="Say which devices are the stations"):
        nearfix.from_sionna(scene, paths, BAND)
    with pytest.raises(nearfix.InputError, match="needs the scene and the paths"):
        nearfix.from_sionna(paths, scene)
    scene.receivers["d0"].position += 0.1
    with pytest.raises(nearfix.InputError, match="Run the solver again"):
        nearfix.from_sionna(scene, paths, BAND, stations="transmitters")

    with pytest.raises(nearfix.InputError, match="got a ndarray"):
        nearfix.from_deepmimo(np.ones((3, 1, 8, 1)))
    dataset = deepmimo([8, 1])
    dataset.datasets[2].ch_params["freq_domain"] = 0
    with pytest.raises(nearfix.InputError, match="time domain"):
        nearfix.from_deepmimo(dataset)
    dataset.datasets[1].rx_pos = USERS[:2]
    with pytest.raises(nearfix.InputError, match="different users"):
        nearfix.from_deepmimo(dataset)


def test_the_manuals_recipe_for_a_table_of_channels_seen_from_the_front():
    table = np.random.default_rng(0).permutation(32).reshape(4, 8)
    order = tuple((table.size - 1 - np.argsort(table.ravel())).tolist())
    array = nearfix.PlanarArray(4, 8, 0.1)
    station = nearfix.Station(id="a", array=array, position=(0, 0, 0), rotation=0, antenna_order=order)
    places = np.empty((32, 3))
    places[station.recorded_antennas] = station.antenna_positions
    # It faces +Y, so someone in front of it has +X on the left.
    assert (np.diff(places[table][..., 0], axis=1) < 0).all()
    assert (np.diff(places[table][..., 2], axis=0) < 0).all()
