"""Fields that many messages share."""

from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from nearfix.messages.limits import MAX_EPOCH, MAX_NAME, MIN_EPOCH
from nearfix.support.printing import described
from nearfix.types import ComplexArray

NAME_PATTERN = r"^[^\x00-\x1f\x7f]+$"
"""Any text without control characters."""


def whole(number: object) -> object:
    """7.0 as 7, where the float can stand for no other integer. Anything else is left as it is."""
    exact = isinstance(number, float) and number.is_integer() and abs(number) < 2**53
    return int(number) if exact else number  # type: ignore[call-overload]


UserName = Annotated[str, Field(min_length=1, max_length=MAX_NAME, pattern=NAME_PATTERN)]
Epoch = Annotated[int, Field(ge=MIN_EPOCH, le=MAX_EPOCH), BeforeValidator(whole)]
Matrix = tuple[tuple[float, float], tuple[float, float]]
SquareMatrix = tuple[tuple[float, ...], ...]


class Message(BaseModel):
    """Numbers are finite. Unknown keys are ignored, so that a newer service can add some."""

    model_config = ConfigDict(allow_inf_nan=False, use_attribute_docstrings=True)

    def __repr__(self) -> str:
        return described(self, [(name, value) for name, value in self if value is not None])

    __str__ = __repr__


class ComplexNumber(Message):
    """A complex number by its real and imaginary parts."""

    re: float
    im: float

    def __complex__(self) -> complex:
        return complex(self.re, self.im)


class ComplexVector(Message):
    """One complex number for each antenna; over a band, a list for each antenna with one for each subcarrier.

    Where there are several looks, each number is a list with one for each look.
    """

    re: list[float] | list[list[float]] | list[list[list[float]]]
    im: list[float] | list[list[float]] | list[list[list[float]]]

    @model_validator(mode="after")
    def _same_shape(self) -> Self:
        if len(self.re) != len(self.im):
            raise ValueError(f"re has {len(self.re)} values but im has {len(self.im)}")
        if self.re and (isinstance(self.re[0], list) or isinstance(self.im[0], list)):
            lengths = sorted({len(row) if isinstance(row, list) else 0 for row in (*self.re, *self.im)})
            if len(lengths) > 1:
                raise ValueError(f"One antenna has {lengths[0]} subcarriers and another {lengths[-1]}, in re or im")
            cells = [cell for row in (*self.re, *self.im) if isinstance(row, list) for cell in row[:1]]
            if any(isinstance(cell, list) for cell in cells):
                cells = [cell for row in (*self.re, *self.im) if isinstance(row, list) for cell in row]
                lengths = sorted({len(cell) if isinstance(cell, list) else 0 for cell in cells})
                if len(lengths) > 1:
                    raise ValueError(f"One subcarrier has {lengths[0]} looks and another {lengths[-1]}, in re or im")
        return self

    @classmethod
    def from_array(cls, values: ComplexArray) -> Self:
        return cls(re=values.real.tolist(), im=values.imag.tolist())

    def to_array(self) -> ComplexArray:
        values = np.array(self.re, np.float64).astype(np.complex128)
        values.imag = self.im
        return values


class Receipt(Message):
    """Everything in the request is on disk."""

    accepted: int
    """How many items the request held."""
    duplicates: int
    """How many of them were known already."""


class Problem(Message):
    code: str
    """A stable word for programs, such as "conflict" or "overloaded"."""
    message: str
    """The cause and the remedy, for people."""


class ErrorReply(Message):
    """The body of every 4xx and 5xx reply."""

    error: Problem


def explain(error: ValidationError) -> str:
    """The first few faults as one line. Never echoes the input, which may be huge, secret or not valid JSON."""
    faults = error.errors(include_url=False, include_input=False, include_context=False)
    return " ".join(describe_fault(fault["loc"], fault["msg"]) for fault in faults[:3])


def describe_fault(location: tuple[int | str, ...], message: str) -> str:
    """For example `[3].samples.re[0]: Input should be a finite number.`"""
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part[:40]}" for part in location).lstrip(".")
    message = message.removeprefix("Value error, ").rstrip(".")
    if NAME_PATTERN in message:
        message = "A name cannot hold control characters"
    return f"{place}: {message}." if place else f"{message}."
