"""A folder with each station's raw output, and the users' true positions."""

import csv
import itertools
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from nearfix.errors import InputError
from nearfix.front_ends.protocol import FrontEnd
from nearfix.front_ends.wifi import WifiCsi
from nearfix.support.text import quoted
from nearfix_simulator.raw_output import transmission
from nearfix_simulator.recording import Take
from nearfix_simulator.scenes import Scene, Walker, random_positions
from nearfix_simulator.scenes.motion import in_blockage

TRUTH = "positions.csv"


def write_capture(
    folder: Path,
    front_end: FrontEnd,
    scene: Scene,
    take: Take,
    advance: Callable[[int], None] = lambda _: None,
    *,
    real_time: bool = False,
) -> None:
    """Write the files an epoch at a time, calling `advance(1)` after each. With `real_time`, no epoch comes early."""
    site, (motion, radio) = front_end.site, np.random.default_rng(take.seed).spawn(2)
    sender = transmission(front_end, scene, radio, take.snr_db)
    if unfit := [station.id for station in site.stations if Path(station.id).name != station.id]:
        raise InputError(f"Station {quoted(unfit[0])} cannot give its name to a file. Give it a plainer id.")
    if not folder.parent.is_dir() or (folder.exists() and (not folder.is_dir() or any(folder.iterdir()))):
        raise InputError(f"Cannot write {folder}: name a new or empty folder, within one that exists.")
    walkers = [Walker(site, scene, motion) for _ in sender.users]
    interval, looks = take.interval or 1.0, max(station.looks for station in site.stations)
    has_numbers = not isinstance(front_end, WifiCsi)
    folder.mkdir(exist_ok=True)
    with ExitStack() as stack:
        files = [stack.enter_context((folder / f"{s.id}{sender.suffix}").open("wb")) for s in site.stations]
        truth = csv.writer(stack.enter_context((folder / TRUTH).open("w", 1, "utf-8", newline="")))
        truth.writerow(["user", "epoch" if has_numbers else "time_s", *("x_m", "y_m", "z_m")[: site.dimensions]])
        numbers, start = itertools.count(), time.monotonic()
        for epoch in range(take.epochs):
            if take.interval is None:
                places = list(random_positions(site, scene, motion, len(walkers)))
            else:
                places = [walker.advance(interval) for walker in walkers]
            is_hidden = in_blockage(epoch * interval, take.blockage_every)
            blocked = [station.id for station in site.stations] if is_hidden else take.blocked
            for user, place in zip(sender.users, places, strict=True):
                truth.writerow([user, epoch if has_numbers else round(epoch * interval, 6), *place.round(5).tolist()])
            for look in range(looks):
                moment = (epoch + look / looks) * interval
                parts = sender.emit(next(numbers), moment, places, blocked)
                if real_time:
                    time.sleep(max(start + moment - time.monotonic(), 0))
                for file, part in zip(files, parts, strict=True):
                    file.write(part)
                    file.flush()
            advance(1)
