"""`nearfix simulate` and `nearfix demo`, as a user runs them."""

import os
import re
import signal
import socket
import sys
from pathlib import Path

import httpx
import numpy as np
import pytest
from typer.testing import CliRunner

from nearfix import Locator, open_recording
from nearfix.site.file import save_site
from nearfix_cli.commands.simulate import SceneName, simulate
from nearfix_cli.main import app
from nearfix_simulator.scenes import Impaired
from nearfix_simulator.sites import PRESETS, paper_site, studio_room
from tests.cli.support import command
from tests.support.demo import are_free, directions, running_demo
from tests.support.forking import run_nearfix
from tests.support.processes import PATIENCE, eventually


@pytest.mark.parametrize(
    ("name", "median"), [("paper", 0.003), ("hall", 0.02), ("factory", 0.01), ("studio", 0.02)], ids=lambda value: value
)
def test_a_simulated_recording_is_located_near_its_truth(tmp_path, capsys, name, median):
    site, scene = PRESETS[name].site(), SceneName(PRESETS[name].scene)
    save_site(site, tmp_path / "site.toml")
    simulate(tmp_path / "site.toml", scene, out=tmp_path / "a.npz", epochs=15, scatter=True)
    assert f"15 epochs of {len(site.stations)} station" in capsys.readouterr().out
    recording, locator = open_recording(tmp_path / "a.npz", site), Locator(site)
    assert recording.times is None
    fixes = [locator.locate(samples) for samples in recording]
    found = np.array([np.full(site.dimensions, 1e3) if fix.position is None else fix.position for fix in fixes])
    assert np.median(np.linalg.norm(found - np.load(tmp_path / "a.npz")["positions"], axis=1)) < median


def test_a_site_is_simulated_among_its_stated_walls_and_a_scene_without_them_gets_a_note(tmp_path, capsys):
    site = PRESETS["factory"].site()
    save_site(site, tmp_path / "site.toml")
    options = [f"--block={station.id}" for station in site.stations] + ["--epochs=1", f"--out={tmp_path / 'a.npz'}"]
    result = CliRunner().invoke(app, ["simulate", str(tmp_path / "site.toml"), *options])
    assert (result.exit_code, result.stderr) == (0, "")
    with np.load(tmp_path / "a.npz") as walk:
        fix = Locator(site).locate(walk["samples"][0])
        assert fix.status == "ok"
        assert fix.position == pytest.approx(walk["positions"][0], abs=0.05)

    simulate(tmp_path / "site.toml", SceneName.open, out=tmp_path / "a.npz", epochs=1)
    assert "lacks those walls. Pass --scene walls" in capsys.readouterr().err


def test_a_walk_has_times_that_match_its_pace_and_loses_its_direct_paths_when_told(tmp_path):
    save_site(paper_site(), tmp_path / "site.toml")
    options = ["--out", "a.npz", "--epochs", 16, "--rate", 4, "--blockage-every", 2]
    assert "true positions and times" in run_nearfix("simulate", "site.toml", *options, cwd=tmp_path).stdout
    with np.load(tmp_path / "a.npz") as walk:
        np.testing.assert_allclose(walk["times"], np.arange(16) / 4)
        np.testing.assert_allclose(np.linalg.norm(np.diff(walk["positions"], axis=0), axis=1), 1.4 / 4, rtol=0.02)
        power = np.mean(abs(walk["samples"]) ** 2, axis=(1, 2))
    assert (power < 0.25 * power.max()).tolist() == ([False] * 4 + [True] * 4) * 2


def test_recordings_with_other_seeds_share_the_hardware_and_the_scatterers(tmp_path):
    site = PRESETS["studio"].site()
    save_site(site, tmp_path / "site.toml")
    scene = Impaired(studio_room(), imperfection_db=-9, diffuse_db=-6, hardware_seed=3)
    options = ["--scene", "studio", "--imperfection", -9, "--diffuse", -6, "--hardware-seed", 3, "--snr-db", 100]
    for seed in (1, 2):
        run_nearfix("simulate", "site.toml", *options, "--seed", seed, "--epochs", 1, "--out", "a.npz", cwd=tmp_path)
        with np.load(tmp_path / "a.npz") as walk:
            expected = scene.uplinks(site, walk["positions"], np.random.default_rng(0)).channels
            np.testing.assert_allclose(abs(walk["samples"]), abs(expected), rtol=1e-3)
        (tmp_path / "a.npz").unlink()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "either --out"),
        (["--out", "a.csv"], ".npz"),
        (["--out", "nowhere/a.npz"], "folder that exists"),
        (["--out", "a.npz", "--block", "bs9"], 'no station "bs9"'),
        (["--out", "a.npz", "--scene", "hall"], "--scene room"),
        (["--out", "a.npz", "--snr-db", "nan"], "--snr-db"),
        (["--out", "a.npz", "--blockage-every", "1"], "from 2 to"),
        (["--out", "a.npz", "--blockage-every", "5", "--scatter"], "needs a walk"),
        (["--out", "a.npz", "--imperfection", "12"], "-20 to -7 dB"),
        (["--serve", "--diffuse", "nan"], "diffuse scatter is nan dB"),
        (["--serve", "--epochs", 3], "go with --out"),
    ],
)
def test_a_bad_option_gets_one_message_and_writes_nothing(tmp_path, options, message):
    save_site(paper_site(), tmp_path / "site.toml")
    done = run_nearfix("simulate", "site.toml", *options, cwd=tmp_path)
    assert done.returncode == 1
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert os.listdir(tmp_path) == ["site.toml"]


def demo(folder, *options):
    """The process and its first port. Its temporary files go to `folder`."""
    variables = os.environ | {"TMPDIR": str(folder), "NEARFIX_CLIENT_TOKEN": "meant-for-another-deployment"}
    return running_demo(command("demo", *options), env=variables)


def children(process):
    return Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def test_the_demo_says_where_to_look_and_ctrl_c_stops_it_all(tmp_path):
    with demo(tmp_path, "--scene", "studio", "--imperfection", "-25", "--diffuse", "-20") as (process, port):
        output = directions(process)
        if sys.platform == "linux":
            commands = "".join(Path(f"/proc/{pid}/cmdline").read_text() for pid in children(process))
            assert "--imperfection=-25.0\0--diffuse=-20.0" in commands
        assert f"http://127.0.0.1:{port}/\n" in output
        with httpx.Client(trust_env=False, timeout=PATIENCE) as http:
            assert http.get(re.search(r"curl '(.*)'", output)[1]).json()["fixes"][0]["user"] == "ue1"
            assert len(http.get(f"http://127.0.0.1:{port}/map/simulator").json()["world"]["room"]["obstacles_m"]) == 1
            assert http.get(f"http://127.0.0.1:{port}/v1/users/ue1/track").json()["user"] == "ue1"
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 0
        assert process.stdout.read() == ""
    assert are_free(port)
    assert os.listdir(tmp_path) == []


if sys.platform == "linux":

    @pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
    def test_a_demo_that_is_ended_while_it_starts_leaves_no_orphan(tmp_path, number):
        with demo(tmp_path) as (process, _):
            started = eventually(lambda: len(pids := children(process)) > 1 and pids)
            process.send_signal(number)
            process.wait(PATIENCE)
        assert eventually(lambda: not any(map(is_running, started)))


def test_the_demo_names_the_port_that_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = run_nearfix("demo", "--port", port)
    assert done.returncode == 1
    assert f"cannot have {port}" in done.stderr
    assert "--port" in done.stderr


def test_the_demo_refuses_a_strength_before_it_starts_anything(tmp_path):
    with demo(tmp_path, "--imperfection", "10") as (process, _):
        assert "imperfection is 10 dB" in process.stdout.readline()
        assert process.wait(PATIENCE) == 1


def test_the_demo_names_a_data_folder_that_it_cannot_make(tmp_path):
    (tmp_path / "file").touch()
    with demo(tmp_path, "--data", tmp_path / "file") as (process, _):
        assert "Give --data a folder" in process.stdout.read()
        assert process.wait(PATIENCE) == 1
