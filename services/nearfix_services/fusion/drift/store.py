"""The findings on drift in the database, where they outlast a restart and all replicas see them."""

import hashlib
import logging
import time
from collections import defaultdict
from dataclasses import fields
from typing import Any

import sqlalchemy as sa
from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_json

from nearfix.drift.monitor import Findings
from nearfix.messages.drift import Change
from nearfix.site.model import Site
from nearfix_services.common.agreement import fingerprint, shared_description
from nearfix_services.common.database import Database
from nearfix_services.fusion.tables import findings

log = logging.getLogger(__name__)

Key = tuple[str, str]
"""A field of `Findings`, and the id of a station or a wall."""

_BODY: TypeAdapter[Change | float] = TypeAdapter(Change | float)
_ALL = sa.select(findings)
_REMOVE = findings.delete().where(*(column == sa.bindparam(column.name) for column in findings.primary_key))


class FindingStore:
    """A finding holds for one description of its station or wall. So it ends when a mended site file is served."""

    def __init__(self, database: Database, site: Site) -> None:
        self._database = database
        stations = {station.id: fingerprint(shared_description(site, station)) for station in site.stations}
        walls = {
            wall.id: hashlib.sha256(to_json([wall.corners, wall.hit_rate])).hexdigest()[:16] for wall in site.walls
        }
        self._fingerprints = {"poses": stations, "arrays": stations, "walls": walls, "hit_rates": walls}
        insert = database.insert(findings)
        self._put = insert.on_conflict_do_update(
            index_elements=list(findings.primary_key), set_={"body": insert.excluded.body}
        )

    def load(self) -> tuple[Findings, dict[Key, float]]:
        """The findings, and when each was first made. One that cannot be read is left to be made again."""
        with self._database.read() as session:
            rows = session.run(_ALL)
        found, times = defaultdict[str, dict[str, Any]](dict), dict[Key, float]()
        for topic, name, described, since, body in rows:
            if self._fingerprints.get(topic, {}).get(name) == described:
                try:
                    found[topic][name], times[topic, name] = _BODY.validate_json(body), since
                except ValidationError:
                    log.debug("Left out a damaged finding", extra={"topic": topic, "subject": name})
        return Findings(**found), times

    def save(self, earlier: Findings, later: Findings) -> None:
        """Write only what differs, which leaves alone what another replica has found meanwhile."""
        old, new = _flat(earlier), _flat(later)
        changed = [
            self._row(key) | {"since": time.time(), "body": to_json(value).decode()}
            for key, value in sorted(new.items())
            if value != old.get(key)
        ]
        with self._database.write() as session:
            session.run_each(self._put, changed)
            session.run_each(_REMOVE, [self._row(key) for key in sorted(old.keys() - new.keys())])

    def _row(self, key: Key) -> dict[str, object]:
        topic, name = key
        return {"topic": topic, "name": name, "fingerprint": self._fingerprints[topic][name]}


def _flat(found: Findings) -> dict[Key, object]:
    return {(topic.name, name): value for topic in fields(found) for name, value in getattr(found, topic.name).items()}
