"""Panels over a band, a combiner and antennas around the user, through real processes."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from nearfix import Locator, ServiceError, Snapshot
from nearfix.recordings.writing import write_recording
from nearfix_simulator.scenes import OpenScene, random_positions
from nearfix_simulator.sites import factory_site, studio_site
from tests.cli.support import nearfix
from tests.support.processes import FUSION, Network, eventually


@pytest.fixture(scope="module")
def factory(tmp_path_factory):
    """Two panels, the second behind a combiner, and three users whom they have been sent."""
    site, rng = factory_site(), np.random.default_rng(3)
    band = site.stations[0].subcarriers[::4]
    combiner = np.exp(2j * np.pi * rng.random((24, 64))) / 8
    first, second = site.stations[0], site.stations[2]
    site = replace(
        site, stations=(replace(first, subcarriers=band), replace(second, subcarriers=band, combiner=combiner))
    )
    users = np.array([[12.0, 8.0, 0.5], [12.1, 8.0, 0.5], [12.2, 8.0, 0.5]])
    uplinks = [OpenScene().uplink(site, user, rng, 20) for user in users]
    with Network(site, tmp_path_factory.mktemp("factory")) as network:
        network.start()
        for epoch, uplink in enumerate(uplinks):
            network.submit("ue", epoch, uplink.samples, time_s=100 + epoch / 10)
        yield SimpleNamespace(network=network, users=users, uplinks=uplinks, site=site, ids=network.station_ids)


def test_fixes_are_in_space_timed_and_equal_to_the_librarys(factory):
    locator = Locator(factory.site)
    for epoch, uplink in enumerate(factory.uplinks):
        factory.network.complete_fix("ue", epoch)
        with factory.network.fusion_client() as fusion:
            fix = fusion.fix("ue", epoch)
        assert (fix.status, fix.time_s, np.shape(fix.covariance_m2)) == ("ok", 100 + epoch / 10, (3, 3))
        assert fix.position_m == pytest.approx(factory.users[epoch], abs=0.1)
        assert fix.position_m == pytest.approx(locator.locate(uplink.samples).position, abs=1e-7)
        assert fix.ellipsoid_95.semi_axes_m[0] >= fix.ellipse_95.semi_major_m
        path = fix.stations[0].paths[fix.stations[0].path]
        x, y, z = factory.site.stations[0].frame @ (factory.users[epoch] - factory.site.stations[0].position)
        assert path.azimuth_deg == pytest.approx(np.degrees(np.arctan2(y, x)), abs=0.3)
        assert path.elevation_deg == pytest.approx(np.degrees(np.arctan2(z, np.hypot(x, y))), abs=0.3)
        assert path.coordinates == ("cosine", "inverse_range_per_m", "up_cosine", "delay_s")
        assert np.shape(path.wavefront_covariance) == (4, 4)


def test_channels_are_at_the_antennas_and_refined_as_the_library_does(factory):
    expected = Locator(factory.site).run(factory.uplinks[0].samples)
    for index, name in enumerate(factory.ids):
        factory.network.complete_fix("ue", 0)
        eventually(lambda: factory.network.metric(FUSION, "nearfix_queue_depth") == 0)
        with factory.network.station_client(name) as station:
            channel = station.channel("ue", 0, stage="refined").channel.to_array()
            assert channel.shape == (64, 32)
            np.testing.assert_allclose(channel, expected.refined[index].channel, rtol=1e-4)
            np.testing.assert_array_equal(station.channel("ue", 0, subcarrier=5).channel.to_array(), channel[:, 5])
            np.testing.assert_array_equal(next(station.channels("ue")).estimate.channel, channel)
            np.testing.assert_array_equal(next(station.channels("ue", subcarrier=5)).estimate.channel, channel[:, 5])
            with pytest.raises(ServiceError, match="from 0 to 31"):
                station.channel("ue", 0, subcarrier=32)


def test_a_panels_pictures_peak_at_its_strongest_path(factory):
    for name in factory.ids:
        path = factory.network.wait_for(name, "/v1/users/ue/channels/0?subcarrier=0")["paths"][0]
        picture = factory.network.get(name, "/v1/users/ue/power-maps/0?columns=90&rows=60").json()
        rows, columns = np.nonzero(np.array(picture["power_db"]) == 0)
        assert np.mean(np.take(picture["angles_deg"], columns)) == pytest.approx(path["azimuth_deg"], abs=3)
        assert np.mean(np.take(picture["elevations_deg"], rows)) == pytest.approx(path["elevation_deg"], abs=3)
        profile = picture["delay_profile"]
        assert profile["delays_s"][np.argmax(profile["power_db"])] == pytest.approx(path["delay_s"], abs=1.5e-9)


def test_the_site_says_what_each_station_takes_and_the_wrong_shape_is_explained(factory):
    site = factory.network.get(FUSION, "/v1/site").json()
    assert site["height_range_m"] == list(factory.site.height_range)
    facts = [(s["kind"], s["rows"], s["subcarriers"], s["outputs"], s["snapshot_shape"]) for s in site["stations"]]
    assert facts == [("panel", 8, 32, None, [64, 32]), ("panel", 8, 32, 24, [24, 32])]
    samples = factory.uplinks[0].samples[0]
    with factory.network.station_client(factory.ids[0]) as station:
        with pytest.raises(ServiceError, match=r"32 by 64 samples.*64 antennas by 32 subcarriers.*\[antenna\]"):
            station.send(Snapshot("wrong", 0, samples.T))
        with pytest.raises(ServiceError, match="only the paper's radio"):
            station.send(Snapshot("wrong", 0, samples, algorithm="published"))


def test_a_replay_carries_bands_times_and_gaps_to_a_track(factory, tmp_path):
    samples = np.full((3, 2, 64, 32), np.nan, np.complex64)
    for epoch, uplink in enumerate(factory.uplinks):
        samples[epoch, 0], samples[epoch, 1, :24] = uplink.samples
    samples[2, 0, 0, 0] = np.nan
    write_recording(tmp_path / "walk.npz", samples, times=np.array([5.0, 5.1, 5.2]))
    nearfix("replay", factory.network.site_file, tmp_path / "walk.npz")
    fix = [factory.network.complete_fix("replay", epoch) for epoch in range(3)][-1]
    assert (fix["status"], fix["time_s"], [s["state"] for s in fix["stations"]]) == ("ok", 5.2, ["used", "used"])
    with factory.network.fusion_client() as fusion:
        assert fusion.track("replay").position_m == pytest.approx(factory.users[2], abs=0.1)
        assert [state.time_s for state in fusion.track_history("replay")] == [5.0, 5.1, 5.2]
        assert next(fusion.track_stream(user="replay", after=0)).user == "replay"


def send_examples(network):
    for name in network.station_ids:
        body = network.get(name, "/openapi.json").json()["paths"]["/v1/snapshots"]["post"]["requestBody"]
        example = body["content"]["application/json"]["examples"]["example"]["value"]
        assert network.post(name, "/v1/snapshots", json=example).status_code == 202
    return network.complete_fix("example", 1)


def test_the_examples_of_any_radio_give_a_fix(factory):
    middle = [*np.mean(factory.site.area, axis=0), factory.site.user_height]
    assert send_examples(factory.network)["position_m"] == pytest.approx(middle, abs=0.1)


def test_one_station_around_the_user_gives_places_a_floor_map_and_a_fix(tmp_path):
    site, rng = studio_site(), np.random.default_rng(1)
    (user,) = random_positions(site, OpenScene(), rng, 1)
    with Network(site, tmp_path) as network:
        network.start().submit("ue", 0, OpenScene().uplink(site, user, rng, 20).samples)
        fix, (name,) = network.complete_fix("ue", 0), network.station_ids
        (verdict,) = fix["stations"]
        assert fix["position_m"] == pytest.approx(user, abs=0.02)
        assert (verdict["paths"], verdict["places"][verdict["path"]]["position_m"][:2]) == (
            [],
            pytest.approx(user, abs=0.02),
        )
        eventually(lambda: network.metric(FUSION, "nearfix_queue_depth") == 0)
        channel = network.get(name, "/v1/users/ue/channels/0").json()
        assert (len(channel["channel"]["re"]), bool(channel["places"])) == (site.stations[0].array.antennas, True)
        with network.station_client(name) as station:
            (paged,) = station.channels("ue")
        assert paged.estimate.places[0].position.tolist() == channel["places"][0]["position_m"]
        picture = network.get(name, "/v1/users/ue/power-maps/0?columns=200&rows=200").json()
        row, column = np.unravel_index(np.argmax(picture["power_db"]), (200, 200))
        assert (picture["x_m"][column], picture["y_m"][row]) == pytest.approx(user, abs=0.1)
        (layout,) = network.get(FUSION, "/v1/site").json()["stations"]
        np.testing.assert_allclose(layout["antenna_positions_m"], site.stations[0].antenna_positions)


def test_a_whole_5g_carrier_passes_as_json_and_as_binary(tmp_path):
    site = factory_site()
    station = replace(site.stations[0], subcarriers=tuple(30e3 * (np.arange(3276) - 1637.5)))
    site, rng = replace(site, stations=(station,)), np.random.default_rng(2)
    uplink = OpenScene().uplink(site, np.array([12.0, 8.0, 1.0]), rng, 10)
    with Network(site, tmp_path) as network, network.start(station.id).station_client(station.id) as client:
        network.submit("ue", 0, uplink.samples)
        assert client.send(Snapshot("ue", 0, uplink.samples[0])) == 0
        found = eventually(lambda: client.channel("ue", 0)).channel.to_array()
        assert np.linalg.norm(found - uplink.channels[0]) < 0.02 * np.linalg.norm(found)
        picture = network.get(station.id, "/v1/users/ue/power-maps/0?columns=36&rows=8").json()
        assert max(picture["delay_profile"]["power_db"]) == 0
