"""Text as people really save it, and how to quote it back to them."""

import difflib
import io
import json
import os
from collections.abc import Iterable
from typing import TextIO

UNDECODABLE = "\ufffd"
"""Stands for a byte of some legacy code page. Harmless in a title or a comment; an error in a value."""

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
)


def open_text(path: str | os.PathLike[str]) -> TextIO:
    """Open a text file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, whatever its line ends."""
    file = open(path, "rb")  # noqa: SIM115 - the wrapper owns it
    return io.TextIOWrapper(file, encoding=json.detect_encoding(file.peek(4)), errors="replace")


def plain(text: str) -> str:
    """Undo a word processor's minus signs, quotes and spaces, and full-width letters and digits."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def printable(text: str) -> str:
    """The text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def inert(text: str) -> str:
    """Text for a cell of a CSV file, which a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def quoted(text: str) -> str:
    """A short, safe quotation of a user's text for a message."""
    return f'"{printable(text[:60])}{"…" if len(text) > 60 else ""}"'


def listing(items: Iterable[str], last: str = "and") -> str:
    """The items as in a sentence ("a, b and c"), cut short when there are many."""
    names = list(items)
    if len(names) > 12:
        names = [*names[:10], f"{len(names) - 10} more"]
    return f"{', '.join(names[:-1])} {last} {names[-1]}" if len(names) > 1 else "".join(names)


def counted(count: int, noun: str) -> str:
    """The count with its noun: "1 epoch", "3 epochs"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` most likely stands for."""
    matches = difflib.get_close_matches(word, list(known), n=1, cutoff=0.55)
    return matches[0] if matches else None
