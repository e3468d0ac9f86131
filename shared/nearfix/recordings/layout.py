"""Which axis of an array is which, worked out from the shapes of the stations' snapshots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from nearfix.array_files.variables import Variable, complex_from
from nearfix.errors import InputError
from nearfix.site.model import Station
from nearfix.support.text import counted, listing, quoted
from nearfix.types import ComplexArray

AXES = ("epochs", "stations", "antennas", "channels", "rows", "columns", "subcarriers", "parts", "users", "looks")
"""`channels` is every antenna, station by station; `rows` and `columns` are a panel's; `parts` is (real, imaginary)."""

Form = dict[str, int]
"""One way to arrange an epoch: its axes in the usual order, with their lengths."""


def parse_axes(text: str, stations: Sequence[Station]) -> tuple[str, ...]:
    """Axis names, each of which may be shortened: "antennas,stations,epochs" or "a,s,e"."""
    axes = []
    for word in text.lower().replace(",", " ").split():
        axis = next((axis for axis in AXES if axis.startswith(word)), None)
        if axis is None or axis in axes:
            raise InputError(f"--axes has {quoted(word)}, but it takes {listing(AXES)}, each at most once.")
        axes.append(axis)
    spatial = set(axes) - {"epochs", "users", "subcarriers", "looks", "parts"}
    allowed = [{"antennas"}, {"rows", "columns"}]
    if all(grid(station)[0] == 1 for station in stations):
        allowed.append(set())  # an antenna axis of length one may have been squeezed away
    if spatial != {"channels"} and spatial - {"stations"} not in allowed:
        raise InputError(
            "--axes needs antennas, or rows and columns (either with stations, if there are several), or channels."
        )
    return tuple(axes)


def grid(station: Station) -> tuple[int, int]:
    """The (antennas, subcarriers) of a recorded snapshot."""
    return station.snapshot_shape[0], len(station.subcarriers or [0])


def cube(station: Station) -> tuple[int, int, int]:
    """The (antennas, subcarriers, looks) of a recorded snapshot."""
    return *grid(station), station.looks


def forms(stations: Sequence[Station]) -> list[Form]:
    """Smaller stations are padded to the largest."""
    antennas, subcarriers = zip(*map(grid, stations), strict=True)
    band = {"subcarriers": max(subcarriers)}
    if (looks := max(station.looks for station in stations)) > 1:
        band["looks"] = looks
    found = [{"stations": len(stations), "antennas": max(antennas)} | band, {"channels": sum(antennas)} | band]
    panel = stations[0].panel_axes
    if panel and all(station.panel_axes == panel for station in stations):
        found.append({"stations": len(stations)} | dict(panel) | band)
    return found


def order_by_size(stations: Sequence[Station], block: ComplexArray) -> list[int] | None:
    """The station whose size each column of a padded block has, if that is another order than the site's.

    `block` has shape (epochs, stations, antennas, subcarriers[, looks]). Stations of one size keep their places where
    they can.
    """
    grids = [grid(station) for station in stations]
    if len(set(grids)) == 1:
        return None
    filled = (np.isfinite(block) & (block != 0)).any(axis=0)
    extents = [tuple(int(index.max(initial=-1)) + 1 for index in np.nonzero(column)[:2]) for column in filled]
    if extents == grids or sorted(extents) != sorted(grids):
        return None
    order, moved = list(range(len(grids))), [i for i, own in enumerate(grids) if own != extents[i]]
    for column, station in zip(
        sorted(moved, key=extents.__getitem__), sorted(moved, key=grids.__getitem__), strict=True
    ):
        order[column] = station
    return order


@dataclass(frozen=True)
class Layout:
    """A variable with its axes named."""

    variable: Variable
    stations: Sequence[Station]
    form: Form
    places: dict[str, int]
    """Where each named axis is, in the usual order. Any other axis has length one."""

    @property
    def count(self) -> int:
        """Each user's epoch counts as one."""
        return self.length("epochs") * self.length("users")

    def length(self, axis: str) -> int:
        return self.variable.shape[self.places[axis]] if axis in self.places else 1

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(sorted(self.places, key=self.places.__getitem__))

    def read(self, start: int, stop: int) -> list[ComplexArray]:
        """Each station's samples, shape (epochs, *snapshot_shape)."""
        users = self.length("users")
        if "epochs" in self.places:
            values = self.variable.read(self.places["epochs"], start // users, math.ceil(stop / users))
        else:
            values = self.variable.whole()
        values = np.moveaxis(values, list(self.places.values()), range(len(self.places)))
        if "parts" in self.places:
            values = complex_from(*values.reshape(-1, 2).T)
        band, looks = self.form["subcarriers"], self.form.get("looks", 1)
        channels = math.prod(self.form.values()) // (band * looks)
        values = values.reshape(-1, channels, band, looks)[start % users :][: stop - start]
        if "stations" in self.form and (
            order := order_by_size(
                self.stations, values.reshape(-1, len(self.stations), channels // len(self.stations), band, looks)
            )
        ):
            raise InputError(
                f"{self.variable} holds the stations in another order than the site file: by their sizes, "
                f"{', '.join(self.stations[i].id for i in order)}. Put the [[stations]] tables in the file's order."
            )
        samples, first = [], 0
        for station in self.stations:
            antennas, subcarriers = grid(station)
            with np.errstate(all="ignore"):
                own = np.array(
                    values[:, first : first + antennas, :subcarriers, : station.looks], np.complex128, order="C"
                )
            samples.append(own.reshape(-1, *station.snapshot_shape))
            first += antennas if "channels" in self.form else channels // len(self.stations)
        return samples


def layouts(variable: Variable, stations: Sequence[Station], axes: tuple[str, ...] | None = None) -> list[Layout]:
    """Every reading of the variable that fits the stations, and `axes` if given."""
    shape = variable.shape
    places = [place for place, size in enumerate(shape) if size != 1 or (axes and len(axes) == len(shape))]
    found: list[Layout] = []
    are_single = all(grid(station)[0] == 1 for station in stations)
    if axes and are_single and len(axes) != len(shape):
        axes = tuple(axis for axis in axes if axis != "antennas")  # it has been squeezed away
    for form in forms(stations) if len(places) <= len(AXES) else ():
        if "channels" in form and (len(stations) == 1 or are_single) and not axes:  # the first form reads it alike
            continue
        sizes = form | ({} if variable.is_complex else {"parts": 2})
        free = ["epochs", "users"] if axes and "users" in axes else ["epochs"]
        choices = [[*free, *(axis for axis in sizes if sizes[axis] == shape[place])] for place in places]
        for order in product(*choices):
            complete = all(axis in order for axis in sizes if sizes[axis] > 1)
            if complete and len(set(order)) == len(order) and axes in (None, order):
                named = {axis: places[order.index(axis)] for axis in (*free, *sizes) if axis in order}
                found.append(Layout(variable, stations, form, named))
    return found


def choose_layout(
    variable: Variable, stations: Sequence[Station], axes: tuple[str, ...] | None, notes: list[str]
) -> Layout:
    """The one reading that fits. Of several, the usual order is taken if it is among them."""
    if not variable.size:
        raise InputError(f"{variable} is empty.")
    found = layouts(variable, stations, axes)
    if not found:
        raise InputError(_mismatch(variable, stations, axes))
    if len(found) == 1:
        return found[0]
    usual = next((layout for layout in found if layout.axes == tuple(layout.places)), None)
    options = listing((f"--axes {','.join(layout.axes)}" for layout in found if layout is not usual), "or")
    if usual is None:
        raise InputError(
            f"{variable} has axes of equal length, so the site cannot tell which is which. Give {options}."
        )
    if variable.name != "samples":  # which is the name for the usual order
        notes.append(f"Reading {variable} as {' x '.join(usual.axes)}. If it is not, give {options}.")
    return usual


def usual_axes(stations: Sequence[Station]) -> tuple[str, ...]:
    """Of samples that follow each other with no padding."""
    plain, channels, *_ = forms(stations)
    form = plain if math.prod(plain.values()) == math.prod(channels.values()) else channels
    return ("epochs", *(axis for axis, size in form.items() if size > 1))


def serial_shape(
    total: int, stations: Sequence[Station], axes: tuple[str, ...], *, cut_short: bool = False
) -> tuple[int, ...]:
    """The shape of `total` numbers that follow each other in the order of `axes`, the last changing fastest."""
    if "users" in axes:
        raise InputError("--axes has users, which only an array with that axis can have. Leave it out.")
    sizes = _sizes(stations, axes)
    each = math.prod(sizes.get(axis, 1) for axis in axes)
    if cut_short and axes[0] == "epochs":
        total -= total % each
    if not total or total % each or ("epochs" not in axes and total != each):
        raise InputError(
            f"its {total} samples do not make whole epochs of {each} in the order {','.join(axes)}. "
            f"The site has {describe_stations(stations)}."
        )
    return tuple(sizes.get(axis, total // each) for axis in axes)


def describe_stations(stations: Sequence[Station]) -> str:
    def sizes(values: Sequence[int]) -> str:
        return str(values[0]) if len(set(values)) == 1 else listing(map(str, values))

    antennas, subcarriers = zip(*map(grid, stations), strict=True)
    rows = "antennas" if all(station.combiner is None for station in stations) else "outputs"
    band = f" by {sizes(subcarriers)} subcarriers" if max(subcarriers) > 1 else ""
    counts = [station.looks for station in stations]
    looks = f" by {sizes(counts)} looks" if max(counts) > 1 else ""
    return f"{counted(len(stations), 'station')} of {sizes(antennas)} {rows}{band}{looks}"


def _sizes(stations: Sequence[Station], axes: tuple[str, ...]) -> Form:
    sizes = {axis: size for form in forms(stations) for axis, size in form.items()} | {"parts": 2}
    if "looks" in axes and "looks" not in sizes:
        raise InputError(f"--axes has looks, but the site's stations have one. {SET_LOOKS}")
    if "rows" in axes and "rows" not in sizes:
        raise InputError("--axes has rows and columns, which need stations with equal `antennas = [rows, columns]`.")
    return sizes


def _mismatch(variable: Variable, stations: Sequence[Station], axes: tuple[str, ...] | None) -> str:
    shape = [size for size in variable.shape if size != 1]
    if not variable.is_complex and 2 not in shape:
        return f"{variable} is real, but samples are complex. If it is the real part, add --imaginary NAME."
    found = f"{variable.label} is {variable.dimensions}, but the site has {describe_stations(stations)}."
    sizes = _sizes(stations, axes or ())
    if axes:
        if lacking := [a for a in ("stations", "subcarriers") if sizes[a] > 1 and not {a, "channels"} & set(axes)]:
            return f"{found} Add {listing(lacking)} to --axes."
        if "looks" in sizes and "looks" not in axes:
            return f"{found} Add looks to --axes."
        if "subcarriers" in axes and sizes["subcarriers"] == 1:
            return f"{found} {SET_BAND}"
        kind = "real " if "parts" in axes else "complex "
        wanted = " x ".join(str(sizes.get(axis, "N")) for axis in axes)
        return f"{found} With --axes {','.join(axes)} it must be {kind}{wanted}."
    panel = "rows" in sizes and sizes["antennas"] not in shape and {sizes["rows"], sizes["columns"]} <= set(shape)
    if sizes["antennas"] not in shape and sizes["channels"] not in shape and not panel:
        doubled = " If each antenna has two polarizations, set `polarizations = 2`." * (2 * sizes["antennas"] in shape)
        return f"{found} Set `antennas` in the site file to the length of the antenna axis.{doubled}"
    if sizes["subcarriers"] > 1 and sizes["subcarriers"] not in shape:
        return f"{found} Set `subcarriers` in the site file to all that are recorded, the ignored ones included."
    if "looks" in sizes and sizes["looks"] not in shape:
        return f"{found} {SET_LOOKS} If each packet is an epoch, remove it."
    further = (len(stations) > 1) + panel + (sizes["subcarriers"] > 1) + ("looks" in sizes) + (not variable.is_complex)
    if len(shape) > 2 + further:
        if sizes["subcarriers"] > 1:
            return f"{found} List every recorded station in the site file. {_USERS_AXIS}"
        return f"{found} That is one subcarrier. {SET_BAND} {_USERS_AXIS}"
    return f"{found} List every recorded station in the site file, in the recording's order, and no other."


SET_LOOKS = "For packets or symbols that are to be located together, set `looks` in the site file to their number."
_USERS_AXIS = f"For an axis of users, or of symbols that are to be located apart, put `users` in --axes. {SET_LOOKS}"
SET_BAND = "For a subcarrier axis, set `subcarriers` and `subcarrier_spacing_hz` in the site file to match it."
