"""Reports and fixes as their rows hold them, in every version."""

import logging
import struct
from collections.abc import Sequence
from itertools import accumulate, pairwise

from pydantic_core import from_json, to_json

from nearfix.messages.reports import UNREADABLE, StationReport, read_report
from nearfix.messages.version1 import ReportMessage
from nearfix_services.common.spelling import spell

log = logging.getLogger(__name__)

_VERSION = b"\x02"


def stored_report(user: str, epoch: int, packed: bytes | None, body: str) -> StationReport:
    """One that cannot be read stands as a failure of its station, and holds up nothing."""
    try:
        return read_report(packed)[0] if packed else ReportMessage.model_validate_json(body).upgraded()
    except UNREADABLE:
        log.exception("Could not read a stored report", extra={"user": user, "epoch": epoch})
        return StationReport(user, epoch, 0.0, b"", 0.0, failed=True, note="its stored report is damaged")


def pack_measurements(by_station: Sequence[bytes]) -> bytes:
    """The version, the length of each station's records in the order of the fix's verdicts, and the records."""
    return b"".join((_VERSION, struct.pack(f"<{len(by_station)}I", *map(len, by_station)), *by_station))


def unpack_measurements(packed: bytes, stations: int) -> list[bytes]:
    sizes = struct.unpack_from(f"<{stations}I", packed, len(_VERSION))
    return [packed[start:end] for start, end in pairwise(accumulate(sizes, initial=len(_VERSION) + 4 * stations))]


def fix_json(body: str, measurements: bytes | None) -> str:
    """A whole fix. Its stored JSON lacks the stations' paths and places, unless it is of version 1."""
    if measurements is None:
        return body
    fix = from_json(body)
    verdicts = [verdict | {"paths": [], "places": []} for verdict in fix["stations"]]
    try:
        for verdict, records in zip(verdicts, unpack_measurements(measurements, len(verdicts)), strict=True):
            verdict |= spell(records)
    except UNREADABLE:
        log.exception("Could not read a stored fix's paths", extra={"user": fix["user"], "epoch": fix["epoch"]})
    return to_json(fix | {"stations": verdicts}).decode()
