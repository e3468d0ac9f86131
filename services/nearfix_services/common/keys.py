"""Reaching many rows with few statements."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import sqlalchemy as sa

Key = tuple[str, int]
"""(user, epoch)"""


def in_span(table: sa.Table) -> sa.ColumnElement[bool]:
    """The condition that takes its values from one of `spans`."""
    return (table.c.user == sa.bindparam("name")) & in_range(table.c.epoch)


def in_range(column: sa.ColumnElement[int]) -> sa.ColumnElement[bool]:
    """The condition that takes its values from one of `ranges`."""
    return column.between(sa.bindparam("first"), sa.bindparam("last"))


def spans(keys: Iterable[Key]) -> list[dict[str, Any]]:
    """Exactly these keys, in order, as runs of one user's consecutive epochs."""
    by_user: dict[str, list[int]] = defaultdict(list)
    for user, epoch in keys:
        by_user[user].append(epoch)
    return [{"name": user, **each} for user in sorted(by_user) for each in ranges(by_user[user])]


def ranges(numbers: Iterable[int]) -> list[dict[str, Any]]:
    """Exactly these numbers, in order, as runs of consecutive ones."""
    known = set(numbers)
    firsts, lasts = (sorted([number for number in known if number + step not in known]) for step in (-1, 1))
    return [{"first": first, "last": last} for first, last in zip(firsts, lasts, strict=True)]
