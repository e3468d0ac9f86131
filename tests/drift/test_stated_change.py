"""`calibrate --turned-deg` and `--moved-m` with a change that is not the true one."""

import numpy as np
import pytest

from nearfix import load_site, save_site
from nearfix_simulator.knocks.traffic import knocked
from nearfix_simulator.scenes import OpenScene
from tests.cli.support import run_nearfix
from tests.drift.support import SITE


@pytest.fixture
def calibrate(tmp_path):
    """Runs the command on a walk in which bs2 is turned by 2°."""
    rng = np.random.default_rng(1)
    save_site(SITE, tmp_path / "site.toml")
    samples = OpenScene().uplinks(knocked(SITE, "bs2", 2), rng.uniform(8, 42, (40, 2)), rng, 20).samples
    np.savez(tmp_path / "drift.npz", samples=samples)
    return lambda options: run_nearfix(*f"calibrate site.toml drift.npz --out new.toml {options}".split(), cwd=tmp_path)


@pytest.mark.parametrize("change", ["--turned-deg 182 0 0", "--turned-deg 90 0 0", "--moved-m 0 0 500"])
def test_a_change_that_the_walk_contradicts_is_refused(calibrate, change, tmp_path):
    done = calibrate(f"--station bs2 {change}")
    assert done.returncode != 0
    assert "Check that those give the change" in done.stderr
    assert not (tmp_path / "new.toml").exists()


@pytest.mark.parametrize(("name", "degrees"), [("bs2", 2), ("bs1", 0)])
def test_the_walk_overrules_a_change_that_did_not_happen_and_says_so(calibrate, name, degrees, tmp_path):
    done = calibrate(f"--station {name} --turned-deg 2.1 0 0")
    turn = load_site(tmp_path / "new.toml").station(name).rotation - SITE.station(name).rotation
    assert np.degrees(turn) == pytest.approx(degrees, abs=0.3)
    assert ("another change" in " ".join(done.stderr.split())) == (name == "bs1")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--turned-deg 2 0 0", "Give one --station"),
        ("--station bs1 --keep-poses --moved-m 0 -0.5 0", "no --keep-poses"),
        ("--station bs1 --moved-m nan 0 0", "three finite numbers"),
    ],
)
def test_a_stated_change_must_be_of_one_pose(calibrate, options, words, tmp_path):
    done = calibrate(options)
    assert (done.returncode != 0, words in done.stderr, (tmp_path / "new.toml").exists()) == (True, True, False)
