"""A track as fusion's REST API gives it."""

from nearfix.fusion.results import Status
from nearfix.messages.fields import Message
from nearfix.messages.replies import EllipseMessage


class TrackMessage(Message):
    """A user's track at one time. Act on it when `status` is "ok"; otherwise `reason` says why not."""

    user: str
    epoch: int
    """Of the last fix that the state draws on."""
    time_s: float
    status: Status
    reason: str | None
    position_m: tuple[float, ...] | None
    """(x, y), or (x, y, z) where the site's height is a range."""
    covariance_m2: tuple[tuple[float, ...], ...] | None
    velocity_m_s: tuple[float, ...] | None
    velocity_covariance_m2_s2: tuple[tuple[float, ...], ...] | None
    ellipse_95: EllipseMessage | None


class TrackPage(Message):
    states: list[TrackMessage]
    """One for each epoch with a fix and a time, in the order of the epochs."""
    next: int | None
    """Pass it as `after` for the next page; null on the last."""
