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
    "[fusion]": "Only the services use a url: each listens at its own, and calls the others at theirs.",
    "[[stations]]": "One table for each station, in the order of the stations in your recordings.",
    "position_m": "The centre of the array: [x, y, height].",
    "rotation_deg": "The array's axis, counter-clockwise from +X. Users are on its left: at 0, the array faces +Y.",
    "tilt_deg": "Tips the face down.",
    "antennas": "A number for a straight array. [rows, columns] for a panel, whose samples run row by row from the "
    "bottom, each along the axis. They are half a wavelength apart, unless you give spacing_m.",
    "antenna_positions_m": "[x, y, height] of each antenna, in the order of the samples.",
    "timing_sigma_s": "How far its clock is from the site's. Leave it out for a station that is not synchronised.",
}
_OPTIONS = """
# Keys that a station may also need:
# phase_sign = 1             # if a longer path has a more positive phase in your samples
# dead_antennas = [3, 17]    # counted from 0
# position_sigma_m = 0.01    # how well the position was surveyed
# rotation_sigma_deg = 0.1   # and the rotation
"""


def commented_site(site: Site, summary: str) -> str:
    notes = dict(_NOTES)
    lines = _comment(summary)
    for line in dump_site(site).splitlines():
        lines += [*_comment(notes.pop(line.partition(" = ")[0], "")), line]
    return "\n".join([*lines, _OPTIONS])


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")
