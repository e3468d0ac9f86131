"""Whether small stations measure enough to fix a position, by counting equations against unknowns.

Each cosine of a direction is one equation. The delays of n stations on one clock are n − 1 more, since the user's own
clock is unknown. The unknowns are x, y and perhaps the height. A larger array can also tell a range from its
wavefront's curvature, so a site that has one is never refused.
"""

from collections.abc import Collection, Mapping, Sequence

from nearfix.errors import InputError
from nearfix.estimation.measurement import Report
from nearfix.fusion.packing import is_timed
from nearfix.model.coordinates import COSINE, DELAY, UP_COSINE
from nearfix.site.model import Site, Station
from nearfix.support.text import counted, listing, quoted


def check_can_locate(site: Site) -> None:
    """Raise InputError, with the reason and the remedy, for a site that could never fix a position."""
    stations = site.stations
    directions = _direction_cosines(stations)
    differences = _time_differences(stations)
    if directions + differences >= site.dimensions or not all(station.radio.is_small for station in stations):
        return
    untimed = [quoted(s.id) for s in stations if DELAY in s.radio.measures and s.timing_sigma is None]
    if untimed and len(stations) > 1:
        remedy = (
            f"A delay counts only on a shared clock, which is not stated for {listing(untimed)}. If the stations share "
            "one, set `timing_sigma_s` to its error, such as 1e-9. Otherwise add stations of two or more antennas."
        )
    else:
        remedy = f"Add stations: it takes {site.dimensions + 1} single antennas on one clock, or fewer arrays."
    if site.dimensions == 3:
        remedy += " If the users' height is known, give user_height_m as one number."
    raise InputError(
        f"This site cannot locate anyone. A position has {site.dimensions} unknowns, but its stations measure "
        f"{counted(directions, 'angle')} and {counted(differences, 'time difference')}. {remedy}"
    )


def is_unchecked(site: Site, used: Collection[str], reports: Mapping[str, Report]) -> bool:
    """Whether a fix from the stations with these ids needs a small one, and has no equation to spare.

    Such a fix fits its measurements exactly, whether they are of direct paths or of echoes. A further station on
    the clock is a check even if it is blocked, since its first arrival must not come too early.
    """
    stations = [station for station in site.stations if station.id in used]
    large = [station for station in stations if not station.radio.is_small]
    if len(large) == len(stations) or len(large) > 1:
        return False
    with_paths = [s for s in site.stations if s.id in reports and len(reports[s.id].measurements)]
    return _direction_cosines(stations) + _time_differences(with_paths) <= site.dimensions


def _direction_cosines(stations: Sequence[Station]) -> int:
    """A station has one for each axis that its antennas span, and two antennas span only one."""
    radios = (station.radio for station in stations)
    return sum(min(len({COSINE, UP_COSINE}.intersection(r.measures)), int(r.live.sum()) - 1) for r in radios)


def _time_differences(stations: Sequence[Station]) -> int:
    return max(sum(map(is_timed, stations)) - 1, 0)
