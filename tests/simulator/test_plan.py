"""`nearfix plan`, on designs whose outcome is known."""

import math
from dataclasses import replace

import numpy as np
import pytest

from nearfix import InputError, PlanarArray, Site, Station, position_bound, save_site
from nearfix_cli.planning.inputs import obstacle
from nearfix_simulator.planning.coverage import grid_over, simulate_coverage
from nearfix_simulator.planning.design import Design
from nearfix_simulator.scenes.materials import CONCRETE
from nearfix_simulator.sites import walled_factory_site
from tests.cli.support import nearfix
from tests.simulator.test_stated_rooms import upright

POSES = {"west": ((0, 5, 3), -90), "south": ((6, 0, 3), 0), "north": ((4, 10, 3), 180)}
STATIONS = [
    Station(id=name, array=PlanarArray(4, 8, 0.01), position=position, rotation=math.radians(degrees))
    for name, (position, degrees) in POSES.items()
]
FIELD = Site(stations=STATIONS, area=((2, 2), (8, 8)), user_height=1, environment="open")


def coverage(site, trials, workers=1, **changes):
    plain = {"obstacles": (), "blocked": 0, "imperfection_db": None, "diffuse_db": None, "seed": 1, "snr_db": 20}
    design = Design(site=site, material=CONCRETE, **plain | changes)
    steps = []
    found = simulate_coverage(design, grid_over(design, 2), trials, workers, steps.append)
    assert sum(steps) == found.ok.size == 9 * trials
    return found


def rms(values):
    return math.sqrt(np.mean(np.square(values)))


def test_in_free_space_the_errors_are_those_of_the_bound_at_the_stated_snr():
    def bound(place):
        user = np.append(place, 1)
        snrs = [100 * (10 / math.dist(user, s.position)) ** 2 * s.pose.ahead(user) for s in STATIONS]
        return math.sqrt(np.trace(position_bound(FIELD, place, snrs)))

    found = coverage(FIELD, 8)
    assert found.ok.all()
    assert rms(found.errors) == pytest.approx(rms([bound(place) for place in found.grid.centres]), rel=0.3)


def test_a_rough_survey_imperfect_arrays_and_blockage_each_show():
    exact = np.median(coverage(FIELD, 3).errors)
    rough = replace(FIELD, stations=[replace(station, rotation_sigma=math.radians(1)) for station in STATIONS])
    assert 0.02 < np.median(coverage(rough, 3).errors) < 0.2  # a degree is 9 cm at 5 m
    assert np.median(coverage(FIELD, 3, imperfection_db=-12).errors) > 5 * exact
    assert not coverage(FIELD, 1, blocked=3).ok.any()


def test_with_every_direct_path_blocked_the_echoes_off_stated_walls_carry_the_fixes():
    found = coverage(replace(walled_factory_site(), area=((10, 5), (16, 11))), 1, blocked=4)
    assert not found.in_sight.any()
    assert found.ok.sum() >= 8
    assert 0.005 < np.median(found.errors) < 0.2  # each wall is surveyed to 3 cm


def test_the_workers_change_nothing():
    np.testing.assert_array_equal(coverage(FIELD, 3, workers=2).errors, coverage(FIELD, 3).errors)


def test_the_command_shows_the_shadow_of_a_wall_and_leaves_an_obstacle_out(tmp_path):
    site = replace(FIELD, area=((2, 2), (14, 8)), walls=[upright("screen", (10, 1), (10, 9), 9)])
    save_site(replace(site, environment="reflective"), tmp_path / "$a^$.toml")
    options = "--step", 2, "--trials", 2, "--workers", 1, "--csv", "cells.csv"
    done = nearfix("plan", "$a^$.toml", *options, "--obstacle", "8,6,10,8,0.5", cwd=tmp_path)
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
    cells = np.genfromtxt(tmp_path / "cells.csv", delimiter=",", names=True)
    assert len(cells) == 6 * 3 - 1
    assert cells["share_ok"][cells["x_m"] < 8].mean() > 0.9
    assert cells["share_ok"][cells["x_m"].round() == 11].tolist() == [0, 0, 0]
    assert f"{round(2 * cells['share_ok'].sum())} of {2 * len(cells)} fixes are ok" in done.stdout
    assert "The arrays are ideal" in done.stderr


@pytest.mark.parametrize("text", ["1,2,3,4", "1,2,1,4,2", "1,2,3,4,nan", "1,2,3,4,-1", "crate", "-1,4,1,6,5"])
def test_a_wrong_obstacle_is_refused(text):
    with pytest.raises(InputError, match="obstacle"):
        obstacle(text, FIELD)
