"""Channels as they are read. A station stores paths or places, and rebuilds the channel by the site that they had."""

import logging
import time
from typing import Any

from nearfix.messages.channels import PackedChannel, Progress
from nearfix.messages.replies import Stage
from nearfix.site.looks import part_of
from nearfix.site.model import Station
from nearfix_services.common.errors import ApiError
from nearfix_services.common.spelling import spell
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
        channel, station = self._read(find_entry(self._service, self._user, epoch)._replace(epoch=epoch))
        self._service.store.save_refinements(self._applied)
        if stage == "refined" and channel.stage != stage:
            raise ApiError(404, f'No prior has refined the channel of "{self._user}" at epoch {epoch}.')
        return self._part(channel, station)

    def page(self, selection: Selection, limit: int) -> tuple[list[PackedChannel], bool]:
        """An item for each of the first snapshots, by epoch, and whether more follow."""
        stop = time.monotonic() + PAGE_SECONDS
        entries = self._service.history.entries(selection, limit + 1)
        channels, size = [], 0
        for entry in entries[:limit]:
            channels.append(self._item(entry))
            size += channels[-1].values.size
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

    def _item(self, entry: Entry) -> PackedChannel:
        """A snapshot without a channel has an item that says why, so that it neither goes unnoticed nor ends a page."""
        try:
            channel, station = self._read(entry)
        except Exception as error:
            if not isinstance(error, ApiError):
                log.exception("Could not rebuild a channel", extra={"user": self._user, "epoch": entry.epoch})
            reason = str(error) if isinstance(error, ApiError) else "The station's log says why it cannot be rebuilt."
            stage: Progress = "pending" if entry.algorithm is None else "failed"
            return PackedChannel(entry.epoch, entry.time_s, stage, entry.algorithm, reason)
        return self._part(channel, station)

    def _read(self, entry: Entry) -> tuple[PackedChannel, Station]:
        """The whole channel, and the station as it was then."""
        service, what = self._service, f'The snapshot of "{self._user}" at epoch {entry.epoch}'
        if entry.algorithm is None:
            raise ApiError(404, f"{what} is stored but not yet estimated.")
        if entry.initial is None:
            raise ApiError(404, f"{what} has no estimate: {service.store.failure(entry.id)}", code="failed")
        if (snapshot := decoded(entry.record, entry.version)) is None:
            raise ApiError(404, f"{what} has no channel: its stored copy is damaged.", code="failed")
        receiver = service.sites.receiver(entry.site or service.sites.current, entry.algorithm)
        require_same_radio(receiver, snapshot)
        refined = entry.refined if self._refine else None
        if self._refine and entry.prior is not None:
            refined = apply_prior(receiver, snapshot, entry.initial, entry.prior)
            self._applied.append((entry, refined))
        records, noise_variance = unpack(refined or entry.initial)
        estimate = as_estimate(records, noise_variance)
        values = receiver.channel(estimate, snapshot.samples, pilot=snapshot.pilot, carriers=snapshot.carriers)
        stage: Progress = "refined" if refined else "initial"
        found = PackedChannel(
            entry.epoch, entry.time_s, stage, entry.algorithm, "", noise_variance, records.tobytes(), values
        )
        return found, receiver.station

    def _part(self, channel: PackedChannel, station: Station) -> PackedChannel:
        """A copy, so that a page does not hold on to the whole of each channel."""
        return channel._replace(values=part_of(station, channel.values, self._subcarrier, self._look).copy())
