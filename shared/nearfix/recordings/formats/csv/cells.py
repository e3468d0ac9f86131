"""Numbers as spreadsheets, MATLAB and Python spell them."""

import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from nearfix.errors import InputError
from nearfix.recordings.formats.csv.repairs import Repairs, clean, is_blank
from nearfix.recordings.formats.csv.table import leave_out
from nearfix.support.text import quoted
from nearfix.types import ComplexArray, FloatArray, IntArray

_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
"""1.234 and 1,234: a fraction or thousands."""
_COMPLEX = re.compile(r"(?:(.*?[^eE+-])(?=[+-]))?(.*?)\*?[ijIJ]")
_DIGITS = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?"
_UNIT_FIRST = re.compile(rf"(.*?)([+-]?)1?[ijIJ]\*?([+-]?)({_DIGITS})")
_SPELT = re.compile(rf"(?:[+-]?(?:{_DIGITS}|nan|inf)(?=[+-]))?[+-]?(?:{_DIGITS}|nan|inf)\*?[ij]", re.IGNORECASE)
T = TypeVar("T")


def is_absent(cell: str) -> bool:
    return is_blank(cell) or clean(cell).lower() == "nan"


def is_complex(cell: str) -> bool:
    """Whether it spells a number with an imaginary part."""
    return len(cell) < 200 and _SPELT.fullmatch(_usual_spelling(cell)) is not None


def _usual_spelling(cell: str) -> str:
    """1+2j from (1 + 2j), 1+-2j, 1+j2, 1+j*2 and 1+2im."""
    cell = clean(cell).replace(" ", "").strip("()").replace("+-", "-")
    cell = cell[:-1] if cell[-2:].lower() == "im" else cell
    if cell[-1:].isdigit() and (parts := _UNIT_FIRST.fullmatch(cell)):
        return f"{parts[1]}{'-' if (parts[2] == '-') != (parts[3] == '-') else '+'}{parts[4]}j"
    return cell


class Numbers:
    """Reads columns of cells, learning the file's decimal mark from them."""

    def __init__(self, delimiter: str, decimal: str | None, repairs: Repairs) -> None:
        self._decimal, self._repairs = decimal, repairs
        self._line = 0
        """Of the cell that is being read one by one."""
        self._usual = "," if delimiter == ";" else "."

    def learn(self, *columns: Sequence[str]) -> None:
        """Take the decimal mark from the first cell that can be read in only one way."""
        for column in columns:
            if self._decimal is None and re.search("[.,]", "".join(column)):
                for cell in map(clean, column):
                    marks = re.findall("[.,]", cell)
                    if marks and not _EITHER.fullmatch(cell) and (marks.count(marks[-1]) == 1 or is_complex(cell)):
                        self._decimal = marks[-1]
                        break

    def reals(self, cells: Sequence[str], lines: Sequence[int], name: str) -> FloatArray:
        """NaN for an empty cell."""
        text = "\0".join(cells)
        if not any(mark in text for mark in ".," if mark != self._decimal):
            try:
                pointed = text.replace(",", ".").split("\0") if self._decimal == "," else cells
                return np.fromiter(map(float, pointed), np.float64, len(cells))
            except ValueError:
                pass
        return np.array(self._each(self._real, cells, lines, name, "a number"), np.float64)

    def complexes(self, cells: Sequence[str], lines: Sequence[int], name: str) -> ComplexArray:
        text = "\0".join(cells)
        if "," not in text and (self._decimal == "." or "." not in text):
            try:
                return np.fromiter(map(complex, text.replace("i", "j").split("\0")), np.complex128, len(cells))
            except ValueError:
                pass
        return np.array(self._each(self._complex, cells, lines, name, "a complex number such as 1+2i"), np.complex128)

    def wholes(self, cells: Sequence[str], lines: Sequence[int], name: str) -> IntArray:
        try:
            return np.fromiter(map(int, cells), np.int64, len(cells))
        except (ValueError, OverflowError):
            return np.array(self._each(self.whole, cells, lines, name, "a whole number"), np.int64)

    def whole(self, cell: str) -> int:
        cell = clean(cell)
        value = int(cell) if cell.lstrip("+-").isdigit() else self._real(cell)
        if not abs(value) < 2**63 or value % 1:
            raise ValueError(cell)
        return int(value)

    def _real(self, cell: str) -> float:
        cell = clean(cell)
        if is_blank(cell):
            return np.nan
        if either := _EITHER.fullmatch(cell):
            if self._decimal is None and either[1] != self._usual:
                raise InputError("could be a fraction or thousands. Say which with --decimal point or --decimal comma")
            if either[1] == (self._decimal or self._usual):
                return float(cell.replace(",", "."))
        return float(self._repairs.ungrouped(cell, self._line).replace(",", "."))

    def _complex(self, cell: str) -> complex:
        cell = _usual_spelling(cell)
        parts = _COMPLEX.fullmatch(cell)
        if not parts:
            return complex(self._real(cell))
        imaginary = parts[2] + "1" if parts[2] in ("", "+", "-") else parts[2]
        return complex(self._real(parts[1]) if parts[1] else 0, self._real(imaginary))

    def _each(
        self, parse: Callable[[str], T], cells: Sequence[str], lines: Sequence[int], name: str, expected: str
    ) -> list[T]:
        known: dict[str, T] = {}
        for cell, line in zip(cells, lines, strict=True):
            if cell not in known:
                self._line, found = line, f"on line {line}, {name} is"
                try:
                    known[cell] = parse(self._repairs.cleaned(cell, line))
                except InputError as error:
                    raise InputError(f"{found} {quoted(cell)}, which {error}.") from None
                except ValueError:
                    raise InputError(
                        f"{found} {quoted(cell)}, but it must be {expected}. {leave_out(line)} "
                        "For the whole column, give --ignore with its heading."
                    ) from None
        return [known[cell] for cell in cells]
