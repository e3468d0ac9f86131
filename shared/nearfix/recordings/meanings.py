"""What the name of a variable or a column says that it holds, and in which unit."""

import re
from collections.abc import Mapping

from nearfix.support.text import quoted


def _spellings(units: Mapping[str, float]) -> dict[str, float]:
    return {word: size for words, size in units.items() for word in words.split()}


PER_SECOND = _spellings(
    {
        "s sec secs second seconds": 1.0,
        "ms msec msecs millis millisec millisecond milliseconds": 1e3,
        "us µs μs usec usecs micros microsec microsecond microseconds": 1e6,
        "ns nsec nsecs nanos nanosec nanosecond nanoseconds": 1e9,
        "minutes": 1 / 60,
        "hours": 1 / 3600,
        "days": 1 / 86400,
    }
)
PER_METRE = _spellings(
    {
        "m metre metres meter meters": 1.0,
        "cm centimetre centimetres centimeter centimeters": 1e2,
        "mm millimetre millimetres millimeter millimeters": 1e3,
        "km": 1e-3,
        "ft foot feet": 1 / 0.3048,
        "in inch inches": 1 / 0.0254,
    }
)
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}

NUMBER = "(id|index|idx|number|no|nr)"
_LENGTH = f"(?P<unit>{'|'.join(PER_METRE)})?"
_TIME = "t|times?|timestamps?|datetimes?|(header)?stamp"
PATTERNS = {
    "epoch": f"epoch{NUMBER}?s?",
    "frame": f"(frame|snapshot){NUMBER}?s?",
    "time": f"({_TIME}|tv|full|frac|(?=[nu]?sec|nanosec))(?P<unit>{'|'.join(PER_SECOND)})?",
    "user": f"(user|ue|tag|transmitter)({NUMBER}|name)?s?|txid|rnti|(source|src|tx)?mac(addr|address)?",
    "carrier": f"(carriers?|fc|(carrier|center|centre)?freq(uency)?)(?P<unit>{'|'.join(HERTZ)})?",
    "positions": f"((true|user|ue)?(positions?|pos)|(ground)?truth){_LENGTH}",
    **{axis: f"(true|user|pos|(pose)*position|t)?{axis}{_LENGTH}" for axis in "xyz"},
}
"""For each role, the names that have it: in lower case, without punctuation and without a unit in brackets."""

_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")


def bare(name: str) -> str:
    """The name as the patterns have it: "truex" for "True X (mm)"."""
    return re.sub(r"[^\w*]|_", "", _BRACKETS.sub("", name.lower()))


def has_role(name: str, role: str) -> bool:
    return re.fullmatch(PATTERNS[role], bare(name)) is not None


def stated_unit(name: str, role: str, beside: str = "") -> str:
    """The unit in brackets, at the end of the name, or else the one stated `beside` it. Empty if there is none."""
    bracketed, match = _BRACKETS.search(name), re.fullmatch(PATTERNS[role], bare(name))
    candidates = bracketed and bracketed[1], match and match["unit"], beside.strip("()[] ")
    words = (re.match(r"[^\W\d_]*", (text or "").strip().lower()) for text in candidates)  # "ms since boot" is ms
    return next((word[0] for word in words if word and word[0]), "")


def unit_size(sizes: Mapping[str, float], unit: str, name: str, notes: list[str]) -> float | None:
    """The unit's entry in one of the tables above, or None."""
    if unit not in (*sizes, "", "utc", "unix", "iso"):
        notes.append(f"The unit {quoted(unit)} of {quoted(name)} is unknown here, and is not applied.")
    return sizes.get(unit)
