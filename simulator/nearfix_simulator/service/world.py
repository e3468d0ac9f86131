"""The simulated users and settings, and the truth of recent epochs."""

import math
import threading
import time
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nearfix.bounds import position_bound
from nearfix.errors import InputError
from nearfix.messages.snapshots import Snapshot
from nearfix.site.model import Site
from nearfix.types import Algorithm, ComplexArray, FloatArray
from nearfix_simulator.scenes import Impaired, Room, Scene, StatedRoom, Walker
from nearfix_simulator.scenes.motion import height_at, in_blockage, nearest_walkable, user_area
from nearfix_simulator.service.messages import MAX_USERS, RoomPlan, Truth, UserState, WorldChange, WorldState

KEPT_TRUTHS = 2000
KEPT_CHANNELS = 100
KEPT_CHANNEL_BYTES = 64 * 2**20
_LONGEST_STRIDE_SECONDS = 100.0
_BOUND_TOLERANCE = 0.04
_GOLDEN_SHARE = (math.sqrt(5) - 1) / 2


class _Bound(NamedTuple):
    position: FloatArray
    snrs: FloatArray
    metres: float | None


@dataclass
class _User:
    walker: Walker
    phase: float
    """From 0 to 1, and far from the other users'. It sets the user's height, and when its blockages come."""
    walking: bool = True
    last_epoch: int = 0
    bound: _Bound | None = None


class World:
    """Any thread may read and change it, while one calls `advance` and `sound`."""

    def __init__(self, site: Site, scene: Scene, seed: int) -> None:
        self.site, self._scene = site, scene
        self._seeds = np.random.default_rng(seed)
        self._rng = self._seeds.spawn(1)[0]
        self._lock = threading.Lock()
        self._snr_db = 20.0
        self._algorithm: Algorithm | None = None
        self._blocked = {station.id: False for station in site.stations}
        self._users: dict[str, _User] = {}
        self._blockage_every = 0.0
        self._epoch, self._arrivals = 0, 0
        self._start = self._time = time.time()
        self._truths: deque[Truth] = deque(maxlen=KEPT_TRUTHS)
        epoch_bytes = sum(16 * math.prod(station.radio.channel_shape) * station.look_count for station in site.stations)
        kept = min(KEPT_CHANNELS, max(KEPT_CHANNEL_BYTES // epoch_bytes, MAX_USERS))
        self._channels: deque[tuple[Truth, tuple[ComplexArray, ...]]] = deque(maxlen=kept)

    def change(self, change: WorldChange) -> None:
        """Apply all of the change, or none of it."""
        for station_id in change.blocked:
            self.site.station(station_id)
        if change.algorithm == "published":
            for station in self.site.stations:
                station.radio.as_published("The published estimator")
        with self._lock:
            staying = {name for name in self._users.keys() | change.users if change.users.get(name, True) is not None}
            if len(staying) > MAX_USERS:
                raise InputError(f"That makes {len(staying)} users, but the simulator holds {MAX_USERS}. Remove one.")
            for name, wish in change.users.items():
                if wish is None:
                    self._users.pop(name, None)
                    continue
                if name not in self._users:
                    self._users[name] = self._newcomer()
                if wish.position_m is not None:
                    self._set_down(self._users[name].walker, wish.position_m)
                if wish.walking is not None:
                    self._users[name].walking = wish.walking
            self._snr_db = self._snr_db if change.snr_db is None else change.snr_db
            self._algorithm = change.algorithm or self._algorithm
            self._blocked = self._blocked | change.blocked
            if change.blockage_every_s is not None:
                self._blockage_every = change.blockage_every_s

    def advance(self, seconds: float) -> None:
        """Move the clock and the walking users on."""
        with self._lock:
            self._time += seconds
            for user in self._users.values():
                user.walker.advance(min(seconds, _LONGEST_STRIDE_SECONDS) * user.walking)

    def sound(self, stations_busy: bool = False) -> list[list[Snapshot]]:
        """Each station's snapshots of a new epoch.

        Under the published algorithms, which are slow, users take turns, and none sends while stations are busy.
        """
        with self._lock:
            # Milliseconds of Unix time, so that a restart never repeats an epoch that the stations have stored.
            epoch = self._epoch = max(self._epoch + 1, time.time_ns() // 10**6)
            names = list(self._users)
            if self._algorithm == "published":
                names = [] if stations_busy else sorted(names, key=lambda name: self._users[name].last_epoch)[:1]
            for name in names:
                self._users[name].last_epoch = epoch
            users = {name: self._users[name] for name in names}
            places = {name: user.walker.position for name, user in users.items()}
            snr_db, algorithm, now = self._snr_db, self._algorithm, self._time
            blocked = {name: self._cut_off(user) for name, user in users.items()}
        heard = {
            name: self._scene.uplink(self.site, at, self._rng, snr_db, blocked[name]) for name, at in places.items()
        }
        truths = [
            Truth(
                user=name,
                epoch=epoch,
                time_s=now,
                position_m=places[name].tolist(),
                bound_m=self._bound(users[name], places[name], uplink.snrs),
                los=dict(zip(self._blocked, uplink.los.tolist(), strict=True)),
            )
            for name, uplink in heard.items()
        ]
        with self._lock:
            self._truths.extend(truths)
            self._channels.extend((truth, heard[truth.user].channels) for truth in truths)
        return [
            [
                Snapshot(name, epoch, _as_sent(uplink.samples[index]), algorithm=algorithm, time_s=now)
                for name, uplink in heard.items()
            ]
            for index in range(len(self.site.stations))
        ]

    def state(self, after: int | None = None) -> WorldState:
        """With the truths of the epochs after this one, or with none."""
        room = None
        scene = self._scene.scene if isinstance(self._scene, Impaired) else self._scene
        if isinstance(scene, Room) and not isinstance(scene, StatedRoom):  # whose walls the site itself gives
            room = RoomPlan(
                walls_m=(scene.lower[:2], scene.upper[:2]),
                obstacles_m=[(box.lower[:2], box.upper[:2]) for box in scene.obstacles],
                obstacle_heights_m=[box.upper[2] for box in scene.obstacles],
            )
        with self._lock:
            return WorldState(
                snr_db=self._snr_db,
                algorithm=self._algorithm,
                blocked=self._blocked,
                blockage_every_s=self._blockage_every,
                users=[
                    UserState(user=name, position_m=user.walker.position.tolist(), walking=user.walking)
                    for name, user in self._users.items()
                ],
                area_m=user_area(self.site),
                room=room,
                truths=[] if after is None else [truth for truth in self._truths if truth.epoch > after],
            )

    def channel(self, user: str, epoch: int, station_id: str) -> ComplexArray | None:
        """The noise-free channel behind a recent snapshot."""
        index = self.site.stations.index(self.site.station(station_id))
        with self._lock:
            return next((h[index] for truth, h in self._channels if (truth.user, truth.epoch) == (user, epoch)), None)

    def _newcomer(self) -> _User:
        user = _User(
            Walker(self.site, self._scene, self._seeds.spawn(1)[0]), (0.4 + _GOLDEN_SHARE * self._arrivals) % 1
        )
        self._arrivals += 1
        if self.site.height_range is not None:
            user.walker.height = float(height_at(self.site.height_range, user.phase))
        return user

    def _set_down(self, walker: Walker, position: tuple[float, ...]) -> None:
        walker.place = nearest_walkable(self.site, self._scene, position[:2])
        if self.site.height_range is not None and len(position) > 2:
            walker.height = float(np.clip(position[2], *height_at(self.site.height_range, [0, 1])))

    def _cut_off(self, user: _User) -> list[str]:
        """The stations that have no direct path from this user now."""
        hidden = in_blockage(self._time - self._start + user.phase * self._blockage_every, self._blockage_every)
        return [station_id for station_id, cut in self._blocked.items() if cut or hidden]

    def _bound(self, user: _User, position: FloatArray, snrs: FloatArray) -> float | None:
        """The bound on the RMS error. It is worked out anew once a distance or an amplitude changes by 4%."""
        nearest = min(
            np.linalg.norm(s.antenna_positions[:, : len(position)] - position, axis=1).min() for s in self.site.stations
        )
        if (
            user.bound is None
            or math.dist(position, user.bound.position) > _BOUND_TOLERANCE * nearest
            or not np.allclose(snrs, user.bound.snrs, rtol=2 * _BOUND_TOLERANCE, atol=0)
        ):
            covariance = position_bound(self.site, position, snrs)
            variance = 0.0 if covariance is None else float(np.trace(covariance))
            user.bound = _Bound(position, snrs, math.sqrt(variance) if variance > 0 else None)
        return user.bound.metres


def _as_sent(samples: ComplexArray) -> ComplexArray | NDArray[np.complex64]:
    """A band, or several looks, go in single precision, which halves what is sent and stored."""
    return samples.astype(np.complex64) if samples.ndim > 1 else samples
