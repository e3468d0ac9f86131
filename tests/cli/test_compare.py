"""`nearfix compare`, against scores worked out here."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import nearfix
from examples.my_estimator import StrongestBeam
from nearfix_cli.comparing.scoring import channel_scores
from tests.cli.support import json_lines
from tests.support.forking import run_nearfix

EXAMPLES = Path(__file__).parents[2] / "examples"
GUEST = "my_estimator:StrongestBeam"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    shutil.copy(EXAMPLES / "my_estimator.py", folder)
    (folder / "site.toml").write_text((EXAMPLES / "paper.toml").read_text().replace("antennas = 256", "antennas = 64"))
    run(folder, "simulate", "site.toml", "--scatter", "--epochs", 15, "--true-channels", "--out", "a.npz")
    return folder


def run(folder, *arguments, status=0):
    done = run_nearfix(*arguments, cwd=folder)
    assert done.returncode == status, done.stderr
    return done


def rows_of(text):
    return {label: cells for label, *cells in (re.split(r" {3,}", line) for line in text.splitlines()[2:])}


def test_the_table_has_the_scores_of_the_loop(folder):
    rows = rows_of(run(folder, "compare", "site.toml", "a.npz", "--estimator", GUEST, "--plot", "a.png").stdout)
    assert rows[""] == ["nearfix", GUEST, "beamformer"]
    data, locator = np.load(folder / "a.npz"), nearfix.Locator(nearfix.load_site(folder / "site.toml"))
    results = [locator.run(samples) for samples in data["samples"]]
    errors = np.linalg.norm([result.fix.position for result in results] - data["positions"][:, :2], axis=1)
    assert rows["Position error, median"][0] == f"{1e3 * np.median(errors):.3g} mm"
    misses = np.array([[estimate.channel for estimate in result.refined] for result in results]) - data["true_channels"]
    nmse = 20 * np.log10(np.linalg.norm(misses, axis=2) / np.linalg.norm(data["true_channels"], axis=2))
    ours, guest, plain = (float(cell.removesuffix(" dB")) for cell in rows["Channel error (NMSE), median"])
    assert ours == pytest.approx(np.median(nmse), abs=0.06)
    assert ours < -25 < guest == pytest.approx(plain, abs=0.5)  # both take one far-field beam
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")


def test_locate_runs_a_guest_in_its_workers(folder):
    samples = np.tile(np.load(folder / "a.npz")["samples"], (10, 1, 1))
    np.save(folder / "long.npy", samples)
    fixes = json_lines(
        run(folder, "locate", "site.toml", "long.npy", "--estimator", GUEST, "--json", "--workers", 2).stdout
    )
    locator = nearfix.Locator(nearfix.load_site(folder / "site.toml"), estimator=StrongestBeam)
    for epoch in (0, 149):
        assert fixes[epoch]["position_m"] == pytest.approx(locator.locate(samples[epoch]).position, abs=1e-9)


def test_without_a_truth_only_what_needs_none_is_scored(folder):
    np.save(folder / "bare.npy", np.load(folder / "a.npz")["samples"][:3])
    done = run(folder, "compare", "site.toml", "bare.npy", "--plot", "bare.svg")
    assert list(rows_of(done.stdout)) == ["", "Share of ok fixes", "Time for a fix, median"]
    assert "--positions" in done.stderr
    assert "--true-channels" in done.stderr
    refusal = run(folder, "compare", "site.toml", "a.npz", "--true-channels", "bare.npy", status=1)
    assert "true channels have 3 epochs, but the recording has 15" in refusal.stderr


@pytest.mark.parametrize(("path", "cause"), [("absent:Beam", "No module named"), ("my_estimator", "is a module")])
def test_a_bad_import_path_is_explained(folder, path, cause):
    said = run(folder, "compare", "site.toml", "a.npz", "--estimator", path, status=1).stderr
    assert cause in said
    assert "module:name" in said


def test_a_wrong_gain_costs_no_beamforming_and_a_wrong_direction_does():
    station = nearfix.Station(id="a", array=nearfix.LinearArray(4, 0.1), position=(0, 0, 0), rotation=0)
    channel = np.ones(4, complex)
    assert channel_scores(station, 1j * channel, channel) == pytest.approx((2, 1))
    assert channel_scores(station, np.array([1, 1, 0, 0], complex), channel) == pytest.approx((0.5, 2))
    assert channel_scores(station, 0 * channel, channel) == (1, np.inf)
