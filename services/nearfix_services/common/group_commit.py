"""Requests that arrive while the disk is busy share the next transaction, and so its wait for the disk."""

import asyncio
import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Generic, TypeVar

from nearfix.messages.fields import Receipt
from nearfix_services.common.database import StorageError
from nearfix_services.common.errors import ApiError
from nearfix_services.common.worker import Worker

MAX_WAITING_REQUESTS = 1024
WAIT_SECONDS = 8
"""Less than a service waits for its peer's reply, so that no copy of a batch is left here when the next comes."""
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
        self._waiting: dict[asyncio.Future[Receipt], _Request] = {}

    async def submit(self, request: _Request) -> Receipt:
        if len(self._waiting) >= MAX_WAITING_REQUESTS:
            raise ApiError(429, "Requests arrive faster than they can be stored. Send fewer, larger batches.")
        future: asyncio.Future[Receipt] = asyncio.get_running_loop().create_future()
        self._waiting[future] = request
        self.worker.wake()
        try:
            async with asyncio.timeout(WAIT_SECONDS):
                return await future
        except TimeoutError:
            raise StorageError(f"it did not finish within {WAIT_SECONDS} s") from None
        finally:
            self._waiting.pop(future, None)

    def _step(self) -> float:
        if group := dict(itertools.islice(self._waiting.copy().items(), _GROUP)):
            futures = list(group)
            for future in futures:
                self._waiting.pop(future, None)
            outcomes = self._on_disk(self._try(list(group.values())))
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
