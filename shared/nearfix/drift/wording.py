"""A change as an alarm: a sentence for people, and the two commands that mend the site."""

import shlex
from pathlib import PurePath

from nearfix.messages.drift import Change, Drift
from nearfix.site.model import Station
from nearfix.site.walls import Wall
from nearfix.support.text import counted, listing, quoted

RECORDED_EPOCHS = 600
"""A minute at ten a second is plenty, and an alarm that is read the next day must not fetch the whole night."""
_RECORDING = "drift.npz"


def alarm(subject: Station | Wall, change: Change, since: float, site_file: str) -> Drift:
    """`site_file` is the name by which the commands call the site's file."""
    mended = f"{PurePath(site_file).stem}-mended.toml"
    selection = ["--user", change.user, "--first-epoch", str(change.first_epoch), "--max-epochs", str(RECORDED_EPOCHS)]
    scope = ["--station", subject.id] if isinstance(subject, Station) else ["--keep-poses"]
    for option, values in (("--turned-deg", change.turn_deg), ("--moved-m", change.move_m)):
        scope += [option, *(f"{value:g}" for value in values)] if values else []
    commands = [
        shlex.join(["nearfix", "record", site_file, *selection, "--out", _RECORDING]),
        shlex.join(["nearfix", "calibrate", site_file, _RECORDING, *scope, "--out", mended]),
    ]
    finding = _of_station(subject, change) if isinstance(subject, Station) else _of_wall(subject, change)
    remedy = f"When {quoted(change.user)} has moved about the area, run the two commands, and serve {mended}."
    return Drift(**change.model_dump(), since=since, message=f"{finding} {remedy}", commands=commands)


def _of_wall(wall: Wall, change: Change) -> str:
    finding = (
        f"Wall {quoted(wall.id)} has moved, gone or been covered: the stations report {change.hit_rate or 0:.0%} of "
        "its echoes. Fusion no longer uses it."
    )
    return finding if wall.is_learnt else f"{finding} First correct its entry in the site file, or remove it."


def _of_station(station: Station, change: Change) -> str:
    name = f"Station {quoted(station.id)}"
    lost = f"{counted(len(change.antennas), 'antenna')}: {listing(map(str, change.antennas))}"
    if change.kind == "antennas":
        return f"{name} has lost {lost}, counted from 0. Check their cables, or else go on without them."
    if change.kind == "phases":
        also = f" It has also lost {lost}." if change.antennas else ""
        if change.phase_error_deg is None:
            return f"{name} seems to have lost its antennas' phases: none of its latest snapshots fits a place.{also}"
        error = f"{change.phase_error_deg:.0f}° RMS"
        return f"{name} has lost its antennas' phases, as after a restart: they are off by {error}.{also}"
    motions = []
    if change.turn_deg:
        turns = zip(change.turn_deg, ("rotation", "tilt", "roll"), strict=True)
        notable = (f"{turn:+g}° in {angle}" for turn, angle in turns if 4 * abs(turn) >= max(map(abs, change.turn_deg)))
        motions.append(f"turned by {listing(notable)}")
    if change.move_m:
        motions.append("moved by ({:.2f}, {:.2f}, {:.2f}) m".format(*change.move_m))
    return f"{name} seems to have been {', and '.join(motions)}. Fusion corrects its pose by that much."
