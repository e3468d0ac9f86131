"""`nearfix locate` with a track, in every format, as independent readers see it."""

import csv
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.image import imread
from shapely.geometry import shape

from nearfix import InputError
from nearfix.site.file import save_site
from nearfix_simulator.scenes import OpenScene
from tests.cli.support import json_lines, locate_here
from tests.tracking.readers import LOCATION_DATA, to_site
from tests.tracking.walks import ORIGIN, loop, site_in

TIMES = np.cumsum(np.tile([0.05, 0.15], 40))


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    """Epoch 30 is heard from another place, and epochs 0 and 50 to 52 not at all."""
    folder, site = tmp_path_factory.mktemp("track"), site_in(2, origin=ORIGIN)
    truth, velocities = loop(TIMES)
    heard = truth + np.outer(np.arange(80) == 30, [6, 3])
    samples = OpenScene().uplinks(site, heard, np.random.default_rng(1), snr_db=20).samples.copy()
    samples[[0, 50, 51, 52]] = np.nan
    save_site(site, folder / "site.toml")
    np.savez(folder / "walk.npz", samples=samples, positions=truth, times=1.7e9 + TIMES)
    np.savez(folder / "untimed.npz", samples=samples[1:9])
    files = folder / "site.toml", folder / "walk.npz"
    done = locate_here(*files, "--json", "--track", "--plot", folder / "plot.png")
    lines = json_lines(done.stdout)
    states = [line["track"] for line in lines]
    return SimpleNamespace(
        folder=folder, files=files, truth=truth, velocities=velocities, lines=lines, states=states, summary=done.stderr
    )


def test_the_track_holds_through_a_wrong_fix_and_a_gap_and_the_fixes_do_not_change(walk):
    plain = json_lines(locate_here(*walk.files, "--json").stdout)
    assert [{key: line[key] for key in line if key != "track"} for line in walk.lines] == plain
    assert (plain[30]["status"], round(plain[30]["error_m"])) == ("ok", 7)
    assert [walk.states[row]["status"] for row in (0, 29, 30, 31, 50)] == ["none", "ok", "degraded", "ok", "ok"]
    misses = np.linalg.norm([state["position_m"] for state in walk.states[1:]] - walk.truth[1:], axis=1)
    assert misses.max() < 0.05
    assert [state["error_m"] for state in walk.states[1:]] == pytest.approx(misses)
    assert np.median(np.abs([state["velocity_m_s"] for state in walk.states[1:]] - walk.velocities[1:])) < 0.03
    assert "Track: 78 ok, 1 degraded, 1 none." in walk.summary


def test_the_plot_draws_the_track_on_both_sides(walk):
    picture = imread(walk.folder / "plot.png")
    green = picture[..., 1] - np.maximum(picture[..., 0], picture[..., 2]) > 0.2
    assert all(half.sum() > 100 for half in np.array_split(green, 2, axis=1))


def test_the_table_and_the_csv_hold_the_same_states(walk):
    rows = list(csv.DictReader(locate_here(*walk.files, "--csv", "--track").stdout.splitlines()))
    header, *table = locate_here(*walk.files, "--track").stdout.splitlines()
    assert (rows[0]["track_status"], rows[0]["track_x_m"]) == ("none", "")
    for row, line, state in zip(rows[1:], table[1:80], walk.states[1:], strict=True):
        expected = [*state["position_m"], *state["velocity_m_s"]]
        assert [float(row[f"track_{key}"]) for key in ("x_m", "y_m", "velocity_x_m_s", "velocity_y_m_s")] == expected
        assert (float(row["time_s"]), row["track_status"]) == (state["time_s"], state["status"])
        status, x, y, _, _, vx, vy = line[header.index("track") :].split()[:7]
        assert (status, list(map(float, (x, y, vx, vy)))) == (state["status"], pytest.approx(expected, abs=6e-4))


def test_geojson_is_one_collection_of_stations_fixes_states_and_the_track(walk, tmp_path):
    locate_here(*walk.files, "--track", "--out", tmp_path / "walk.geojson")
    by_kind = {}
    for feature in json.loads((tmp_path / "walk.geojson").read_text())["features"]:
        if feature["geometry"]:
            by_kind.setdefault(feature["properties"]["kind"], []).append(shape(feature["geometry"]))
    counts = {"station": 4, "fix": 76, "fix_ellipse_95": 76, "state": 79, "state_ellipse_95": 79, "track": 1}
    assert {kind: sum(geometry.is_valid for geometry in found) for kind, found in by_kind.items()} == counts
    found = to_site(ORIGIN, [point.coords[0] for point in by_kind["state"]])[:, :2]
    np.testing.assert_allclose(found, [state["position_m"] for state in walk.states[1:]], atol=1e-5)


@pytest.mark.parametrize("options", [[], ["--track"]])
def test_3gpp_lines_fit_the_schema(walk, options):
    first, *lines = json_lines(locate_here(*walk.files, "--3gpp", *options).stdout)
    assert first["locationData"] is None
    for line, truth in zip(lines[:25], walk.truth[1:], strict=False):
        LOCATION_DATA.validate(data := line["locationData"])
        point = data["locationEstimate"]["point"]
        np.testing.assert_allclose(to_site(ORIGIN, (point["lon"], point["lat"], 55))[:2], truth, atol=0.02)
        assert ("velocityEstimate" in data) == bool(options)


def test_evo_reads_the_smoothed_trajectory(walk, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # evo writes its settings there
    from evo.tools.file_interface import read_tum_trajectory_file

    locate_here(*walk.files, "--smooth", "--out", tmp_path / "walk.tum")
    trajectory = read_tum_trajectory_file(tmp_path / "walk.tum")
    assert trajectory.check()[0]
    np.testing.assert_array_equal(trajectory.timestamps, 1.7e9 + TIMES)
    np.testing.assert_allclose(trajectory.positions_xyz, np.c_[walk.truth, np.zeros(80)], atol=0.01)


def test_without_times_the_period_serves_and_with_neither_it_is_asked_for(walk, tmp_path):
    site, untimed = walk.files[0], walk.folder / "untimed.npz"
    for option in ("--track", "--smooth", "--tum"):
        with pytest.raises(InputError, match=r"untimed.npz has no times.*--epoch-period.*epoch_period_s"):
            locate_here(site, untimed, option)
    save_site(replace(site_in(2), epoch_period=0.5), timed := tmp_path / "site.toml")
    for arguments, period in (([timed], 0.5), ([timed, "--epoch-period", 0.1], 0.1)):
        lines = json_lines(locate_here(*arguments, untimed, "--json", "--track").stdout)
        assert [line["track"]["time_s"] for line in lines] == pytest.approx(period * np.arange(8))
    with pytest.raises(InputError, match="has no origin"):
        locate_here(timed, untimed, "--geojson")
    with pytest.raises(InputError, match="positive number"):
        locate_here(timed, untimed, "--epoch-period", 0)


@pytest.mark.parametrize(
    ("times", "options", "words", "step", "status"),
    [
        (TIMES[1:9], ["--epoch-period", 0.2], "--epoch-period is not used", 0.05, "ok"),
        (TIMES[1:9] * 1e-6, ["--epoch-period", 0.1], "and is used in their place", 0.1, "ok"),
        (TIMES[1:9] * 1e3, [], "may be in milliseconds", 50, "degraded"),
    ],
)
def test_what_becomes_of_the_times_and_of_a_stated_period_is_said(walk, tmp_path, times, options, words, step, status):
    np.savez(tmp_path / "a.npz", samples=np.load(walk.folder / "untimed.npz")["samples"], times=times)
    done = locate_here(walk.files[0], tmp_path / "a.npz", "--json", "--track", *options)
    first, second = (line["track"] for line in json_lines(done.stdout)[:2])
    assert words in done.stderr
    assert (second["time_s"] - first["time_s"], first["status"]) == (pytest.approx(step), status)


def test_epochs_from_the_clock_with_too_long_a_period_are_explained(walk, tmp_path):
    samples = np.load(walk.folder / "untimed.npz")["samples"]
    np.savez(tmp_path / "a.npz", samples=samples, epochs=1_700_000_000_000 + 100 * np.arange(8))
    with pytest.raises(InputError, match=r"--epoch-period 0\.001"):
        locate_here(walk.files[0], tmp_path / "a.npz", "--track", "--epoch-period", 0.1)
