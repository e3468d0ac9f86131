"""The work behind `nearfix replay`."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass

import numpy as np
from pydantic import ValidationError

from nearfix.client import ServiceError, user_path
from nearfix.errors import InputError, NearfixError
from nearfix.messages.limits import MAX_EPOCH, MIN_EPOCH
from nearfix.messages.snapshots import Snapshot
from nearfix.recordings import Recording
from nearfix.recordings.recording import snapshots
from nearfix.site.description import describe_site, describe_station, differences
from nearfix.support.text import counted, listing, printable, quoted
from nearfix.types import ComplexArray
from nearfix_cli.connecting import TOKEN_REMEDIES, Connection
from nearfix_cli.recording_options import REPLAYED_USER

_TICK = 0.02
"""Seconds of a paced replay that may travel in one request."""
_REMEDIES = TOKEN_REMEDIES | {409: "Choose another --user or --epoch-offset."}


@dataclass(frozen=True)
class Replay(Connection):
    user: str
    epoch_offset: int

    def __post_init__(self) -> None:
        super().__post_init__()
        Snapshot(self.user, 0, np.ones(1, np.complex128)).check()

    def send(self, recording: Recording, rate: float | None, advance: Callable[[int], None]) -> str:
        """Send every epoch, and say what was sent.

        The stations move in step, so that fusion gets an epoch's reports together.
        """
        first, last = (int(epoch) + self.epoch_offset for epoch in (recording.epochs.min(), recording.epochs.max()))
        if first < MIN_EPOCH or last > MAX_EPOCH:
            raise InputError(f"--epoch-offset makes the epochs {first} to {last}, beyond a signed 64-bit integer.")
        users = self._users(recording)
        names = list(dict.fromkeys(users))
        for name in names:
            Snapshot(name, 0, np.ones(1, np.complex128)).check()
        done = sent = new = 0
        with ExitStack() as stack:
            clients = [stack.enter_context(self.client(s.url)) for s in self.site.stations]
            pool = stack.enter_context(ThreadPoolExecutor(min(len(clients), 64)))
            for samples in _paced(recording, rate):
                batches = self._batches(recording, users, done, samples)
                replies = [pool.submit(client.send, batch) for client, batch in zip(clients, batches, strict=True)]
                for station, reply in zip(self.site.stations, replies, strict=True):
                    try:
                        new += reply.result()
                    except ServiceError as error:
                        raise _stopped(station.id, error, done, len(recording)) from None
                done, sent = done + len(samples), sent + sum(map(len, batches))
                advance(len(samples))
        known = f", of which they had {sent - new} already" if new < sent else ""
        fixes = f"\nFixes: {self.site.fusion_url}{user_path(names[0])}/fixes" if self.site.fusion_url else ""
        return (
            f"Sent epochs {first} to {last} of {'users' if len(names) > 1 else 'user'} {listing(map(quoted, names))}: "
            f"{counted(sent, 'snapshot')} to {counted(len(clients), 'station')}{known}.{fixes}"
        )

    def disagreements(self) -> list[str]:
        """A sentence for each way in which running services' site files differ from this one."""
        services = [(s.id, s.url, describe_station(self.site, s)) for s in self.site.stations]
        by_cause: dict[str, list[str]] = defaultdict(list)
        for name, url, ours in [("fusion", self.site.fusion_url, describe_site(self.site)), *services]:
            # Sending says what is wrong with a service that does not answer.
            with suppress(ServiceError, ValidationError), self.client(url, 0) if url else nullcontext() as client:
                if found := client and differences(client.site_settings(), ours):
                    by_cause[listing(found)].append(name)
        return [
            printable(f"The site file of {listing(names)} differs from this one, and the fixes follow theirs: {cause}.")
            for cause, names in by_cause.items()
        ]

    def _users(self, recording: Recording) -> list[str]:
        """Each epoch's. Several users keep their own names, behind the one that was asked for."""
        if recording.users is None or (recording.users == recording.users[0]).all():
            return [self.user] * len(recording)
        prefix = "" if self.user == REPLAYED_USER else f"{self.user}-"
        return [prefix + name for name in recording.users.tolist()]

    def _batches(
        self, recording: Recording, users: list[str], first: int, samples: ComplexArray
    ) -> list[list[Snapshot]]:
        batches: list[list[Snapshot]] = [[] for _ in self.site.stations]
        for place, row in enumerate(samples, first):
            epoch = int(recording.epochs[place]) + self.epoch_offset
            time_s = None if recording.times is None else float(recording.times[place])
            for batch, own, carriers in zip(
                batches, snapshots(self.site, row), recording.carriers_at(place), strict=True
            ):
                if own is not None:
                    has_gaps = bool(np.isnan(own).any())
                    batch.append(
                        Snapshot(users[place], epoch, own, time_s=time_s, has_gaps=has_gaps, carriers=carriers)
                    )
        return batches


def _paced(recording: Recording, rate: float | None) -> Iterator[ComplexArray]:
    """Runs of epochs, each when it is due. After a stall the pace resumes; it does not rush to catch up."""
    if rate is None:
        yield from recording.blocks()
        return
    size, due = max(1, int(min(rate * _TICK, len(recording)))), time.monotonic()
    for block in recording.blocks():
        for start in range(0, len(block), size):
            time.sleep(max(0.0, due - time.monotonic()))
            yield (part := block[start : start + size])
            due = max(due + len(part) / rate, time.monotonic() - 10 * _TICK)


def _stopped(station_id: str, error: ServiceError, done: int, total: int) -> NearfixError:
    remedy = _REMEDIES.get(error.status or 0, "Running the same replay again is safe.")
    return NearfixError(
        f"Stopped after {done} of {total} epochs, at station {station_id}. {printable(str(error))} {remedy}"
    )
