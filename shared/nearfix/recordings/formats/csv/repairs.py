"""Every repair of a table's text. The rows of a clean table, in any delimiter and decimal mark, need none."""

import re

from nearfix.support.text import listing, plain

COMMENT = re.compile(r"%|```|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error value
_BLANK = {"", "na", "n/a", "#n/a", "null", "none", "-", "<na>"}
_SPREADSHEET_ERRORS = {"#num!", "#div/0!", "#value!"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")


def clean(cell: str) -> str:
    """Without spaces around it, typographic characters, or the marks that make a spreadsheet keep it as text."""
    cell = plain(cell).strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.strip("'\"")


def is_blank(cell: str) -> bool:
    return clean(cell).lower() in _BLANK or clean(cell).lower() in _SPREADSHEET_ERRORS


def trimmed(row: list[str]) -> list[str]:
    """Without the empty cells at its end."""
    end = len(row)
    while end and not clean(row[end - 1]):
        end -= 1
    return row[:end]


def is_units(row: list[str]) -> bool:
    """Whether the row below a header holds units. A row of data has a digit."""
    return not re.search(r"\d", "".join(row))


class Repairs:
    """Makes the repairs that could hide a mistake, and remembers them for one note."""

    def __init__(self) -> None:
        self._first_lines: dict[str, int] = {}

    def notes(self) -> list[str]:
        done = [f"{what} (first on line {line})" for what, line in self._first_lines.items()]
        return [f"To read the table, nearfix {listing(done)}."] if done else []

    def pass_over_title(self, lines: list[str]) -> None:
        """`lines` are those above the table."""
        for number, line in enumerate(lines, 1):
            if re.search(r"\w", line) and not COMMENT.match(line) and not line.lower().startswith("sep="):
                self._first_lines.setdefault("passed over the text above it", number)

    def is_header_again(self, cells: list[str], header: list[str], line: int) -> bool:
        if repeated := list(map(clean, cells)) == list(map(clean, header)):
            self._first_lines.setdefault("passed over repeats of its header", line)
        return repeated

    def filled(self, row: list[str], width: int, line: int) -> list[str]:
        if len(row) < width:
            self._first_lines.setdefault("took the missing ends of short rows for blank", line)
        return (row + [""] * width)[:width]

    def cleaned(self, cell: str, line: int) -> str:
        if clean(cell) != cell.strip():
            self._first_lines.setdefault("removed quotation marks or typographic characters from numbers", line)
        if clean(cell).lower() in _SPREADSHEET_ERRORS:
            self._first_lines.setdefault("took a spreadsheet's errors for blank", line)
        return clean(cell)

    def ungrouped(self, cell: str, line: int) -> str:
        if grouped := _GROUPED.fullmatch(cell):
            self._first_lines.setdefault("removed separators of thousands", line)
            return cell.replace(grouped[1], "")
        return cell
