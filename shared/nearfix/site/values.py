"""The kinds of value that a setting can hold: their type and limits in a file, their unit, and their check in Python.

A file's limits are the narrower, because they also catch a number that was typed in the wrong unit.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral, Real
from typing import Annotated, Any, Literal, get_args
from urllib.parse import urlsplit

import numpy as np
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, TypeAdapter

from nearfix.errors import InputError
from nearfix.site.limits import MAX_ANTENNAS
from nearfix.site.orders import AntennaOrder
from nearfix.site.repairs import normal_word, whole_number
from nearfix.support.text import listing


def _unchanged(value: object) -> object:
    return value


def _unchecked(name: str, value: object) -> object:
    return value


@dataclass(frozen=True)
class Values:
    """What a setting may hold, and how that converts between a site file and the field of a Site or a Station."""

    file_type: Any
    """The type in a file, with its limits, as Pydantic takes it."""
    expected: str
    """Completes "it must be …" in a message about a file."""
    from_file: Callable[[Any], object] = _unchanged
    to_file: Callable[[Any], object] = _unchanged
    check: Callable[[str, Any], object] = _unchecked
    """Given a field's name and value, returns the value in its normal form or raises InputError."""
    is_text: bool = False
    """Whether "12" stays text. Otherwise it is a number that was typed in quotes."""
    counts: Literal["antennas", "subcarriers"] | None = None
    """What the numbers in a list refer to."""

    @cached_property
    def adapter(self) -> TypeAdapter[Any]:
        return TypeAdapter(self.file_type, config=ConfigDict(strict=True, allow_inf_nan=False))


def check_number(name: str, value: object, expected: str, least: float = -math.inf) -> object:
    if not isinstance(value, Real) or not math.isfinite(value) or float(value) < least:
        raise InputError(f"{name} is {value!r:.40}, but it must be {expected}.")
    return value


def check_numbers(name: str, values: object, count: int | None, expected: str) -> tuple[float, ...]:
    """The values as a flat tuple of finite numbers. There must be `count` of them, if that is given."""
    try:
        numbers = np.array(values, np.float64).ravel()
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if count not in (None, len(numbers)) or not np.isfinite(numbers).all():
        raise InputError(f"{name} is {values!r:.60}, but it must be {expected}.")
    return tuple(numbers.tolist())


def check_choice(name: str, value: object, allowed: Iterable[object]) -> object:
    if not isinstance(value, str | Real) or value not in allowed:
        raise InputError(f"{name} is {value!r:.40}, but it must be {listing(map(repr, allowed), 'or')}.")
    return value


def shortest(value: float, exact: Callable[[float], bool]) -> float:
    """The number near `value` with the fewest digits that is `exact`, so that a conversion reads back unchanged."""
    neighbours = [math.nextafter(value, side) for side in (-math.inf, math.inf)]
    candidates = [*(float(f"{value:.{digits}e}") for digits in range(16)), value, *neighbours]
    return next((candidate for candidate in candidates if exact(candidate)), value)


def degrees(radians: float) -> float:
    return shortest(math.degrees(radians), lambda angle: math.radians(angle) == radians)


def sized(item: object, least: int, most: int) -> object:
    """The type of a list that holds from `least` to `most` items."""
    return Annotated[list[item], Field(min_length=least, max_length=most)]  # type: ignore[valid-type]


def number(expected: str, least: float | None = None, most: float | None = None) -> Values:
    file_type = Annotated[float, Field(ge=least, le=most)]
    return Values(file_type, expected, check=partial(check_number, expected="a finite number"))


def positive(expected: str, most: float) -> Values:
    check = partial(check_number, expected="a positive number", least=math.ulp(0))
    return Values(Annotated[float, Field(gt=0, le=most)], expected, check=check)


def count(counted: str, most: int) -> Values:
    expected = f"a number of {counted} from 1 to {most}"

    def check(name: str, value: object) -> int:
        if not isinstance(value, Integral) or not 1 <= int(value) <= most:
            raise InputError(f"{name} is {value!r:.40}, but it must be {expected}.")
        return int(value)

    return Values(Annotated[Whole, Field(ge=1, le=most)], expected, check=check)


def standard_deviation(most: float, unit: str) -> Values:
    values = number(f"a standard deviation from 0 to {most:g} {unit}", 0, most)
    return replace(values, check=partial(check_number, expected="a standard deviation", least=0))


def in_degrees(values: Values) -> Values:
    """An angle that is in degrees in a file, and in radians in its field."""
    return replace(values, from_file=math.radians, to_file=degrees)


def choice(literal: object, expected: str | None = None) -> Values:
    """One of the words or whole numbers of a `Literal` type."""
    allowed = get_args(literal)
    spelt = listing((f'"{one}"' if isinstance(one, str) else str(one) for one in allowed), "or")
    file_type = Annotated[literal, BeforeValidator(_normal_choice)]  # type: ignore[valid-type]
    return Values(file_type, expected or spelt, check=partial(check_choice, allowed=allowed))


def or_none(values: Values, meaning: str) -> Values:
    """The values, or the word "none", which is None in the field."""
    return replace(
        values,
        file_type=values.file_type | choice(Literal["none"]).file_type,
        expected=f'{values.expected}, or "none" {meaning}',
        from_file=lambda value: None if value == "none" else values.from_file(value),
    )


def indices(counts: Literal["antennas", "subcarriers"]) -> Values:
    """A set of antennas or subcarriers. In a file, [first, last] stands for a run of them."""
    expected = f"a list of {counts[:-1]} numbers counted from 0, with [first, last] for a run, such as [[0, 5], 17]"
    file_type = Annotated[list[Whole], BeforeValidator(_expand_runs)]
    return Values(file_type, expected, tuple, _join_runs, _check_indices, counts=counts)


def _normal_choice(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError  # true would pass for 1
    return normal_word(value) if isinstance(value, str) else whole_number(value)


def _expand_runs(value: object) -> object:
    if not isinstance(value, list):
        return value
    numbers: list[object] = []
    for item in value:
        if isinstance(item, list):
            first, last = map(whole_number, item)
            if type(first) is not int or type(last) is not int or not 0 <= last - first <= MAX_ANTENNAS - len(numbers):
                raise ValueError
            numbers += range(first, last + 1)
        else:
            numbers.append(item)
    return numbers


def _join_runs(numbers: Sequence[int]) -> list[int | list[int]]:
    """Rising numbers, with [first, last] for three or more in a row."""
    items: list[int | list[int]] = []
    for run in np.split(np.array(numbers, int), np.flatnonzero(np.diff(numbers) != 1) + 1):
        if len(run) > 2:
            items.append([int(run[0]), int(run[-1])])
        else:
            items += run.tolist()
    return items


def _check_whole_numbers(name: str, values: object) -> tuple[int, ...]:
    numbers = check_numbers(name, values, None, "a list of whole numbers")
    if any(one % 1 for one in numbers):
        raise InputError(f"{name} is {values!r:.60}, but it must be a list of whole numbers.")
    return tuple(map(int, numbers))


def _check_indices(name: str, values: object) -> tuple[int, ...]:
    return tuple(sorted(set(_check_whole_numbers(name, values))))


def _check_antenna_order(name: str, value: object) -> object:
    if isinstance(value, str):
        return check_choice(name, value, get_args(AntennaOrder))
    return _check_whole_numbers(name, value)


def _check_complex(name: str, value: complex) -> complex:
    check_numbers(name, (complex(value).real, complex(value).imag), 2, "a finite complex number")
    return value


def _check_area(name: str, corners: object) -> object:
    x0, y0, x1, y1 = check_numbers(name, corners, 4, "((x_min, y_min), (x_max, y_max)) in metres")
    if x0 == x1 or y0 == y1:
        raise InputError(f"the area is {[[x0, y0], [x1, y1]]}, which has no area. Give two opposite corners.")
    return (min(x0, x1), min(y0, y1)), (max(x0, x1), max(y0, y1))


def _normal_name(value: object) -> object:
    if type(value) is int:
        return str(value)
    if not isinstance(value, str) or not value.isprintable():
        raise ValueError
    return value.strip()


def _normal_url(value: str) -> str:
    value = value.strip()
    parts = urlsplit(value)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or not value.isprintable():
        raise ValueError
    if set(value) & set(" ?#") or parts.username is not None:
        raise ValueError
    return parts.geturl().rstrip("/")


Whole = Annotated[int, BeforeValidator(whole_number)]
Metres = Annotated[float, Field(ge=-1e9, le=1e9)]
Point = Annotated[list[Metres], Field(min_length=2, max_length=2)]

FLAG = Values(bool, "true or false", to_file=bool)
NAME = Values(
    Annotated[str, Field(min_length=1, max_length=64), BeforeValidator(_normal_name)],
    'a name of 1 to 64 printable characters, such as "bs1"',
    is_text=True,
)
URL = Values(
    Annotated[str, AfterValidator(_normal_url)],
    'an address such as "http://127.0.0.1:8001", with no password or query',
    is_text=True,
)
FILE_NAME = Values(str, 'the name of a file beside the site file, such as "combiner.npy"', is_text=True)
AREA = Values(sized(Point, 2, 2), "two opposite corners in metres, such as [[0, 0], [50, 50]]", check=_check_area)
CARRIERS = Values(
    list[float],
    "a list of carriers in hertz, one for each look, such as [2.402e9, 2.426e9, 2.48e9]",
    from_file=tuple,
    check=partial(check_numbers, count=None, expected="a carrier in hertz for each look"),
)
COMPLEX = Values(
    sized(float, 2, 2),
    "[real, imaginary]",
    from_file=lambda parts: complex(*parts),
    to_file=lambda value: (complex(value).real, complex(value).imag),
    check=_check_complex,
)
ANTENNA_ORDER = Values(
    choice(AntennaOrder).file_type | list[Whole],
    f"{choice(AntennaOrder).expected}, or a list of each recorded antenna's place",
    check=_check_antenna_order,
    counts="antennas",
)
