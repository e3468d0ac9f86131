"""Reaching many rows with few statements."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import sqlalchemy as sa

Key = tuple[str, int]
"""(user, epoch)"""
_LONGEST_LIST = 2000
"""Databases limit the number of values in one statement."""


def in_keys(table: sa.Table) -> sa.ColumnElement[bool]:
    """The condition that takes its values from one item of `by_user`."""
    return (table.c.user == sa.bindparam("name")) & table.c.epoch.in_(sa.bindparam("epochs"))


def by_user(keys: Iterable[Key]) -> list[dict[str, Any]]:
    """Exactly these keys, as lists of one user's epochs."""
    epochs: dict[str, list[int]] = defaultdict(list)
    for user, epoch in dict.fromkeys(keys):
        epochs[user].append(epoch)
    return [
        {"name": user, "epochs": own[first : first + _LONGEST_LIST]}
        for user, own in epochs.items()
        for first in range(0, len(own), _LONGEST_LIST)
    ]
