"""Fusion's parts without HTTP, and a proxy with a limit."""

import http.client
import json
import threading
import zlib
from contextlib import closing, contextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import sqlalchemy as sa

from nearfix import Snapshot
from nearfix.messages.reports import StationReport
from nearfix.receiver import Receiver
from nearfix_services.common.agreement import shared_description
from nearfix_services.common.settings import QueueLimit
from nearfix_services.fusion.archive import Archive
from nearfix_services.fusion.feed import Feed
from nearfix_services.fusion.fuser import Fuser
from nearfix_services.fusion.inbox import Delivery, Inbox
from nearfix_services.fusion.tracks import Tracks
from nearfix_simulator.sites import paper_site

SITE = paper_site()
PAIR = replace(SITE, stations=SITE.stations[::2])
"""Each process takes seconds to start, so tests that need no more have two stations."""
DESCRIPTIONS = {station.id: shared_description(SITE, station) for station in SITE.stations}


def reports_of(epoch, received_at):
    found = {}
    for station, samples in zip(SITE.stations, epoch, strict=True):
        ((_, report),) = Receiver(SITE, station.id).estimate_packed([samples])
        measured = report.measurements.tobytes(), report.noise_variance
        found[station.id] = StationReport("ue", 0, received_at, *measured, zlib.crc32(samples.tobytes()))
    return found


def deliveries(reports, epochs, stations=None, **changes):
    """The same reports for each of these epochs."""
    made = {s: [reports[s]._replace(epoch=epoch, **changes) for epoch in epochs] for s in reports}
    return [Delivery(s, [(r, r.pack()) for r in made[s]], DESCRIPTIONS[s]) for s in stations or reports]


def new_inbox(database, deadline=3600, max_queue=1000, max_bytes=1e9, match_within=None):
    limit, withdraw = QueueLimit(max_queue, max_bytes), Tracks(database, SITE).withdraw
    return Inbox(database, len(SITE.stations), deadline, limit, lambda _: None, withdraw, match_within)


def fuse_what_is_due(database, site=SITE):
    fuser = Fuser(database, site, "default", Feed(Archive(database)), Tracks(database, site), "test", lambda _: None)
    while fuser.step() == 0:
        pass


def served(database, epoch):
    return json.loads(Archive(database).fix("ue", epoch) or "null")


def count(database, table):
    with database.read() as session:
        return session.value(sa.select(sa.func.count()).select_from(table))


class _Relay(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        status, content = 413, b"<h1>Too large</h1>"
        if len(body) <= self.server.limit:
            with closing(http.client.HTTPConnection(self.server.upstream)) as upstream:
                upstream.request("POST", self.path, body, dict(self.headers))
                reply = upstream.getresponse()
                status, content = reply.status, reply.read()
        self.server.statuses.append(status)
        self.send_response(status)
        self.send_header("content-length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@contextmanager
def limiting_proxy(url, limit):
    """Passes posts of up to `limit` bytes on to a service on loopback. It has a `url`, and lists its `statuses`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Relay) as server:
        server.upstream, server.limit, server.statuses = urlsplit(url).netloc, limit, []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def send(network, samples, first, user):
    """Samples of shape (epochs, stations, …) to running stations. Returns the last epoch's fix."""
    for s, name in enumerate(network.station_ids):
        with network.station_client(name) as station:
            station.send(Snapshot(user, epoch, snapshot) for epoch, snapshot in enumerate(samples[:, s], first))
    return network.complete_fix(user, first + len(samples) - 1)
