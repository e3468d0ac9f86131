"""Stating whether a station measures paths or places."""

from dataclasses import replace

import numpy as np
import pytest

from nearfix import InputError, load_site
from nearfix.estimation.places.area import measures_position
from nearfix.site.editing import edit_site
from nearfix.site.file import dump_site

RING = "antenna_positions_m = [[0, 0, 2], [0.2, 0, 2], [0.2, 0.2, 2], [0, 0.2, 2]]"
LINE = "antennas = 8\nposition_m = [0, 0]\nrotation_deg = 0"


def site_file(folder, array, extra="", side=20):
    path = folder / "site.toml"
    path.write_text(
        f"version = 2\n[site]\nfrequency_hz = 1e9\nuser_height_m = 2\narea_m = [[0, 0], [{side}, {side}]]\n"
        f'[[stations]]\nid = "a"\n{array}\n{extra}\n'
    )
    return path


@pytest.mark.parametrize(
    ("extra", "expected"),
    [("", [True, False]), ('measures = "places"', [True, True]), ('measures = "Paths"', [False, False])],
)
def test_the_area_decides_only_where_nothing_is_stated(tmp_path, extra, expected):
    sites = [load_site(site_file(tmp_path, RING, extra, side)) for side in (0.3, 20)]
    assert [measures_position(site, site.stations[0]) for site in sites] == expected


@pytest.mark.parametrize(
    ("array", "extra", "message"),
    [
        (LINE, 'measures = "places"', "a line or a panel measures paths"),
        (RING, 'measures = "places"\nplane_wave = true', "Remove measures or plane_wave"),
        (RING, 'measures = "angles"', 'must be "paths" or "places"'),
    ],
)
def test_an_impossible_choice_is_refused(tmp_path, array, extra, message):
    with pytest.raises(InputError, match=message):
        load_site(site_file(tmp_path, array, extra))


def test_only_a_file_that_uses_the_key_is_version_3(tmp_path):
    path = site_file(tmp_path, RING)
    site = load_site(path)
    stated = replace(site, stations=[replace(site.stations[0], measures="places")])
    assert dump_site(site).startswith("version = 2\n")
    assert dump_site(stated).startswith("version = 3\n")
    edit_site(path, stated, path)
    assert path.read_text().startswith("version = 3\n")
    assert load_site(path).stations[0].measures == "places"
    np.testing.assert_array_equal(load_site(path).stations[0].antenna_positions, site.stations[0].antenna_positions)
