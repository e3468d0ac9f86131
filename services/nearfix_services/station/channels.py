"""Channels as they are read. A station stores paths or places, and rebuilds the channel by the site that they had."""

import logging
import time
from typing import Any, NamedTuple

from nearfix.messages.channels import PackedChannel, Progress
from nearfix.messages.replies import Stage
from nearfix.messages.snapshots import Snapshot
from nearfix.receiver import Receiver
from nearfix.site.looks import part_of
from nearfix.site.model import Station
from nearfix_services.common.errors import ApiError
from nearfix_services.common.spelling import spell
from nearfix_services.station.estimation import group_size
from nearfix_services.station.history import Selection
from nearfix_services.station.packing import unpack
from nearfix_services.station.refinement import apply_prior, as_estimate
from nearfix_services.station.service import StationService
from nearfix_services.station.store import Entry, decoded
from nearfix_services.station.views import find_entry, require_same_radio

log = logging.getLogger(__name__)

PAGE_SAMPLES = 2**18
"""A page of snapshots or channels ends after about so many complex numbers, which take 2 to 4 MB in binary."""
PAGE_SECONDS = 1.0
"""A page of channels also ends after so long, since some estimators take far longer to refine one than to send it."""


class _Opened(NamedTuple):
    """A stored snapshot that has an estimate, with the receiver as it was then."""

    entry: Entry
    snapshot: Snapshot
    receiver: Receiver
    estimate: bytes
    """As `packing` stores it."""
    stage: Stage


class ChannelReader:
    """Serves one request. `subcarrier` and `look` pick one of each, and without `refine` no prior is applied."""

    def __init__(
        self, service: StationService, user: str, *, refine: bool, subcarrier: int | None, look: int | None
    ) -> None:
        self._service, self._user, self._refine = service, user, refine
        self._subcarrier, self._look = subcarrier, look
        self._applied: list[tuple[Entry, bytes | None]] = []
        """The entries whose priors this request has applied, each with the packed estimate that came of it."""

    def one(self, epoch: int, stage: Stage | None) -> PackedChannel:
        """The channel under a fix's epoch, or else ApiError."""
        opened = self._refined(self._open(find_entry(self._service, self._user, epoch)._replace(epoch=epoch)))
        self._service.store.save_refinements(self._applied)
        if stage == "refined" and opened.stage != stage:
            raise ApiError(404, f'No prior has refined the channel of "{self._user}" at epoch {epoch}.')
        return self._part(_rebuilt(opened), opened.receiver.station)

    def page(self, selection: Selection, limit: int) -> tuple[list[PackedChannel], bool]:
        """An item for each of the first snapshots, by epoch, and whether more follow."""
        stop = time.monotonic() + PAGE_SECONDS
        entries = self._service.history.entries(selection, limit + 1)
        channels, size = list[PackedChannel](), 0
        wanted, most = entries[:limit], group_size(self._service.station)
        while (first := len(channels)) < len(wanted):
            group = min(max(first, 1), most)  # they start small, in case the estimator is slow
            channels += self._items(wanted[first : first + group])
            size += sum(item.values.size for item in channels[first:])
            if size >= PAGE_SAMPLES or time.monotonic() > stop:
                break
        self._service.store.save_refinements(self._applied)
        return channels, len(channels) < len(entries)

    def spelt(self, channel: PackedChannel) -> dict[str, Any]:
        """The JSON values of a `ChannelMessage`, or of a `MissingChannel` without its time."""
        head = {"user": self._user, "epoch": channel.epoch, "stage": channel.stage}
        if channel.reason:
            return head | {"reason": channel.reason}
        parts = {"re": channel.values.real.tolist(), "im": channel.values.imag.tolist()}
        estimate = {"algorithm": channel.algorithm, "noise_variance": channel.noise_variance, **spell(channel.records)}
        return head | estimate | {"channel": parts}

    def _items(self, entries: list[Entry]) -> list[PackedChannel]:
        """A snapshot without a channel has an item that says why, so that it neither goes unnoticed nor ends a page."""
        try:
            # Doing each step for all before the next keeps its code and tables in the processor's cache.
            opened = [self._refined(each) for each in [self._open(entry) for entry in entries]]
            channels = [_rebuilt(each) for each in opened]
        except Exception as error:
            if len(entries) > 1:  # only the snapshot at fault fails
                return [item for entry in entries for item in self._items([entry])]
            return [self._without_channel(entries[0], error)]
        return [self._part(channel, each.receiver.station) for channel, each in zip(channels, opened, strict=True)]

    def _without_channel(self, entry: Entry, error: Exception) -> PackedChannel:
        if not isinstance(error, ApiError):
            log.error("Could not rebuild a channel", extra={"user": self._user, "epoch": entry.epoch}, exc_info=error)
        reason = str(error) if isinstance(error, ApiError) else "The station's log says why it cannot be rebuilt."
        stage: Progress = "pending" if entry.algorithm is None else "failed"
        return PackedChannel(entry.epoch, entry.time_s, stage, entry.algorithm, reason)

    def _open(self, entry: Entry) -> _Opened:
        service, what = self._service, f'The snapshot of "{self._user}" at epoch {entry.epoch}'
        if entry.algorithm is None:
            raise ApiError(404, f"{what} is stored but not yet estimated.")
        if entry.initial is None:
            raise ApiError(404, f"{what} has no estimate: {service.store.failure(entry.id)}", code="failed")
        if (snapshot := decoded(entry.record, entry.version)) is None:
            raise ApiError(404, f"{what} has no channel: its stored copy is damaged.", code="failed")
        receiver = service.sites.receiver(entry.site or service.sites.current, entry.algorithm)
        require_same_radio(receiver, snapshot)
        return _Opened(entry, snapshot, receiver, entry.initial, "initial")

    def _refined(self, opened: _Opened) -> _Opened:
        """With its refined estimate, if that is asked for and there is one. A prior that still waits is applied."""
        entry = opened.entry
        refined = entry.refined if self._refine else None
        if self._refine and entry.prior is not None:
            refined = apply_prior(opened.receiver, opened.snapshot, opened.estimate, entry.prior)
            self._applied.append((entry, refined))
        return opened._replace(estimate=refined, stage="refined") if refined else opened

    def _part(self, channel: PackedChannel, station: Station) -> PackedChannel:
        """A copy, so that a page does not hold on to the whole of each channel."""
        return channel._replace(values=part_of(station, channel.values, self._subcarrier, self._look).copy())


def _rebuilt(opened: _Opened) -> PackedChannel:
    entry, snapshot, receiver, packed, stage = opened
    records, noise = unpack(packed)
    estimate = as_estimate(records, noise)
    values = receiver.channel(estimate, snapshot.samples, pilot=snapshot.pilot, carriers=snapshot.carriers)
    return PackedChannel(entry.epoch, entry.time_s, stage, entry.algorithm, "", noise, records.tobytes(), values)
