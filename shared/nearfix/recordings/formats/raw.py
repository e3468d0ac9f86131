"""Raw IQ: interleaved real and imaginary parts of a stated type, with no header."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nearfix.array_files.variables import Place, Variable, complex_from, read_slice
from nearfix.errors import InputError
from nearfix.recordings.contents import Contents, Hints
from nearfix.recordings.layout import choose_layout, serial_shape, usual_axes
from nearfix.recordings.renaming import REMAINDER
from nearfix.site.model import Station
from nearfix.support.text import quoted
from nearfix.types import ComplexArray

_DATATYPE = re.compile(r"c(f32|f64|[iu]8|[iu]16|[iu]32)(?:_([lb]e))?")
_OTHER_NAMES = {
    **dict.fromkeys(("complex64", "cfile", "fc32", "float32"), "cf32"),
    **dict.fromkeys(("complex128", "fc64", "float64"), "cf64"),
    **dict.fromkeys(("sc16", "cs16", "int16"), "ci16"),
    **dict.fromkeys(("sc8", "cs8", "int8"), "ci8"),
    **dict.fromkeys(("sc32", "cs32", "int32"), "ci32"),
    **dict.fromkeys(("uc8", "uint8"), "cu8"),
}
"""As NumPy, GNU Radio, UHD and SoapySDR spell SigMF's types."""


def component(datatype: str) -> np.dtype[Any] | None:
    """The type of one part of a complex sample, such as little-endian int16 for ci16_le."""
    name, mark, order = datatype.strip().lower().partition("_")
    match = _DATATYPE.fullmatch(_OTHER_NAMES.get(name, name) + mark + order)
    return np.dtype(f"{'>' if match[2] == 'be' else '<'}{match[1][0]}{int(match[1][1:]) // 8}") if match else None


def is_raw(path: Path) -> bool:
    """Whether the suffix states a type, as in .cf32."""
    return component(path.suffix[1:]) is not None


def iq_variable(name: str, place: Place, part: np.dtype[Any], shape: tuple[int, ...]) -> Variable:
    return Variable(name, shape, True, partial(_read, place, part, shape))


def _read(place: Place, part: np.dtype[Any], shape: tuple[int, ...], axis: int, start: int, stop: int) -> ComplexArray:
    parts = read_slice(place, part, (*shape, 2), axis, start, stop)
    samples = complex_from(parts[..., 0], parts[..., 1])
    if part.kind == "u":  # offset binary
        samples -= (1 + 1j) * 2 ** (8 * part.itemsize - 1)
    return samples


def read_raw(path: Path, stations: Sequence[Station], hints: Hints) -> Contents:
    datatype = hints.datatype or path.suffix[1:]
    part = component(datatype)
    if part is None:
        raise InputError(
            f"--datatype is {quoted(datatype)}, but it must be cf32, cf64, ci8, ci16, ci32, cu8, cu16 or cu32, "
            "with _be added for big-endian."
        )
    total, rest = divmod(path.stat().st_size, 2 * part.itemsize)
    cut_short = hints.renaming.ignores_remainder()
    if rest and not cut_short:
        raise InputError(f"its size is no whole number of raw {datatype} samples. Check --datatype. {REMAINDER}")
    axes = hints.axes or usual_axes(stations)
    try:
        shape = serial_shape(total, stations, axes, cut_short=cut_short)
    except InputError as error:
        raise InputError(f"as raw {datatype}, {error} Check --datatype and the site file. {REMAINDER}") from None
    notes = [] if hints.axes else [f"Reading raw {datatype} as {' x '.join(axes)}. If it is not, give --axes."]
    return Contents.of(choose_layout(iq_variable("", (path, 0), part, shape), stations, axes, []), notes)
