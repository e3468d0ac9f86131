"""Which of a file's variables hold the samples."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from nearfix.array_files.variables import PART_NAMES, Variable, joined
from nearfix.errors import InputError
from nearfix.recordings.contents import Hints
from nearfix.recordings.layout import forms, grid, layouts
from nearfix.recordings.naming import leaf, owner, template
from nearfix.recordings.series import series
from nearfix.site.model import Station
from nearfix.support.text import listing, quoted

CELL = re.compile(r"\{\d+\}|\(\d+\)")

Reading = Sequence[Variable | None]
"""The one variable that holds all stations, or each station's own, with None for one that was not recorded."""


def choose_reading(
    variables: list[Variable], stacks: list[Variable], stations: Sequence[Station], hints: Hints
) -> Reading:
    """What the user names, or else the first of the readings that fit. `stacks` are the variables' series."""
    if named := _named(numeric([*variables, *stacks]), stations, hints):
        return named
    singles, stacks = _complex(numeric(variables), numeric(stacks), stations)
    if not singles:
        raise InputError(
            f"found no complex samples: the file has {_inventory(variables)}. "
            "If the real and imaginary parts are separate, give --variable REAL --imaginary IMAG."
        )
    if reading := next(filter(None, readings(singles, stacks, stations, hints)), None):
        return reading
    large = [v for v in singles if not v.is_link and v.size >= min(grid(station)[0] for station in stations)]
    if len(large) <= 1 and not stacks:
        return large or [max(singles, key=lambda variable: variable.size)]  # so that the message is about its shape
    raise InputError(
        f"the samples could be {listing(map(str, singles), 'or')}. "
        "Choose with --variable NAME; give it once for each station if each has its own."
    )


def readings(
    singles: list[Variable], stacks: list[Variable], stations: Sequence[Station], hints: Hints
) -> Iterator[Reading]:
    """Each way to find the samples among complex variables, the most explicit first. One that does not fit is empty."""
    usual = [variable for variable in singles if leaf(variable.name) == "samples"]
    yield usual if len(usual) == 1 else []
    unlinked = [variable for variable in singles if not variable.is_link]
    yield _fitting(unlinked, stations, hints)
    if len(stations) > 1:
        yield _after_stations(singles, stations, hints)
        yield _cells(unlinked, stations, hints)
    gathered = {stack.name for stack in stacks}
    wholes = [*stacks, *(variable for variable in unlinked if template(variable.name) not in gathered)]
    yield _fitting([v for v in wholes if leaf(v.name) == "samples"] or wholes, stations, hints)


def numeric(variables: list[Variable]) -> list[Variable]:
    return [variable for variable in variables if not (variable.is_text or variable.is_attribute)]


def find_variable(variables: list[Variable], name: str, option: str) -> Variable:
    """The variable that an option names, by its full name or, if that is enough, its own."""
    wanted = name.strip("/")
    in_octave = wanted.removesuffix("/value").replace("/value/", ".")  # as other readers of HDF5 show its variables
    for matches in (
        [variable for variable in variables if variable.name == wanted][:1],
        [variable for variable in variables if variable.name.lower() == wanted.lower()],
        [variable for variable in variables if leaf(variable.name) == wanted.lower()],
        [variable for variable in variables if variable.name == in_octave],
    ):
        if len(matches) == 1:
            return matches[0]
    raise InputError(f"{option} is {quoted(name)}, but the file has {_inventory(variables)}.")


def _inventory(variables: list[Variable]) -> str:
    return listing(map(str, numeric(variables))) or "no numeric array"


def with_pairs(variables: list[Variable]) -> list[Variable]:
    """The variables, after the complex ones that real ones make by their names: Y_re and Y_im, I and Q."""
    real = {variable.name.lower(): variable for variable in numeric(variables) if not variable.is_complex}
    pairs: dict[frozenset[str], Variable] = {}
    for first, second in PART_NAMES:
        for name, variable in real.items():
            for match in re.finditer(first, name):
                before, after = name[: match.start()], name[match.end() :]
                other = real.get(before + second + after)
                if other and other.shape == variable.shape and not (before[-1:].isalpha() and after[:1].isalpha()):
                    pair = joined(f"{variable.name} + {other.name}", variable, other)
                    pairs.setdefault(frozenset((name, other.name.lower())), pair)
    return [*pairs.values(), *variables]


def _named(variables: list[Variable], stations: Sequence[Station], hints: Hints) -> list[Variable]:
    if hints.imaginary and len(hints.variable) != 1:
        raise InputError("--imaginary needs one --variable, which names the real part.")
    if len(hints.variable) not in (0, 1, len(stations)):
        raise InputError(f"give --variable once, or once for each of the site's {len(stations)} stations.")
    chosen = [find_variable(variables, name, "--variable") for name in hints.variable]
    if hints.imaginary:
        real, imaginary = chosen[0], find_variable(variables, hints.imaginary, "--imaginary")
        if real.is_complex or imaginary.is_complex or real.shape != imaginary.shape or real is imaginary:
            raise InputError(f"{real} and {imaginary} must be two real arrays of the same shape.")
        return [joined(f"{real.name} + {imaginary.name}", real, imaginary)]
    return [next((pair for pair in variables if pair.name.startswith(f"{v.name} + ")), v) for v in chosen]


def _complex(
    variables: list[Variable], stacks: list[Variable], stations: Sequence[Station]
) -> tuple[list[Variable], list[Variable]]:
    """The variables and the series that are complex or, if none is large enough, may have an axis of two parts."""
    least = min(grid(station)[0] for station in stations)
    singles = [variable for variable in variables if variable.is_complex]
    stacks = [stack for stack in stacks if stack.is_complex]
    if any(variable.size >= least for variable in (*singles, *stacks)):
        return singles, stacks
    sizes = {size for form in forms(stations) for axis, size in form.items() if axis != "stations" and size > 1}
    sizes |= {grid(station)[0] for station in stations}
    singles = [v for v in variables if 2 in v.shape and v.size >= 2 * least and sizes & set(v.shape)] or singles
    return singles, series(variable for variable in singles if not variable.is_link)


def _fitting(candidates: list[Variable], stations: Sequence[Station], hints: Hints) -> list[Variable]:
    """The one variable that fits, unless a larger one is more likely to be the samples."""
    examples = {(variable.shape, variable.is_complex): variable for variable in candidates}
    fits = {kind for kind, variable in examples.items() if layouts(variable, stations, hints.axes)}
    fitting = [variable for variable in candidates if (variable.shape, variable.is_complex) in fits]
    return fitting if len(fitting) == 1 and fitting[0].size == max(v.size for v in candidates) else []


def _after_stations(candidates: list[Variable], stations: Sequence[Station], hints: Hints) -> list[Variable | None]:
    """Variables named after the stations (bs1, bs1/Y, Y_bs1), or a series for each (bs1_ch0, epoch3/bs1)."""
    named = defaultdict(list)
    for variable in candidates:
        named[owner(variable.name, stations)].append(variable)
    found: list[Variable | None] = []
    for index, station in enumerate(stations):
        own = [variable for variable in named[index] if not variable.is_link] or named[index]
        if len(own) > 1:
            own = _fitting(own, (station,), hints) or _fitting(series(own), (station,), hints)
            if not own:
                return []
        found.append(own[0] if own else None)
    return found if sum(variable is not None for variable in found) >= 2 else []


def _cells(candidates: list[Variable], stations: Sequence[Station], hints: Hints) -> list[Variable | None]:
    """The elements of one cell or struct array, if there is one for each station."""
    families: dict[str, list[Variable]] = defaultdict(list)
    for variable in candidates:
        families[CELL.sub("", variable.name)].append(variable)
    complete = [
        family
        for family in families.values()
        if len(family) == len(stations)
        and all(layouts(v, (station,), hints.axes) for v, station in zip(family, stations, strict=True))
    ]
    return list(complete[0]) if len(complete) == 1 else []
