"""One time for each fix from its stations' time stamps."""

import logging
from collections import OrderedDict
from collections.abc import Mapping

from nearfix.timing import EPOCHS_COMPARED, Agreement, agree

log = logging.getLogger(__name__)

_USERS = 1000
_EPOCHS = 2 * EPOCHS_COMPARED
"""How many users are remembered, and how many epochs of each. The spare ones serve fixes that come out of order."""


class StationClocks:
    """Remembers the last stamps, which matter only when stations disagree and there is no majority.

    They are not stored. After a restart, such a dispute may be decided wrongly once, which a track survives.
    """

    def __init__(self) -> None:
        self._recent = OrderedDict[str, OrderedDict[int, Agreement]]()

    def time_of(self, user: str, epoch: int, stamps: Mapping[str, float], received_at: float) -> float:
        """The earliest stamp of the stations that agree. `received_at` decides for a user who is new."""
        recent = self._recent.pop(user, OrderedDict())
        earlier = [recent[number] for number in sorted(recent) if number < epoch]
        guess = next(reversed(recent.values())).time if recent else received_at
        agreement = agree(stamps, earlier, guess)
        for station, offset in agreement.outvoted.items():
            if not any(station in other.outvoted for other in recent.values()):
                log.warning(
                    "A station's time_s disagrees with the clock that was believed, and is not used",
                    extra={"user": user, "epoch": epoch, "station": station, "ahead_s": offset},
                )
        recent.pop(epoch, None)
        recent[epoch] = agreement
        self._recent[user] = recent
        if len(recent) > _EPOCHS:
            recent.popitem(last=False)
        if len(self._recent) > _USERS:
            self._recent.popitem(last=False)
        return agreement.time
