"""The text that `nearfix init` writes: a built-in site's file, with each key explained where it first appears."""

import textwrap

from nearfix.site.file import dump_site
from nearfix.site.model import Site

_NOTES = {
    "version": "The format of this file. Lengths are in metres, in a right-handed frame with Z up.",
    "wavelength_m": "The carrier. You may give frequency_hz instead.",
    "frequency_hz": "The carrier. You may give wavelength_m instead.",
    "area_m": "Two opposite corners of where users can be.",
    "user_height_m": "One height gives fixes in the plane. A range, [lowest, highest], gives fixes in 3D.",
    "environment": '"open" if nothing large reflects; "reflective" indoors and among buildings.',
    "subcarriers": "How many, ascending and centred on the carrier; or a list of their signed indices.",
    "subcarrier_spacing_hz": "From one index to the next.",
    "ok_error_m": "A fix is ok only if it has no rival further away than this. Choose it to suit the radios.",
    "ok_ellipse_m": "And only if its 95% region reaches no further than this.",
    "epoch_period_s": "From one epoch to the next. A track needs it where the radios give no times.",
    "looks": "So many consecutive packets make one snapshot.",
    "[fusion]": "Only the services use a url: each listens at its own, and calls the others at theirs.",
    "[[stations]]": "One table for each station, in the order of the stations in your recordings.",
    "position_m": "The centre of the array: [x, y, height].",
    "rotation_deg": "The array's axis, counter-clockwise from +X. Users are on its left: at 0, the array faces +Y.",
    "tilt_deg": "Tips the face down.",
    "antennas": "A number for a straight array. [rows, columns] for a panel, whose samples run row by row from the "
    "bottom, each along the axis. They are half a wavelength apart, unless you give spacing_m.",
    "antenna_positions_m": "[x, y, height] of each antenna, in the order of the samples.",
    "timing_sigma_s": "How far its clock is from the site's. Leave it out for a station that is not synchronised.",
    "[[walls]]": "Fusion uses the echoes off these faces, and nearfix simulate and plan take them as the room. They "
    "are the built-in room's: state your own, or delete them and let nearfix calibrate learn them.",
    "corners_m": "[x, y, height] of each corner, in order round the edge. An upright wall may give ends_m and "
    "height_m instead, and a floor or a ceiling level_m.",
}
_OPTIONS = """
# Keys that a station may also need:
# phase_sign = 1             # if a longer path has a more positive phase in your samples
# dead_antennas = [3, 17]    # counted from 0
# position_sigma_m = 0.01    # how well the position was surveyed
# rotation_sigma_deg = 0.1   # and the rotation
"""
_SRS_USER = """
[[users]]
name = "ue{0}"
comb = 4
comb_offset = {1}
cyclic_shift = {2}
sequence_id = 7
first_prb = 0
prbs = 272
"""
FRONT_ENDS = {
    "5g-hall": """\
# What the 5G radio units hand over. The site file describes their whole resource grid.
version = 1
kind = "nr-srs"
# Each frame is antennas by subcarriers, of the symbol with the SRS. srsRAN's --phy_rx_symbols_filename
# writes whole slots: for those, give 14 here, and each user's `symbol`.
frame_symbols = 1
datatype = "cf32"

# One table for each user, from its SRS resource. first_prb counts from the lowest PRB of the grid.
# List every user who shares the symbol. One whose sequence hops also needs `hopping` and `symbol`."""
    + "".join(_SRS_USER.format(*user) for user in ((1, 0, 0), (2, 0, 6), (3, 2, 0))),
    "bluetooth-ceiling": f"""\
# What the Bluetooth locators hand over: the IQ samples of each packet's constant tone extension.
version = 1
kind = "ble-cte"
# The length of a switching slot. After the eight samples of the reference period, there is one in every second slot.
slot_us = 1
# The antenna of each of those samples, counted as in the site file. The pattern repeats, and -1 is none.
pattern = {list(range(16))}
# 250e3 on the 1M PHY. If the radio mirrors the spectrum, give -250e3, and phase_sign = 1 in the site file.
tone_hz = 250e3
""",
}
"""The front-end file that goes with a template."""


def commented_site(site: Site, summary: str) -> str:
    notes = dict(_NOTES)
    lines = _comment(summary)
    # The stations' optional keys follow the last station, so that they join its table when they are uncommented.
    stations, heading, walls = dump_site(site).partition("\n[[walls]]")
    for line in (stations + _OPTIONS + heading + walls).splitlines():
        lines += [*_comment(notes.pop(line.partition(" = ")[0], "")), line]
    return "\n".join([*lines, ""])


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")
