"""Requests that arrive while the disk is busy share the next transaction, and so its wait for the disk."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Generic, TypeVar

from nearfix.messages.fields import Receipt
from nearfix_services.common.errors import ApiError
from nearfix_services.common.worker import Worker

MAX_WAITING_REQUESTS = 1024
_GROUP = 64

_Request = TypeVar("_Request")
Outcome = Receipt | ApiError


class GroupCommit(Generic[_Request]):
    """`commit` stores a group of requests, in a thread of its own, and gives each its receipt or its refusal.

    Receipts are held back until `sync` has returned, so the work that `commit` sets off need not wait for the disk.
    """

    def __init__(
        self, name: str, commit: Callable[[list[_Request]], Sequence[Outcome]], sync: Callable[[], None]
    ) -> None:
        self.worker = Worker(name, self._step)
        self._commit, self._sync = commit, sync
        self._waiting: deque[tuple[_Request, asyncio.Future[Receipt]]] = deque()

    async def submit(self, request: _Request) -> Receipt:
        if len(self._waiting) >= MAX_WAITING_REQUESTS:
            raise ApiError(429, "Requests arrive faster than they can be stored. Send fewer, larger batches.")
        future = asyncio.get_running_loop().create_future()
        self._waiting.append((request, future))
        self.worker.wake()
        receipt: Receipt = await future
        return receipt

    def _step(self) -> float:
        group = [self._waiting.popleft() for _ in range(min(len(self._waiting), _GROUP))]
        if group:
            futures = [future for _, future in group]
            outcomes = self._on_disk(self._try([request for request, _ in group]))
            with suppress(RuntimeError):  # the event loop has closed, and nobody waits any more
                futures[0].get_loop().call_soon_threadsafe(_settle, futures, outcomes)
        return 0 if self._waiting else math.inf

    def _on_disk(self, outcomes: Sequence[Receipt | Exception]) -> Sequence[Receipt | Exception]:
        """A repeat waits for the disk too: the process may have died between its original's commit and sync."""
        try:
            if any(isinstance(outcome, Receipt) for outcome in outcomes):
                self._sync()
        except Exception as error:
            return [error if isinstance(outcome, Receipt) else outcome for outcome in outcomes]
        return outcomes

    def _try(self, requests: list[_Request]) -> Sequence[Receipt | Exception]:
        try:
            return self._commit(requests)
        except Exception as error:
            if isinstance(error, ApiError) or len(requests) == 1:
                return [error] * len(requests)
            return [self._try([request])[0] for request in requests]  # only the request at fault fails


def _settle(futures: list[asyncio.Future[Receipt]], outcomes: Sequence[Receipt | Exception]) -> None:
    for future, outcome in zip(futures, outcomes, strict=True):
        if future.cancelled():
            continue
        if isinstance(outcome, Exception):
            future.set_exception(outcome)
        else:
            future.set_result(outcome)
