"""Tells of drift: in replies, in the metrics and in the log."""

import logging
from collections.abc import Mapping

from prometheus_client import Gauge

from nearfix.drift.monitor import Findings
from nearfix.drift.wording import alarm
from nearfix.messages.drift import Drift
from nearfix.site.model import Site
from nearfix_services.fusion.drift.store import Key

log = logging.getLogger(__name__)

STATION_DRIFT = Gauge("nearfix_station_drift", "1 while the station has drifted in this way", ["station", "kind"])
WALL_DRIFT = Gauge("nearfix_wall_drift", "1 while the wall is not trusted", ["wall"])
_STATION_KINDS = "turned", "moved", "phases", "antennas"


class Alarms:
    def __init__(self, site: Site, site_file: str) -> None:
        self.stations: dict[str, Drift] = {}
        self.walls: dict[str, Drift] = {}
        self._site, self._site_file = site, site_file
        self._shown: Findings | None = None

    def show(self, found: Findings, times: Mapping[Key, float]) -> None:
        """A fault of the array comes before one of the pose, since it also bends the directions."""
        if found == self._shown:
            return
        stations, walls = dict[str, Drift](), dict[str, Drift]()
        for station in self._site.stations:
            topic = "arrays" if station.id in found.arrays else "poses"
            if change := getattr(found, topic).get(station.id):
                stations[station.id] = alarm(station, change, times[topic, station.id], self._site_file)
            for kind in _STATION_KINDS:
                STATION_DRIFT.labels(station.id, kind).set(change is not None and change.kind == kind)
        for wall in self._site.walls:
            if change := found.walls.get(wall.id):
                walls[wall.id] = alarm(wall, change, times["walls", wall.id], self._site_file)
            WALL_DRIFT.labels(wall.id).set(change is not None)
        _log("station", self.stations, stations)
        _log("wall", self.walls, walls)
        self.stations, self.walls, self._shown = stations, walls, found


def _log(subject: str, earlier: dict[str, Drift], later: dict[str, Drift]) -> None:
    for name, drift in later.items():
        if drift != earlier.get(name):
            details = {subject: name, "kind": drift.kind, "reason": drift.message, "commands": drift.commands}
            log.warning("Drift", extra=details)
    for name in earlier.keys() - later.keys():
        log.info("The drift has ended", extra={subject: name})
