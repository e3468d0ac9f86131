"""Waiting out a peer that is away, with one line when it goes and one when it returns."""

import time

from nearfix_cli.terminal import remark

_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 5.0


class Outages:
    def __init__(self, peer: str) -> None:
        self._peer = peer
        self._cause: str | None = None
        self._pause = _FIRST_PAUSE_S

    def wait(self, cause: str) -> None:
        """Report a failure unless it repeats the last one, and pause twice as long as the last time."""
        if cause != self._cause:
            remark("Warning", [f"{cause} Trying again until it answers."])
        self._cause = cause
        time.sleep(self._pause)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE_S)

    def end(self) -> None:
        if self._cause is not None:
            remark("Note", [f"{self._peer} answers again."])
        self._cause = None
        self._pause = _FIRST_PAUSE_S
