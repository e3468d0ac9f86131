"""What the tracker gives."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nearfix.fusion.results import Ellipse, Status, confidence_ellipse, describe_position, ellipse_fields
from nearfix.support.text import counted
from nearfix.tracking.records import FINDINGS, Finding, Records
from nearfix.types import FloatArray, IntArray


@dataclass(frozen=True, slots=True, eq=False)
class TrackState:
    """A track at one time. Act on it when `status` is "ok"; otherwise `reason` says why not."""

    time: float
    """The time that the state is for, in seconds."""
    status: Status
    reason: str | None
    position: FloatArray | None
    """(x, y) or (x, y, z) in metres. This and the rest are None when the status is "none"."""
    covariance: FloatArray | None
    velocity: FloatArray | None
    """The velocity in the site's frame, in metres a second."""
    velocity_covariance: FloatArray | None

    def __repr__(self) -> str:
        detail = f"time {self.time:.3f} s"
        if self.velocity is not None:
            detail += f", speed {np.linalg.norm(self.velocity):.2f} m/s"
        return f"<TrackState {describe_position(self.status, self.position, self.covariance, detail, self.reason)}>"

    @property
    def ellipse(self) -> Ellipse | None:
        """The 95% region of (x, y)."""
        if self.covariance is None:
            return None
        (xx, xy), (_, yy) = self.covariance[:2, :2].tolist()
        return confidence_ellipse(xx, xy, yy)

    def to_dict(self) -> dict[str, Any]:
        """The state as the REST API and `nearfix locate --json` spell it."""
        arrays = {
            "position_m": self.position,
            "covariance_m2": self.covariance,
            "velocity_m_s": self.velocity,
            "velocity_covariance_m2_s2": self.velocity_covariance,
        }
        return {
            "time_s": self.time,
            "status": self.status,
            "reason": self.reason,
            **{key: None if value is None else value.tolist() for key, value in arrays.items()},
            "ellipse_95": ellipse_fields(self.ellipse),
        }


class Track:
    """A state for each fix, in the order of the fixes. Index or iterate it, or read its arrays.

    With d dimensions, the arrays have shapes (epochs,), (epochs, d) and (epochs, d, d), and NaN for no state.
    `notes` says what was found amiss in the times, and `order` lists the rows in the order in which they happened.
    """

    def __init__(
        self,
        times: FloatArray,
        states: Records,
        dimensions: int,
        notes: Iterable[str] = (),
        order: IntArray | None = None,
    ) -> None:
        self.order: IntArray = np.arange(len(times)) if order is None else order
        self.notes: tuple[str, ...] = tuple(notes)
        self._findings = states["finding"]
        self.times: FloatArray = times
        self.positions: FloatArray = states["position"][:, :dimensions]
        self.covariances: FloatArray = states["covariance"][:, :dimensions, :dimensions]
        self.velocities: FloatArray = states["velocity"][:, :dimensions]
        self.velocity_covariances: FloatArray = states["velocity_covariance"][:, :dimensions, :dimensions]

    @property
    def statuses(self) -> NDArray[np.str_]:
        return np.asarray(np.take([FINDINGS[finding][0] for finding in Finding], self._findings))

    def __repr__(self) -> str:
        return f"<Track of {counted(len(self), 'state')}, {np.count_nonzero(self.statuses == 'ok')} ok>"

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, row: int) -> TrackState:
        time = float(self.times[row])
        status, reason = FINDINGS[self._findings[row]]
        if status == "none":
            return TrackState(time, status, reason, None, None, None, None)
        arrays = self.positions, self.covariances, self.velocities, self.velocity_covariances
        return TrackState(time, status, reason, *(array[row] for array in arrays))

    def __iter__(self) -> Iterator[TrackState]:
        return map(self.__getitem__, range(len(self)))
