"""A station that runs a guest estimator, as a real process."""

from dataclasses import replace

import numpy as np
import pytest

from examples.my_estimator import StrongestBeam
from nearfix import LinearArray, Locator
from nearfix_simulator.scenes import OpenScene
from nearfix_simulator.sites import paper_site
from tests.support.processes import Network


def test_the_fix_and_the_channel_are_the_guests(tmp_path):
    site = paper_site()
    site = replace(site, stations=tuple(replace(s, array=LinearArray(64, 0.003)) for s in site.stations[::2]))
    samples = OpenScene().uplink(site, (25, 18), np.random.default_rng(0)).samples
    expected = Locator(site, estimator=StrongestBeam).run(samples)
    with Network(site, tmp_path, {"NEARFIX_ESTIMATOR": "examples.my_estimator:StrongestBeam"}) as network:
        network.start()
        network.submit("ue", 0, samples)
        network.complete_fix("ue", 0)
        with network.fusion_client() as fusion, network.station_client("bs1") as station:
            position, channel = fusion.fix("ue", 0).position_m, station.channel("ue", 0).channel.to_array()
    assert position == pytest.approx(expected.fix.position, abs=1e-7)
    assert position != pytest.approx(Locator(site).locate(samples).position, abs=1e-4)
    np.testing.assert_allclose(channel, expected.initial[0].channel, rtol=1e-4)
