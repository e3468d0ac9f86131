"""Fusion's tie to one station. Each has threads of its own, so a slow station delays no other."""

import functools
import json
import logging
import time
from collections import deque
from typing import Literal

import sqlalchemy as sa
from prometheus_client import Gauge
from pydantic import TypeAdapter, ValidationError

from nearfix.client import ServiceError
from nearfix.messages import reports
from nearfix.messages.drift import ArrayCondition
from nearfix.messages.replies import SiteDescription, StationHealth, StationReadiness
from nearfix.messages.version1 import PriorBatch
from nearfix_services.common.agreement import DESCRIPTION_ROUTE, compare, fingerprint
from nearfix_services.common.database import Database
from nearfix_services.common.peer import Form, Peer, json_list
from nearfix_services.common.worker import Worker
from nearfix_services.fusion.tables import priors

log = logging.getLogger(__name__)

STATION_UP = Gauge("nearfix_station_up", "Whether the station says that it is ready", ["station"])

LINGER_SECONDS = 0.2
"""Priors wait this long for company: a delivery costs as much as a report, and fixes are the more urgent."""
_BATCH = 128
_POLL_SECONDS = 1.0
_ADOPT_SECONDS = 2.0
"""A prior is sent by the replica that made it, or after this long by any. Sending one twice is harmless."""

_PACKED = Form(reports.MEDIA_TYPE, functools.partial(reports.join, reports.PRIORS), reports.decode_priors)
_VERSION_1 = json_list(TypeAdapter(PriorBatch).validate_json)

_IS_FOR_STATION = priors.c.station == sa.bindparam("name")
_WAITING = (
    sa.select(priors.c.event, priors.c.body, priors.c.packed)
    .where(_IS_FOR_STATION, (priors.c.replica == sa.bindparam("me")) | (priors.c.created_at < sa.bindparam("before")))
    .order_by(priors.c.event)
    .limit(_BATCH)
)
_SENT = sa.select(priors.c.event).where(_IS_FOR_STATION, priors.c.event.in_(sa.bindparam("sent")))
_REMOVE = priors.delete().where(
    _IS_FOR_STATION, priors.c.event.in_(_SENT.with_for_update(skip_locked=True).correlate(None))
)


class Link:
    def __init__(
        self, station_id: str, peer: Peer, reader: Peer, description: bytes, database: Database, replica: str
    ) -> None:
        """`peer` has the station's token and `reader` the clients'. `description` is of fusion's own site."""
        self.health = StationHealth(id=station_id, state="unknown")
        self.array: ArrayCondition | None = None
        """What the station says of its antennas; None while it cannot be asked."""
        self.courier = Worker(f"priors to {station_id}", self._deliver)
        self.watcher = Worker(f"health of {station_id}", self._watch)
        self._id, self._peer, self._database, self._replica = station_id, peer, database, replica
        self._reader, self._description = reader, description
        self._compared: tuple[str | None, list[str]] = fingerprint(description), []
        # The rows under way, and those of their priors that the station does not have yet.
        self._events: list[int] = []
        self._unsent: dict[Form, deque[bytes]] = {}

    def _deliver(self) -> float:
        if not self._events:
            self._take_waiting()
        if not self._events:
            return _POLL_SECONDS
        for form, unsent in self._unsent.items():
            self._peer.deliver("/v1/priors", unsent, form)
        with self._database.write(durable=False) as session:
            session.run(_REMOVE, name=self._id, sent=self._events)
        was_full, self._events = len(self._events) == _BATCH, []
        return 0 if was_full else _POLL_SECONDS

    def _take_waiting(self) -> None:
        with self._database.read() as session:
            waiting = session.run(_WAITING, name=self._id, me=self._replica, before=time.time() - _ADOPT_SECONDS)
        self._unsent = {
            _VERSION_1: deque(body.encode() for _, body, _ in waiting if body),
            _PACKED: deque(one for _, _, packed in waiting for one in _split(packed or b"")),
        }
        self._events = [event for event, _, _ in waiting]

    def _watch(self) -> float:
        self.health, self.array = self._ask()
        STATION_UP.labels(self._id).set(self.health.state == "ready")
        return _POLL_SECONDS

    def _ask(self) -> tuple[StationHealth, ArrayCondition | None]:
        try:
            answer = StationReadiness.model_validate_json(self._peer.probe("/readyz"))
            differences = self._differences(answer.site) if answer.id == self._id else []
        except ServiceError as error:
            state: Literal["starting", "down"] = "starting" if error.code == "starting" else "down"
            return StationHealth(id=self._id, state=state, reason=str(error)), None
        except ValidationError:
            return StationHealth(id=self._id, state="down", reason="What answers at its url is not a station."), None
        if answer.id != self._id:
            return StationHealth(id=self._id, state="down", reason=f"Station {answer.id} answers at its url."), None
        health = StationHealth(
            id=self._id,
            state="ready",
            backlog=answer.backlog,
            last_report_age_s=answer.last_report_age_s,
            site_differences=differences,
        )
        return health, self._array(answer)

    def _array(self, answer: StationReadiness) -> ArrayCondition | None:
        """The details name a user, so they are not in /readyz, which needs no token."""
        if answer.array != "changed":
            return ArrayCondition(is_judged=answer.array == "sound")
        try:
            return ArrayCondition.model_validate_json(self._reader.probe("/v1/array"))
        except (ServiceError, ValidationError):
            return None

    def _differences(self, site: str | None) -> list[str]:
        """The station is asked for its description only when the fingerprint of that changes."""
        if site is not None and site != self._compared[0]:
            try:
                theirs = SiteDescription.model_validate_json(self._reader.probe(DESCRIPTION_ROUTE)).settings
            except ServiceError as error:
                return [] if site == fingerprint(self._description) else [f"it does not say how. {error}"]
            self._compared = site, compare(json.dumps(theirs).encode(), self._description)
            if differences := self._compared[1]:
                log.warning(
                    "A station runs on another site file", extra={"station": self._id, "differences": differences}
                )
        return [] if site is None else self._compared[1]


def _split(packed: bytes) -> list[bytes]:
    try:
        return [one for _, one in reports.read_all(reports.read_prior, packed)]
    except reports.UNREADABLE:
        log.exception("Left out damaged priors")
        return []
