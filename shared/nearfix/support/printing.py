"""How results print: in a line or a few, whatever the size of their arrays. The fields themselves hold every digit."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_MOST_ITEMS = 4
"""A longer sequence of numbers or names is given by its length. A position and a path's coordinates still fit."""
_MOST_CHARACTERS = 200


def brief_repr(instance: Any) -> str:
    """A `__repr__` for a dataclass that holds arrays or many parts. It leaves out fields that have their default."""
    values = [(field, getattr(instance, field.name)) for field in dataclasses.fields(instance) if field.repr]
    return described(instance, [(field.name, value) for field, value in values if not _is_default(field, value)])


def described(instance: object, fields: Iterable[tuple[str, object]]) -> str:
    """As a call of the instance's class, such as `ChannelEstimate(channel=<array of shape (64,)>, paths=<3 Path>)`."""
    return f"{type(instance).__name__}({', '.join(f'{name}={_summary(value)}' for name, value in fields)})"


def point(coordinates: Iterable[float]) -> str:
    """A position to a tenth of a millimetre, such as "(25.0003, 18.0000) m"."""
    return f"({', '.join(f'{coordinate:z.4f}' for coordinate in coordinates)}) m"


def length(metres: float) -> str:
    """Three figures, in the unit that suits."""
    scale, unit = (1e3, "mm") if metres < 0.9995 else (1.0, "m") if metres < 999.5 else (1e-3, "km")
    return f"{scale * metres:.3g} {unit}"


def _is_default(field: dataclasses.Field[Any], value: object) -> bool:
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    if isinstance(value, np.ndarray) or isinstance(default, np.ndarray):
        return np.array_equal(value, default)  # type: ignore[arg-type]
    return bool(value == default)


def _summary(value: object) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        # Six figures would cut a Unix time or a map coordinate short of its fraction.
        return f"{value:.3f}" if 1e3 <= abs(value) < 1e12 else f"{value:.6g}"
    if isinstance(value, complex):
        return f"({value:.4g})"
    if isinstance(value, str):
        return repr(value if len(value) <= _MOST_CHARACTERS else value[:_MOST_CHARACTERS] + "…")
    if isinstance(value, np.ndarray):
        is_short = value.ndim == 1 and len(value) <= _MOST_ITEMS and value.dtype.names is None
        return _sequence(value.tolist()) if is_short else f"<array of shape {value.shape}>"
    if isinstance(value, Mapping):
        return f"<dict of {len(value)}>"
    if isinstance(value, tuple | list):
        return _sequence(value)
    return repr(value)


def _sequence(items: tuple[object, ...] | list[object]) -> str:
    if len(items) <= _MOST_ITEMS and all(isinstance(item, str | int | float | complex) for item in items):
        return f"({', '.join(map(_summary, items))})"
    kinds = dict.fromkeys("None" if item is None else type(item).__name__ for item in items)
    return f"<{len(items)} {' or '.join(kinds)}>"
