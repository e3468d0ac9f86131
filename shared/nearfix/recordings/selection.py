"""Which of a file's variables hold the samples, and what the others say about them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nearfix.errors import InputError
from nearfix.recordings import truth
from nearfix.recordings.alignment import side_by_side
from nearfix.recordings.doubts import doubt_epochs
from nearfix.recordings.layout import choose_layout, forms, grid, layouts
from nearfix.recordings.naming import leaf, owner, template, without_id
from nearfix.recordings.recording import Contents, Hints
from nearfix.recordings.series import series
from nearfix.recordings.variables import PART_NAMES, Variable, joined
from nearfix.site.model import Station
from nearfix.support.text import listing, quoted
from nearfix.types import ComplexArray

_CELL = re.compile(r"\{\d+\}|\(\d+\)")


def select_samples(variables: list[Variable], stations: Sequence[Station], hints: Hints) -> Contents:
    """The stations' samples, with their epoch numbers, times and true positions."""
    truth.check_version(variables)
    variables = [*_paired(variables), *variables]
    stacks = series(variable for variable in variables if not variable.is_link)
    chosen: Sequence[Variable | None] = _named([*variables, *stacks], stations, hints)
    chosen = chosen or _guessed(variables, stacks, stations, hints)
    shared = [v for v in (*stacks, *variables) if owner(v.name, stations) is None or len(stations) == 1]
    if len(chosen) == 1 and chosen[0]:
        contents = _contents(chosen[0], stations, hints, variables)
        contents = _with_own_clocks(contents, variables, stations)
    else:
        parts = [
            _timed(_contents(variable, (station,), hints, variables), _beside(variable, variables, station))
            if variable
            else None
            for variable, station in zip(chosen, stations, strict=True)
        ]
        contents = side_by_side(parts, stations)
        if (first := chosen[0]) and not hints.axes and contents.count == len(stations) and _CELL.search(first.name):
            contents.notes.append(
                f"Reading {first} as the first station's epochs. "
                "If it is the first epoch, give --axes epochs,stations,antennas."
            )
        shared = [v for v in shared if not (template(v.name).count("*") and _in_cells(v, chosen))]
    epochs = truth.find_epochs(shared, contents.count)
    if epochs is not None and len(np.unique(epochs)) == contents.count:
        contents.epochs = epochs
    if contents.times is None:
        contents.times = truth.find_times(shared, contents.count, contents.notes)
    contents.positions = truth.find_positions(shared, contents.count, contents.epochs_last, contents.notes)
    return contents


def _contents(variable: Variable, stations: Sequence[Station], hints: Hints, others: list[Variable]) -> Contents:
    notes: list[str] = []
    layout = choose_layout(variable, stations, hints.axes, notes)
    contents = Contents.of(layout, notes)
    if not hints.axes:
        contents.doubt = doubt_epochs(layout, others, notes)
        if "*" in variable.name and layout.axes[0] != "epochs":
            notes.append(f"Reading {variable} as {' x '.join(layout.axes)}, in the order of the numbers in the names.")
    return contents


def _in_cells(variable: Variable, chosen: Sequence[Variable | None]) -> bool:
    """Whether it is a field of the structs that hold the stations' samples, such as bs(2).position."""
    names = [own.name for own in chosen if own and "*" not in own.name]  # in a series, the structs are the epochs
    home = template(variable.name).rpartition(".")[0]
    return bool(home) and any(template(name).rpartition(".")[0] == home for name in names)


def _beside(samples: Variable, variables: list[Variable], station: Station) -> list[Variable]:
    """The station's own variables, under names without its id: times_bs1, bs1/times, bs(1).times, times{1}."""
    cell = _CELL.search(samples.name)
    if cell:
        return [replace(v, name=v.name.replace(cell[0], "")) for v in variables if cell[0] in v.name]
    own = _own(variables, (station,), 0)
    return [*series(own), *own] if own else [v for v in variables if _home(v) == _home(samples) != ""]


def _own(variables: list[Variable], stations: Sequence[Station], index: int) -> list[Variable]:
    own = [variable for variable in variables if owner(variable.name, stations) == index]
    return [replace(variable, name=without_id(variable.name, stations[index])) for variable in own]


def _home(variable: Variable) -> str:
    return variable.name[: -len(leaf(variable.name))]


def _timed(part: Contents, variables: list[Variable]) -> Contents:
    """A station's part, with the epoch numbers and times among its own variables."""
    if (epochs := truth.find_epochs(variables, part.count)) is not None:
        part.epochs = epochs
    part.times = truth.find_times(variables, part.count, part.notes)
    return part


def _with_own_clocks(contents: Contents, variables: list[Variable], stations: Sequence[Station]) -> Contents:
    """Realign one array whose stations have their own numbers or times: by name, or as (epochs, stations)."""
    clocks = truth.named_like(truth.EPOCHS, variables) + truth.named_like(truth.TIMES, variables)
    shape = (contents.count, len(stations))
    own = [_own(variables, stations, index) for index in range(len(stations))]
    for clock in clocks if len(stations) > 1 else ():
        if clock.shape in (shape, shape[::-1]):
            by_rows = clock.shape == shape and not (contents.epochs_last and shape == shape[::-1])
            table = clock.whole().T if by_rows else clock.whole()
            for index, column in enumerate(table):
                own[index].append(Variable.of(clock.name, column))

    def read(index: int, start: int, stop: int) -> list[ComplexArray]:
        return [contents.read(start, stop)[index]]

    parts = [_timed(replace(contents, read=partial(read, i), epochs=None), own[i]) for i in range(len(stations))]
    if len(stations) == 1 or all(part.epochs is None and part.times is None for part in parts):
        return contents
    return side_by_side(parts, stations)


def find_variable(variables: list[Variable], name: str, option: str) -> Variable:
    """The variable that an option names, by its full name or, if that is enough, its own."""
    wanted = name.strip("/")
    for matches in (
        [variable for variable in variables if variable.name == wanted][:1],
        [variable for variable in variables if variable.name.lower() == wanted.lower()],
        [variable for variable in variables if leaf(variable.name) == wanted.lower()],
    ):
        if len(matches) == 1:
            return matches[0]
    raise InputError(f"{option} is {quoted(name)}, but the file has {_inventory(variables)}.")


def _inventory(variables: list[Variable]) -> str:
    return listing(map(str, variables)) or "no numeric array"


def _paired(variables: list[Variable]) -> list[Variable]:
    """Complex variables from real ones whose names differ only as re and im do: Y_re and Y_im, I and Q."""
    real = {variable.name.lower(): variable for variable in variables if not variable.is_complex}
    pairs: dict[frozenset[str], Variable] = {}
    for first, second in PART_NAMES:
        for name, variable in real.items():
            for match in re.finditer(first, name):
                before, after = name[: match.start()], name[match.end() :]
                other = real.get(before + second + after)
                if other and other.shape == variable.shape and not (before[-1:].isalpha() and after[:1].isalpha()):
                    pair = joined(f"{variable.name} + {other.name}", variable, other)
                    pairs.setdefault(frozenset((name, other.name.lower())), pair)
    return list(pairs.values())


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


def _guessed(
    variables: list[Variable], stacks: list[Variable], stations: Sequence[Station], hints: Hints
) -> Sequence[Variable | None]:
    least = min(grid(station)[0] for station in stations)
    linked = [variable for variable in variables if variable.is_complex]
    series_of = [stack for stack in stacks if stack.is_complex]
    if not any(variable.size >= least for variable in (*linked, *series_of)):  # perhaps the parts are an axis
        sizes = {size for form in forms(stations) for axis, size in form.items() if axis != "stations" and size > 1}
        sizes |= {grid(station)[0] for station in stations}
        linked = [v for v in variables if 2 in v.shape and v.size >= 2 * least and sizes & set(v.shape)] or linked
        series_of = series(variable for variable in linked if not variable.is_link)
    candidates = [variable for variable in linked if not variable.is_link]
    if not linked:
        raise InputError(
            f"found no complex samples: the file has {_inventory(variables)}. "
            "If the real and imaginary parts are separate, give --variable REAL --imaginary IMAG."
        )
    if len(usual := [variable for variable in linked if leaf(variable.name) == "samples"]) == 1:
        return usual
    if only := _fitting(candidates, stations, hints):
        return only
    if len(stations) > 1 and (group := _after_stations(linked, stations, hints) or _cells(candidates, stations, hints)):
        return group
    gathered = {stack.name for stack in series_of}
    candidates = [*series_of, *(variable for variable in candidates if template(variable.name) not in gathered)]
    if only := _fitting([v for v in candidates if leaf(v.name) == "samples"] or candidates, stations, hints):
        return only
    large = [variable for variable in candidates if variable.size >= least]
    if len(large) <= 1 and not series_of:
        return large or [max(linked, key=lambda variable: variable.size)]  # so that the message is about its shape
    raise InputError(
        f"the samples could be {listing(map(str, linked), 'or')}. "
        "Choose with --variable NAME; give it once for each station if each has its own."
    )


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
        families[_CELL.sub("", variable.name)].append(variable)
    complete = [
        family
        for family in families.values()
        if len(family) == len(stations)
        and all(layouts(v, (station,), hints.axes) for v, station in zip(family, stations, strict=True))
    ]
    return list(complete[0]) if len(complete) == 1 else []
