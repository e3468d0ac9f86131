"""One run of `nearfix feed`: it starts the threads, says how they fare, and sums up."""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from nearfix.errors import NearfixError
from nearfix.front_ends.protocol import FrontEnd, Skips
from nearfix.support.text import counted, listing, printable
from nearfix_cli.connecting import TOKEN_REMEDIES, Connection
from nearfix_cli.feeding.outbox import Outbox
from nearfix_cli.feeding.source import Options, Source, assign
from nearfix_cli.terminal import remark, say, unwinding_on_termination

SAME_FILES = "The stations and fusion need this site file, and for 5G the same --front-end."

_TICK_SECONDS = 0.05
_BEHIND_SECONDS = 2.0
_SILENT_SECONDS = 10.0
_REMINDER_SECONDS = 10.0
"""Between two reports of a lag, or of drops."""
_SKIPS_SECONDS = 60.0
"""Between two reports of skipped input, unless there is a new reason."""
_LAST_SECONDS = 2.0
"""For the waiting snapshots to leave, once the command is stopped."""


def run(front_end: FrontEnd, arguments: Sequence[str], connection: Connection, options: Options) -> None:
    skips, drops = Skips(), Skips()
    assigned = assign(arguments, front_end.site, once=options.once)
    sources = [Source(place, stations, front_end, options, skips) for place, stations in assigned]
    outboxes = {
        station.id: Outbox(station.id, connection.client(station.url, 0), options.buffer, drops)
        for source in sources
        for station in source.stations
    }
    senders = [threading.Thread(target=outbox.run, daemon=True) for outbox in outboxes.values()]
    readers = [threading.Thread(target=source.run, args=(outboxes,), daemon=True) for source in sources]
    watch = _Watch(sources, list(outboxes.values()), skips, drops, is_live=not options.once)
    remark("Note", [f"Feeding {listing(outboxes)}." + " Ctrl-C stops." * (not options.once)])
    try:
        with suppress(KeyboardInterrupt, SystemExit), unwinding_on_termination():
            for thread in (*senders, *readers):
                thread.start()
            while not all(source.has_ended for source in sources) or any(map(len, outboxes.values())):
                time.sleep(_TICK_SECONDS)
                has_no_more = options.once or all(source.has_ended for source in sources)
                _check(
                    sources, readers, list(outboxes.values()), senders, connection.retry_for if has_no_more else None
                )
                watch.report()
            _check(sources, readers, list(outboxes.values()), senders, None)
    finally:
        _finish(list(outboxes.values()), skips, drops)
    if options.once and (drops or not any(outbox.sent for outbox in outboxes.values())):
        raise NearfixError("Not every snapshot reached its station." if drops else "There was nothing to send.")


def _check(
    sources: list[Source],
    readers: list[threading.Thread],
    outboxes: list[Outbox],
    senders: list[threading.Thread],
    patience: float | None,
) -> None:
    """Raise what ends the run. A station that is down does so only after `patience` seconds, if that is given."""
    for source, thread in zip(sources, readers, strict=True):
        if not thread.is_alive() and (source.error or not source.has_ended):
            raise source.error or NearfixError(f"Reading {source.place} failed.")
    for outbox, thread in zip(outboxes, senders, strict=True):
        if not thread.is_alive():
            remedy = TOKEN_REMEDIES.get(getattr(outbox.refusal, "status", 0), SAME_FILES)
            raise NearfixError(f"Stopped at station {outbox.station}. {printable(str(outbox.refusal))} {remedy}")
        if (outage := outbox.outage) and patience is not None and time.monotonic() - outage[0] > patience:
            raise NearfixError(f"Stopped at station {outbox.station}. {printable(str(outage[1]))}")


def _finish(outboxes: list[Outbox], skips: Skips, drops: Skips) -> None:
    give_up = time.monotonic() + _LAST_SECONDS
    while time.monotonic() < give_up and any(len(o) and not (o.outage or o.refusal) for o in outboxes):
        time.sleep(_TICK_SECONDS)
    for outbox in outboxes:
        if left := len(outbox):
            drops.add(outbox.station, "they were still waiting at the end.", left, "snapshot")
    remark("Note", skips.notes())
    remark("Warning", drops.notes("Dropped"))
    counts = listing(f"{outbox.sent} to {outbox.station}" for outbox in outboxes)
    say(printable(f"Sent {counted(sum(outbox.sent for outbox in outboxes), 'snapshot')}: {counts}."))


class _Watch:
    """Says when a trouble begins and when it ends, and now and then while it lasts. Counts are since the start."""

    def __init__(
        self, sources: list[Source], outboxes: list[Outbox], skips: Skips, drops: Skips, *, is_live: bool
    ) -> None:
        self._sources, self._outboxes, self._is_live = sources, outboxes, is_live
        self._tallies = (skips, "Note", "Skipped", _SKIPS_SECONDS), (drops, "Warning", "Dropped", _REMINDER_SECONDS)
        self._troubles: dict[tuple[str, str], float] = {}
        """When each was last reported, by its kind and its station."""
        self._told: dict[str, tuple[float, list[str]]] = {"Skipped": (0.0, []), "Dropped": (0.0, [])}

    def report(self) -> None:
        now = time.monotonic()
        for outbox in self._outboxes:
            name, outage, lag = outbox.station, outbox.outage, outbox.lag
            waiting = f"{counted(len(outbox), 'snapshot')} for it, the oldest since {lag:.0f} s"
            cause = str(outage[1]) if outage else ""
            down = f"Station {name} does not take snapshots. {cause} Keeping {waiting}."
            self._trouble(("down", name), bool(outage), down, f"Station {name} takes snapshots again.")
            if self._is_live and not outage:
                behind = f"Station {name} is behind. Keeping {waiting}."
                self._trouble(("slow", name), lag > _BEHIND_SECONDS, behind, f"Station {name} has caught up.")
        for source in self._sources if self._is_live else ():
            name, idle = f"{source.place} ({source.names})", now - source.last_data
            is_silent = idle > _SILENT_SECONDS and not source.has_ended
            self._trouble(("silent", name), is_silent, f"Nothing comes from {name}.", f"{name} goes on.", repeat=False)
            late = source.last_data - source.last_fresh if idle < _BEHIND_SECONDS else 0.0
            behind = f"Reading has been behind {name} for {late:.0f} s."
            self._trouble(("late", name), late > _BEHIND_SECONDS, behind, f"Reading has caught up with {name}.")
        hops = "The carrier hops, but a station with one look takes the site's. Set `looks`, or use both polarizations."
        self._trouble(("hops", ""), any(source.ignores_hops for source in self._sources), hops, "", repeat=False)
        for tally, label, verb, period in self._tallies if self._is_live else ():
            when, told = self._told[verb]
            if len(tally) > len(told) or now - when > period:
                notes = tally.notes(verb)
                is_due = now - when > period
                remark(label, [note for note in notes if note not in told] if is_due else notes[len(told) :])
                self._told[verb] = now if is_due else when, notes

    def _trouble(self, key: tuple[str, str], is_on: bool, during: str, after: str, *, repeat: bool = True) -> None:
        now = time.monotonic()
        if is_on and (key not in self._troubles or (repeat and now - self._troubles[key] > _REMINDER_SECONDS)):
            self._troubles[key] = now
            remark("Warning", [during])
        elif not is_on and key in self._troubles:
            del self._troubles[key]
            remark("Note", [after])
