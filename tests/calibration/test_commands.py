"""`nearfix calibrate` as a user meets it."""

import json
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from nearfix import PlanarArray, load_site
from nearfix.site.file import save_site
from nearfix_simulator.sites import factory_room, factory_site, paper_site, studio_room, studio_site
from tests.calibration.scenarios import changed, gain_error, misplaced, record, with_random_gains
from tests.support.forking import run_nearfix

SITE = paper_site()


@pytest.fixture
def nearfix(tmp_path):
    return partial(run_nearfix, cwd=tmp_path)


def test_a_walk_gives_a_site_file_that_locate_uses(nearfix, tmp_path):
    rng = np.random.default_rng(1)
    actual = changed(with_random_gains(misplaced(SITE, rng, 0.03, 0.3), rng), [2], dead_antennas=(9, 200))
    save_site(SITE, tmp_path / "site.toml")
    (samples, positions), (later, users) = record(actual, rng, 40), record(actual, rng, 30)
    positions[12, 0] += 2
    np.savez(tmp_path / "walk.npz", samples=samples, positions=positions)
    np.savez(tmp_path / "later.npz", samples=later)
    assert "nearfix calibrate" in nearfix("locate", "site.toml", "later.npz").stderr

    done = nearfix("calibrate", "site.toml", "walk.npz", "--out", "calibrated.toml")
    assert done.returncode == 0, done.stderr
    assert re.search(r"^bs3 .* 9, 200$", done.stdout, re.MULTILINE)
    assert re.search(r"^before +0 of 10 ", done.stdout, re.MULTILINE)
    assert re.search(r"^after +(9|10) of 10 +[\d.]+ mm", done.stdout, re.MULTILINE)
    assert "epoch 12," in done.stderr
    calibrated = load_site(tmp_path / "calibrated.toml")
    assert (calibrated.fusion_url, calibrated.area) == (SITE.fusion_url, SITE.area)

    done = nearfix("locate", "calibrated.toml", "later.npz", "--json")
    fixes = [json.loads(line)["position_m"] for line in done.stdout.splitlines()]
    assert np.median(np.linalg.norm(fixes - users, axis=1)) < 0.002
    assert "Hint" not in done.stderr


@pytest.mark.parametrize(
    ("count", "truth", "out", "message"),
    [
        (20, False, "old.toml", "No file was written, as none would help"),
        (5, True, "old.toml", "needs at least 12"),
        (20, True, "walk.npz", "it is an input"),
        (20, True, "nowhere/new.toml", "the folder nowhere does not exist"),
    ],
)
def test_a_refusal_is_one_message_and_costs_no_file(nearfix, tmp_path, count, truth, out, message):
    samples, positions = record(SITE, np.random.default_rng(2), count)
    np.savez(tmp_path / "walk.npz", samples=samples, **({"positions": positions} if truth else {}))
    save_site(SITE, tmp_path / "site.toml")
    (tmp_path / "old.toml").write_text("precious")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = nearfix("calibrate", "site.toml", "walk.npz", "--out", out)
    assert done.returncode == 1
    assert message in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_traffic_gives_the_walls_and_their_plan_where_the_stations_need_nothing(nearfix, tmp_path):
    rng, site = np.random.default_rng(4), factory_site()
    panel = PlanarArray(4, 4, site.stations[0].array.wavelength)
    site = changed(site, array=panel, subcarriers=tuple((np.arange(32) - 15.5) * 4e6))
    save_site(site, tmp_path / "site.toml")
    np.savez(tmp_path / "traffic", samples=record(site, rng, 32, replace(factory_room(), obstacles=()), snr_db=30)[0])
    done = nearfix("calibrate", "site.toml", "traffic.npz", "--keep-poses", "--out", "new.toml", "--plot", "a.svg")
    assert done.returncode == 0, done.stderr
    assert "The stations stay as they are." in done.stderr
    assert "learnt wall" in (tmp_path / "a.svg").read_text()
    learnt = load_site(tmp_path / "new.toml")
    assert all(station.calibration is None for station in learnt.stations)
    planes = [(np.abs(wall.normal).argmax(), np.mean(wall.corners, axis=0)) for wall in learnt.walls]
    for axis, place in ((0, 0), (0, 30), (1, 0), (1, 18), (2, 0)):
        assert any(own == axis and abs(centre[axis] - place) < 0.15 for own, centre in planes)


def test_the_raw_output_of_several_users_calibrates_a_site_that_keeps_its_grid(nearfix, tmp_path):
    nearfix("init", "site.toml", "--template", "5g-hall")
    site = replace(load_site(tmp_path / "site.toml"), environment="open")
    actual = with_random_gains(site, np.random.default_rng(5), [1])
    save_site(site, tmp_path / "site.toml")
    save_site(actual, tmp_path / "actual.toml")
    front_end = "--front-end", "site-front-end.toml"
    nearfix("simulate", "actual.toml", *front_end, "--rate", "0.25", "--epochs", "10", "--out", "capture")
    (tmp_path / "capture/positions.csv").unlink()
    done = nearfix("calibrate", "site.toml", "capture", *front_end, "--station", "bs2", "--out", "new.toml")
    assert done.returncode == 0, done.stderr
    assert re.search(r"^bs2 +(2\d|30) of (2\d|30) ", done.stdout, re.MULTILINE)
    fitted = load_site(tmp_path / "new.toml").stations[1]
    assert fitted.subcarriers == site.stations[1].subcarriers
    assert gain_error(actual.stations[1], fitted) < 0.01


def test_a_survey_gives_an_echo_map_a_report_and_a_plot(nearfix, tmp_path):
    rng, site = np.random.default_rng(3), replace(studio_site(), area=((1.5, 1.0), (3.5, 2.5)))
    actual = with_random_gains(site, rng)
    save_site(site, tmp_path / "site.toml")
    (tmp_path / "site.toml").write_text("# The third floor\n" + (tmp_path / "site.toml").read_text())
    (tmp_path / "new").mkdir()
    for name, count in (("survey", 64), ("later", 20)):
        samples, positions = record(actual, rng, count, studio_room())
        np.savez(tmp_path / name, samples=samples[:, 0], positions=positions)

    done = nearfix("calibrate", "site.toml", "survey.npz", "--keep-poses", "--out", "new/site.toml", "--plot", "a.svg")
    assert done.returncode == 0, done.stderr
    without, with_map = (
        re.search(rf"^{w} the echo map +([\d.]+) (.)m", done.stdout, re.M) for w in ("without", "with")
    )
    assert float(with_map[1]) * 10 ** (with_map[2] == "c") < float(without[1]) * 10 ** (without[2] == "c")
    assert "of the area is over half a wavelength" in done.stdout
    assert "metres to the nearest surveyed point" in (tmp_path / "a.svg").read_text()
    assert (tmp_path / "new/site.toml").read_text().startswith("# The third floor")
    (echo_map,) = (tmp_path / "new").glob("*.npz")
    assert echo_map.name in done.stdout

    fixes = [json.loads(line) for line in nearfix("locate", "new/site.toml", "later.npz", "--json").stdout.splitlines()]
    assert np.median([fix["error_m"] for fix in fixes]) < 0.02
    assert sum(fix["status"] == "ok" for fix in fixes) >= 16
