"""The order in which a station takes up its work: users take turns, so that one's backlog delays no other.

The work itself is in the database. A queue holds the rows' ids, and is built anew whenever the station starts.
"""

import itertools
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

_Item = TypeVar("_Item")


class Waiting(NamedTuple):
    id: int
    user: str
    size: int
    """In bytes."""


class Queue(Generic[_Item]):
    """Each user's items keep their order. One worker takes and removes them; any thread may add, after its commit."""

    def __init__(self, waiting: Iterable[Waiting], read: Callable[[list[int]], dict[int, _Item]]) -> None:
        """`read` gives the items with these ids from the database."""
        self._read = read
        self._lines: dict[str, deque[Waiting]] = {}
        """By user, in the order of their turns."""
        self._sizes: Counter[str] = Counter()
        self._length = self.size = 0
        self._at_hand: dict[int, _Item] = {}
        """Items that found the queue empty, so that a worker that keeps up need not read its work back."""
        self._lock = threading.Lock()
        self.add(waiting, {})

    def __len__(self) -> int:
        return self._length

    def share_of(self, user: str) -> tuple[int, int]:
        """How many items of this user wait, and their bytes."""
        with self._lock:
            return len(self._lines.get(user, ())), self._sizes[user]

    def add(self, waiting: Iterable[Waiting], items: dict[int, _Item]) -> None:
        with self._lock:
            if not self._length:
                self._at_hand = items
            for each in waiting:
                if each.user not in self._lines:
                    self._lines[each.user] = deque()
                self._lines[each.user].append(each)
                self._sizes[each.user] += each.size
                self._length += 1
                self.size += each.size

    def upcoming(self, limit: int, turn: int) -> list[_Item]:
        """The next items, up to `limit`, with up to `turn` of one user's in a row. They stay until they are removed."""
        chosen: list[int] = []
        with self._lock:
            lines = deque(map(iter, itertools.islice(self._lines.values(), limit)))
            while lines and len(chosen) < limit:
                line = lines.popleft()
                if taken := [each.id for each in itertools.islice(line, min(turn, limit - len(chosen)))]:
                    chosen += taken
                    lines.append(line)
            items = {row: self._at_hand[row] for row in chosen if row in self._at_hand}
        if absent := [row for row in chosen if row not in items]:
            items |= self._read(absent)
        return [items[row] for row in chosen]

    def remove(self, users: Iterable[str]) -> None:
        """Remove the oldest item of each of these users, who then goes to the end of the turns."""
        with self._lock:
            for user in users:
                line = self._lines.pop(user)
                done = line.popleft()
                self._at_hand.pop(done.id, None)
                self._sizes[user] -= done.size
                self._length -= 1
                self.size -= done.size
                if line:
                    self._lines[user] = line
                else:
                    del self._sizes[user]
