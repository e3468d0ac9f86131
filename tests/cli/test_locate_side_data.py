"""`nearfix locate` on recordings with several users, a changing carrier and a true trajectory."""

import csv
import json

import numpy as np
import pytest

from nearfix import InputError, load_site
from tests.cli.support import PAPER, json_lines, locate_here

SITE = load_site(PAPER)
SECONDS = np.arange(16) / 10


def heard(positions, wavelengths=0.003):
    """Spherical waves at 30 dB, each snapshot with its own phase."""
    antennas, rng = np.array([s.antenna_positions[:, :2] for s in SITE.stations]), np.random.default_rng(0)
    ranges = np.linalg.norm(positions[:, None, None] - antennas, axis=-1)
    turns = rng.random((len(positions), 4, 1)) - ranges / np.reshape(wavelengths, (-1, 1, 1))
    return np.exp(2j * np.pi * turns) + rng.normal(0, 0.02, (*ranges.shape, 2)) @ [1, 1j]


def test_each_user_has_a_track_and_a_name_in_every_format(tmp_path):
    users = np.resize(["cart", "=robot"], 16)
    velocities = np.where((users == "cart")[:, None], [1.0, 0.0], [0.0, -1.0])
    positions = np.where((users == "cart")[:, None], [10, 12], [30, 25]) + velocities * SECONDS[:, None]
    np.savez(path := tmp_path / "a.npz", samples=heard(positions), times=SECONDS, user=users, positions=positions)
    lines = json_lines(locate_here(PAPER, path, "--json", "--smooth", "--plot", tmp_path / "a.svg").stdout)
    assert [(line["user"], line["track"]["status"]) for line in lines] == [(user, "ok") for user in users]
    np.testing.assert_allclose([line["track"]["velocity_m_s"] for line in lines], velocities, atol=0.1)
    assert max(line["track"]["error_m"] for line in lines) < 0.02
    rows = csv.DictReader(locate_here(PAPER, path, "--csv").stdout.splitlines())
    assert [row["user"] for row in rows] == ["cart", "'=robot"] * 8
    assert [line.split()[0] for line in locate_here(PAPER, path).stdout.splitlines()[:3]] == ["user", "cart", "=robot"]
    with pytest.raises(InputError, match="--only-user"):
        locate_here(PAPER, path, "--tum")
    poses = np.loadtxt(locate_here(PAPER, path, "--tum", "--only-user", "cart").stdout.splitlines())
    np.testing.assert_allclose(poses[:, :3], np.c_[SECONDS, positions][::2], atol=0.02)


def test_each_epoch_is_located_at_its_carrier_and_scored_against_a_trajectory(tmp_path):
    wavelengths, fine = np.resize([0.003, 0.00305, 0.00295], 16), np.arange(-5, 100) / 60
    samples = heard(np.c_[10 + SECONDS, 12 + SECONDS], wavelengths)
    np.savez(path := tmp_path / "a.npz", samples=samples, tick=1000 * SECONDS, fc=299792458 / wavelengths)
    np.savetxt(truth := tmp_path / "t.tum", np.c_[fine + 3, 10 + fine, 12 + fine, np.tile([0, 0, 0, 0, 1], (105, 1))])
    options = "--json", "--positions", truth, "--truth-offset", "-3", "--rename", "tick=time_ms"
    done = locate_here(PAPER, path, *options)
    assert [line["error_m"] < 0.01 for line in json_lines(done.stdout)] == [True] * 16
    assert "Hint" not in done.stderr
    second = json.loads(locate_here(PAPER, path, *options, "--ignore", "fc").stdout.splitlines()[1])
    assert second["status"] != "ok" or second["error_m"] > 0.05
