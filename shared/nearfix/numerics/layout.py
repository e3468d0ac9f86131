"""Declares a NumPy record once, as a class of annotated fields.

Such a class is never instantiated. It documents the fields and types them for mypy, and `record_dtype` gives the
memory layout that the kernels allocate and read.
"""

from collections.abc import Iterator
from typing import Annotated, Any, Protocol, TypeVar, get_type_hints

import numpy as np

from nearfix.types import FloatArray

Vector3 = Annotated[FloatArray, (np.float64, (3,))]
Vector4 = Annotated[FloatArray, (np.float64, (4,))]
Matrix3 = Annotated[FloatArray, (np.float64, (3, 3))]
Matrix4 = Annotated[FloatArray, (np.float64, (4, 4))]

Fields = TypeVar("Fields", covariant=True)


class RecordArray(Protocol[Fields]):
    """A NumPy vector of records with these fields."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> Fields: ...
    def __iter__(self) -> Iterator[Fields]: ...


def record_dtype(fields: type) -> np.dtype[Any]:
    """The dtype of a class whose fields are `int`, `float`, `bool`, or `Annotated` with a dtype of their own."""
    hints = get_type_hints(fields, include_extras=True)
    formats = [(name, getattr(hint, "__metadata__", [hint])[0]) for name, hint in hints.items()]
    return np.dtype((np.record, formats), align=True)
