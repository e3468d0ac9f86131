"""Channels in pages: through a real station, from one without HTTP, and as bytes."""

import struct
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import sqlalchemy as sa

from nearfix import InputError, Locator, ServiceError, Snapshot
from nearfix.messages import channels
from nearfix.messages.channels import ChannelPage, PackedChannel, decode_page, encode_page
from nearfix.messages.limits import MAX_EPOCH
from nearfix.receiver import Receiver
from nearfix_services.station import channels as reading
from nearfix_services.station import tables
from nearfix_services.station.history import Selection
from nearfix_services.station.service import StationService
from nearfix_services.station.settings import StationSettings
from tests.services.support import SITE
from tests.support.processes import eventually

USER, EPOCHS = "paged/channels", 6
ROUTE = "/v1/users/paged%2Fchannels/channels"


@pytest.fixture(scope="module")
def station(network, walk):
    """The client of a station that has refined the user's channels."""
    for index, name in enumerate(network.station_ids):
        with network.station_client(name) as client:
            client.send([Snapshot(USER, e, walk.samples[e, index], time_s=100.0 + e) for e in range(EPOCHS)])
    locator = Locator(SITE)
    expected = [locator.run(samples).refined[0].channel for samples in walk.samples[:EPOCHS]]
    with network.station_client("bs1") as client:

        def is_final():  # a fix that was made at its deadline gives a prior that a later one replaces
            found = [each.estimate.channel for each in client.channels(USER) if each.stage == "refined"]
            return len(found) == EPOCHS and np.allclose(found, expected, rtol=1e-5, atol=0)

        eventually(is_final)
        yield client


@pytest.mark.parametrize("stage", [None, "initial"])
def test_a_page_holds_what_each_channel_gives_alone(network, station, stage):
    query = {"stage": stage} if stage else {}
    listed = network.get("bs1", ROUTE, params=query).json()["channels"]
    found = list(station.channels(USER, stage=stage))
    assert [(each.epoch, each.time_s) for each in found] == [(e, 100.0 + e) for e in range(EPOCHS)]
    for each, spelt in zip(found, listed, strict=True):
        alone = network.get("bs1", f"{ROUTE}/{each.epoch}", params=query).json()
        assert spelt == alone | {"time_s": each.time_s}
        assert (each.stage, each.algorithm, each.reason) == (stage or "refined", "default", None)
        assert each.estimate.noise_variance == alone["noise_variance"]
        assert [path.cosine for path in each.estimate.paths] == [path["cosine"] for path in alone["paths"]]
        assert each.estimate.channel.imag.tolist() == alone["channel"]["im"]


def test_pages_follow_each_other_and_keep_to_the_range(network, station, monkeypatch):
    monkeypatch.setattr("nearfix.client.MAX_PAGE", 2)

    def epochs(user=USER, **limits):
        return [each.epoch for each in station.channels(user, **limits)]

    assert epochs() == list(range(EPOCHS))
    assert epochs(first_epoch=1, last_epoch=3) == epochs(since=101, until=104) == [1, 2, 3]
    assert epochs("nobody") == []
    queries = {"limit": 4}, {"limit": 2, "after": 3}, {"after": MAX_EPOCH}
    pages = [ChannelPage.model_validate_json(network.get("bs1", ROUTE, params=query).content) for query in queries]
    assert [([each.epoch for each in page.channels], page.next) for page in pages] == [
        ([0, 1, 2, 3], 3),
        ([4, 5], None),
        ([], None),
    ]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"subcarrier": 1}, "no subcarrier 1"), ({"stage": "refined"}, "stage"), ({"since": 2, "until": 1}, "Swap")],
)
def test_an_impossible_request_is_explained(station, options, words):
    with pytest.raises(ServiceError, match=words) as refusal:
        list(station.channels(USER, **options))
    assert refusal.value.status == 422


@pytest.fixture
def service(tmp_path, walk):
    """It has four estimated snapshots and a fifth that waits. No worker runs, so it calls nobody."""
    service = StationService(replace(SITE, fusion_url="http://127.0.0.1"), "bs1", StationSettings(data=tmp_path))
    with closing(service.database):
        snapshots = [Snapshot("ue", epoch, walk.samples[epoch, 0]) for epoch in range(5)]
        service.store.accept([snapshots[:4]])
        while service.estimation.step() == 0:
            pass
        service.store.accept([snapshots[4:]])
        yield service


def read_page(service):
    reader = reading.ChannelReader(service, "ue", refine=True, subcarrier=None, look=None)
    return reader, *reader.page(Selection("ue"), 10)


def test_a_snapshot_without_a_channel_says_why_and_ends_no_page(service, monkeypatch):
    with service.database.write() as session:
        session.run(sa.update(tables.snapshots).where(tables.snapshots.c.epoch == 1).values(record=b"damaged"))
    rebuild, breaking = Receiver.channel, service.store.find("ue", 2).snapshot.samples

    def channel(receiver, estimate, samples, **options):
        return 1 / 0 if np.array_equal(samples, breaking) else rebuild(receiver, estimate, samples, **options)

    monkeypatch.setattr(Receiver, "channel", channel)
    reader, packed, has_more = read_page(service)
    found, _ = decode_page(encode_page(packed, has_more))
    assert [each.stage for each in found] == ["initial", "failed", "failed", "initial", "pending"]
    for each, words in zip(found, [None, "damaged", "log", None, "not yet"], strict=True):
        assert words in each.reason if words else each.reason is None
        assert (each.estimate is None) == bool(words)
    assert (
        ChannelPage(channels=[reader.spelt(each) | {"time_s": None} for each in packed], next=None).channels[4].reason
    )


@pytest.mark.parametrize(("limit", "value", "count"), [("PAGE_SAMPLES", 512, 2), ("PAGE_SECONDS", -1, 1)])
def test_a_page_ends_at_its_size_or_its_time_but_is_never_empty(service, monkeypatch, limit, value, count):
    monkeypatch.setattr(reading, limit, value)
    _, found, has_more = read_page(service)
    assert (len(found), has_more) == (count, True)


def test_the_documented_layout_is_written_and_read():
    values = np.arange(12).reshape(2, 3, 2) * (1 + 2j)
    record = struct.pack("<hhi4d16d4d3d", 0, 0, 3, 0.5, 0.1, 0, 0, *np.eye(4).ravel(), *[np.inf] * 4, 1, 2, 0)
    page = b"NFXC" + struct.pack("<HHB", 1, 1, 1) + struct.pack("<qdd3IHHBB", -7, 1.5, 0.25, 2, 3, 2, 1, 0, 3, 1)
    page += record + struct.pack("<24d", *[part for n in range(12) for part in (n, 2 * n)])
    assert encode_page([PackedChannel(-7, 1.5, "refined", "default", "", 0.25, record, values)], True) == page
    (found,), has_more = decode_page(page)
    (path,) = found.estimate.paths
    assert (has_more, found.epoch, found.time_s, path.cosine, path.range, path.gain) == (True, -7, 1.5, 0.5, 10, 1 + 2j)
    np.testing.assert_array_equal(found.estimate.channel, values)
    for damaged in [*(page[:end] for end in range(len(page))), page + b"\0", b"<html>Sign in</html>"]:
        with pytest.raises(InputError, match="page"):
            decode_page(damaged)
    with pytest.raises(InputError, match=r"version 2.*Upgrade"):
        decode_page(channels.MAGIC + b"\2" + page[5:])
