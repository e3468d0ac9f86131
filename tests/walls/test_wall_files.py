"""Walls and the floor plan in a site's files."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from nearfix import InputError, load_site, save_site
from nearfix.site.description import describe_site, describe_station, differences
from nearfix.site.editing import edit_site
from nearfix.site.file import site_files
from nearfix.site.walls import Wall

PLAIN = """\
[site]
frequency_hz = 28e9
area_m = [[1, 1], [9, 7]]
[[stations]]
id = "a"
position_m = [0, 1, 2]
rotation_deg = 270
antennas = [4, 4]
"""
STATED = """\
[[walls]]  # by tape
id = "north"
ends_m = [[0, 8], [10, 8]]
height_m = 3
[[walls]]
level_m = 0
position_sigma_m = 0.01
[[walls]]
corners_m = [[0, 0, 3], [10, 0, 3], [10, 4, 6], [0, 4, 6]]
rotation_sigma_deg = 1
[floor_plan]
image = "my plan.png"
corners_m = [[0, 0], [-8, 10]]
rotation_deg = 90
"""
PNG = b"\x89PNG\r\n\x1a\n and pixels"
LEARNT = Wall(id="learnt-1", corners=[(0, 0, 0), (0, 8, 0), (0, 8, 3)], covariance=1e-6 * np.eye(3), hit_rate=0.8)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "my plan.png").write_bytes(PNG)
        (tmp_path / "site.toml").write_text(text)
        return load_site(tmp_path / "site.toml")

    return read


def test_the_three_ways_to_state_a_wall(read):
    site = read(PLAIN + STATED)
    north, floor, roof = site.walls
    assert [wall.id for wall in site.walls] == ["north", "wall-2", "wall-3"]
    np.testing.assert_allclose([*north.centre, *north.size, abs(north.normal[1])], [5, 8, 1.5, 10, 3, 1])
    np.testing.assert_allclose([*floor.centre, *floor.size], [4.5, 4, 0, 9, 6])
    np.testing.assert_allclose([*roof.size, *abs(roof.normal)], [10, 5, 0, 0.6, 0.8])
    np.testing.assert_allclose(np.diag(roof.full_covariance) ** 0.5, [0.03, math.radians(1), math.radians(1)])
    np.testing.assert_allclose(site.floor_plan.size, (10, 8))
    assert site.floor_plan.media_type == "image/png"


def test_a_saved_site_brings_its_map_and_its_image(read, tmp_path):
    site = read(PLAIN + STATED)
    site = replace(site, walls=(LEARNT, *site.walls))
    (tmp_path / "copy").mkdir()
    beside = save_site(site, tmp_path / "copy/site.toml")
    assert load_site(tmp_path / "copy/site.toml") == site
    assert sorted(path.suffix for path in beside) == [".json", ".png"]
    assert set(site_files(site)) == {"site.toml", *(path.name for path in beside)}


@pytest.mark.parametrize("folder", [".", "elsewhere"])
def test_learnt_walls_join_the_users_own_file(read, tmp_path, folder):
    site = read(PLAIN + STATED)
    (out := tmp_path / folder).mkdir(exist_ok=True)
    for walls, keeps_tables in (((*site.walls, LEARNT), True), (site.walls[1:], False), ((), False)):
        edit_site(tmp_path / "site.toml", replace(site, walls=walls), out / "new.toml")
        assert load_site(out / "new.toml") == replace(site, walls=walls)
        text = (out / "new.toml").read_text()
        assert "[[1, 1], [9, 7]]" in text
        assert ("# by tape" in text) == keeps_tables
        assert ("my plan.png" in text) == (folder == ".")


def test_walls_matter_to_fusion_and_leave_a_stations_estimates_valid(read):
    plain, site = read(PLAIN), read(PLAIN + STATED)
    site = replace(site, walls=(*site.walls, LEARNT))
    assert describe_station(site, site.stations[0]) == describe_station(plain, plain.stations[0])
    assert differences(describe_site(site), describe_site(plain)) == ["wall_map differs", "walls differs"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[walls]]\nends_m = [[0, 0], [1, 0]]", "wall 1 has no height_m"),
        ("[[walls]]\nends_m = [[0, 0], [0, 0]]\nheight_m = 2", "two different ends"),
        ("[[walls]]\nid = 'x'", "does not say where it is"),
        ("[[walls]]\nlevel_m = 0\nheight_m = 2", "both height_m and level_m"),
        ("[[walls]]\ncorners_m = [[0, 0, 0], [1, 1, 0], [1, 0, 0], [0, 1, 0]]", "in order round the edge"),
        ("[[walls]]\ncorners_m = [[0, 0, 0], [1, 0, 0], [1, 1, 1], [0, 1, 0]]", "out of one plane"),
        ("[[walls]]\nid = 'x'\nlevel_m = 0\n[[walls]]\nid = 'x'\nlevel_m = 3", 'two walls have the id "x"'),
        ("[walls]\nlevel_m = 0", r"one \[\[walls\]\] table for each wall"),
        ("[floor_plan]\nimage = 'site.toml'\ncorners_m = [[0, 0], [1, 1]]", "neither a PNG nor a JPEG"),
        ("[floor_plan]\nimage = 'gone.png'\ncorners_m = [[0, 0], [1, 1]]", "is not there"),
        ("[floor_plan]\nimage = 'my plan.png'\ncorners_m = [[0, 1], [1, 0]]", "bottom left corner first"),
    ],
)
def test_a_mistake_is_explained(read, text, message):
    with pytest.raises(InputError, match=message):
        read(PLAIN + text)


def test_a_damaged_or_newer_map_is_refused(read, tmp_path):
    (path,) = save_site(replace(read(PLAIN), walls=(LEARNT,)), tmp_path / "mapped.toml")
    content = json.loads(path.read_text())
    for text, message in (
        (json.dumps(content | {"version": 2}), "Upgrade nearfix"),
        (json.dumps(content)[:-9], "damaged"),
        (json.dumps(content | {"walls": [{"id": "x"}]}), "lack a field"),
        ("[]", "not a wall map"),
    ):
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            load_site(tmp_path / "mapped.toml")
