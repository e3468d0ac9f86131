"""Keys and kinds of value that several front-end files share."""

from dataclasses import MISSING
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from nearfix.recordings.formats.raw import component
from nearfix.site.tables import Schema, Setting
from nearfix.site.values import FLAG, Values, Whole, choice, sized

MAX_USERS = 256
MAX_FRAME_SAMPLES = 2**24
"""In one frame of one source, over all antennas: 256 MB in double precision."""


def key(name: str, values: Values, default: object = MISSING) -> Setting:
    """A key of version 1. It is required unless it has a default."""
    return Setting(name, values, since=1, default=default)


def whole(what: str, least: int, most: int) -> Values:
    return Values(Annotated[Whole, Field(ge=least, le=most)], f"{what} from {least} to {most}")


def wholes(what: str, least: int, most: int, longest: int) -> Values:
    item = Annotated[Whole, Field(ge=least, le=most)]
    return Values(sized(item, 1, longest), f"a list of up to {longest} {what}", from_file=tuple)


def _known_datatype(name: str) -> str:
    if component(name) is None:
        raise ValueError
    return name


DATATYPE = key(
    "datatype",
    Values(
        Annotated[str, AfterValidator(_known_datatype)],
        '"cf32", "cf64", "ci8", "ci16", "ci32", "cu8", "cu16" or "cu32", with _be added for big-endian',
        is_text=True,
    ),
    "cf32",
)
USERS = Values(sized(dict[str, Any], 1, MAX_USERS), f"a [[users]] table for each of up to {MAX_USERS} users")
ZEROMQ_TABLE = key("zeromq", Values(dict[str, Any], "a [zeromq] table"), None)
ZEROMQ = Schema(
    None,
    [
        key("socket", choice(Literal["sub", "pull"], '"sub" for a ZMQ PUB Sink, or "pull" for a ZMQ PUSH Sink'), "sub"),
        key("key", Values(Annotated[str, Field(max_length=256)], "the sink's Filter Key, in quotes", is_text=True), ""),
        key("tags", FLAG, False),
    ],
)
