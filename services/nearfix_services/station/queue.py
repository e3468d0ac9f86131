"""Tracks a queue that lives in the database, so that a worker that keeps up need not read its work back."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

_Item = TypeVar("_Item")


class Queue(Generic[_Item]):
    """Is told of each change after its commit. Only what finds the queue empty stays in memory, which bounds that."""

    def __init__(self, length: int, read: Callable[[int], list[_Item]]) -> None:
        """`read` gives up to so many of the oldest items from the database."""
        self._read = read
        self._length = length  # below zero while a reader of the database is ahead of the call to `add`
        self._head: list[_Item] = []
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return max(self._length, 0)

    def add(self, items: list[_Item]) -> None:
        with self._lock:
            if self._length == 0:
                self._head = items
            self._length += len(items)

    def oldest(self, limit: int) -> list[_Item]:
        """Up to so many of the oldest items: from memory, unless the database would give more."""
        with self._lock:
            at_hand = self._head[:limit] if len(self._head) >= min(limit, self._length) else []
        return at_hand or self._read(limit)

    def remove(self, count: int) -> None:
        """The oldest, wherever they were read."""
        with self._lock:
            self._head, self._length = self._head[count:], self._length - count
