"""The publisher's loop: take events, send those that are final, and only then move the place on."""

import json
import signal
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import quote

from nearfix.errors import InputError
from nearfix.support.text import printable, quoted
from nearfix_cli.publishing.broker import Broker, Message
from nearfix_cli.publishing.place import PlaceFile
from nearfix_cli.publishing.settling import Settling
from nearfix_cli.publishing.source import FusionStream, Kind
from nearfix_cli.terminal import say

_TICK_SECONDS = 0.05
_SAVE_SECONDS = 0.25
"""Between writes of the place. After a crash, the messages of this long are sent again."""
_LONGEST_PREFIX = 1000


def topic_of(prefix: str, user: str, kind: Kind) -> str:
    """The user's name is percent-encoded, so that it is one level and never a wildcard."""
    return f"{prefix}/{quote(user, safe='')}/{kind}"


def checked_prefix(text: str) -> str:
    prefix = text.rstrip("/")
    if not 0 < len(prefix) <= _LONGEST_PREFIX or not prefix.isprintable() or prefix[0] == "$" or {*prefix} & {*"+#"}:
        raise InputError(
            f"--topic is {quoted(text)}, but it must be levels such as plant/hall-2, with no + or # and no leading $."
        )
    return prefix


def run(
    stream: FusionStream, broker: Broker, topic: str, place_path: Path, settle: float, *, from_oldest: bool
) -> None:
    """Publish until Ctrl-C or SIGTERM."""
    prefix = checked_prefix(topic)
    destination = f"{broker.address}/{prefix}"
    place = PlaceFile(place_path, stream.url, destination)
    start = 0 if place.after is None and from_oldest else place.after
    origin = {None: "from now on", 0: "from its oldest fix"}.get(start, f"after event {start}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sent: Counter[Kind] = Counter()
    with suppress(KeyboardInterrupt), closing(broker):
        stream.start(start)
        say(printable(f"Publishing {stream.url}, {origin}, to {destination}/USER/fix and /track. Ctrl-C stops."))
        _forward(stream, Settling(settle), broker, prefix, place, sent)
    say(printable(f"Stopped. Fixes published: {sent['fix']}. Track states: {sent['track']}."))


def _forward(
    stream: FusionStream, settling: Settling, broker: Broker, prefix: str, place: PlaceFile, sent: Counter[Kind]
) -> None:
    acknowledged = place.after
    next_save = 0.0
    try:
        while True:
            for event in stream.take(_TICK_SECONDS):
                settling.add(event, time.monotonic())
            final = settling.release(time.monotonic())
            broker.send([Message(topic_of(prefix, body["user"], kind), _compact(body)) for kind, body in final])
            acknowledged = settling.place
            sent.update(kind for kind, _ in final)
            if place.after is None or time.monotonic() >= next_save:
                place.save(acknowledged)
                next_save = time.monotonic() + _SAVE_SECONDS
    finally:
        place.save(acknowledged)


def _compact(body: object) -> str:
    return json.dumps(body, separators=(",", ":"))
