"""Steady load for fault tests, and the audit that follows it."""

import threading
import time
from contextlib import suppress

import numpy as np

from nearfix import Locator, ServiceError, Snapshot
from tests.support.processes import FUSION, PATIENCE, eventually

BATCH, BURST = 4, 64


class Radios:
    """Sends small batches to every station while the block runs, and remembers which got a 202.

    A batch that fails is sent again until the station takes it, as a radio would, so the stations drift apart.
    They send only as far as `advance` allows, so that a slow machine does not pile up more work than a fast one.
    """

    def __init__(self, network, samples):
        self.network, self.samples = network, samples
        self.accepted = dict.fromkeys(network.station_ids, 0)
        self._until, self._running = 0, True
        self._threads = [threading.Thread(target=self._send, args=[name], daemon=True) for name in self.accepted]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, error, *_):
        try:
            if not error:
                eventually(lambda: min(self.accepted.values()) == self._until)
        finally:
            self._running = False
            for thread in self._threads:
                thread.join(PATIENCE)

    def advance(self):
        """Allow about a second more of load, and wait until it is under way."""
        before = max(self.accepted.values())
        self._until = before + BURST
        eventually(lambda: max(self.accepted.values()) > before)

    def _send(self, name):
        index = self.network.station_ids.index(name)
        with self.network.station_client(name, retry_for=0) as station:
            while self._running:
                epochs = range(self.accepted[name], min(self.accepted[name] + BATCH, self._until))
                with suppress(ServiceError):
                    station.send([Snapshot("ue", e, self.samples[e % len(self.samples), index]) for e in epochs])
                    self.accepted[name] += len(epochs)
                time.sleep(0.06)


def audit(radios, fusion=FUSION):
    """Every accepted snapshot is in its fix, and every channel is what one undisturbed process makes of it."""
    network, (count,) = radios.network, set(radios.accepted.values())
    for name in (*network.station_ids, fusion):
        eventually(lambda name=name: network.metric(name, "nearfix_queue_depth") == 0, 120)
    locator = Locator(network.site)
    expected = [locator.run(samples) for samples in radios.samples]
    with network.fusion_client(fusion) as client:
        fixes = list(client.history("ue"))
    assert [fix.epoch for fix in fixes] == list(range(count))
    for fix in fixes:
        assert all(station.state != "missing" for station in fix.stations)
        np.testing.assert_allclose(fix.position_m, expected[fix.epoch % len(expected)].fix.position, atol=1e-7)
    for index, name in enumerate(network.station_ids):
        with network.station_client(name) as station:
            found = [each.estimate.channel for each in station.channels("ue")]
        best = [expected[epoch % len(expected)].refined[index].channel for epoch in range(count)]
        np.testing.assert_allclose(found, best, rtol=1e-5)
    return fixes


def assert_complete(stream, fixes):
    """The stream holds each revision of these fixes once, under consecutive ids from 1. Returns those events."""
    revisions = sorted((fix.epoch, revision + 1) for fix in fixes for revision in range(fix.revision))
    events = [next(stream) for _ in revisions]
    assert [event for event, _ in events] == list(range(1, len(revisions) + 1))
    assert sorted((fix.epoch, fix.revision) for _, fix in events) == revisions
    return events
