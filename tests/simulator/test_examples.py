"""The worked examples, run as examples/README.md and docs/demo.md show them."""

import os
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest

from nearfix.site.file import load_site
from tests.support.forking import run_nearfix

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"


def block(page, words):
    (found,) = [
        text for text in re.findall(r"^```\w+\n(.*?)^```", page.read_text("utf-8"), re.S | re.M) if words in text
    ]
    return found


@pytest.fixture
def run(tmp_path):
    """Runs the README's block that holds these words, and gives what its last command printed."""
    (tmp_path / "examples").symlink_to(EXAMPLES)

    def run(words):
        for line in block(EXAMPLES / "README.md", words).splitlines():
            done = run_nearfix(*shlex.split(line)[1:], cwd=tmp_path)
            assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def millimetres(pattern, text):
    return float(re.search(pattern + r" ([\d.]+) mm", text)[1])


def test_the_factorys_fixes_are_ok_in_three_dimensions(run):
    printed = run("examples/factory.npz")
    assert "z (m)" in printed
    assert "4 epochs: 4 ok" in printed
    assert "rejected" in printed
    assert millimetres("ok fixes:.* worst", printed) < 20


def test_the_factorys_track_holds_while_its_fixes_are_lost(run, tmp_path):
    rows = [line.split() for line in run("--blockage-every").splitlines()[1:61]]
    truths = np.load(tmp_path / "walk.npz")["positions"]
    for row, truth in zip(rows[40:50], truths[40:50], strict=True):
        track = next(index for index in range(2, len(row)) if row[index] in ("ok", "degraded"))
        assert row[1] != "ok"
        assert np.linalg.norm(np.array(row[track + 1 : track + 4], dtype=float) - truth) < 1
    assert (tmp_path / "walk.png").stat().st_size > 0


def test_the_studio_gives_ok_fixes_only_after_its_survey(run):
    assert "100 epochs: 0 ok" in run("locate examples/studio.toml")
    printed = run("nearfix calibrate")
    assert int(re.search(r"100 epochs: (\d+) ok", printed)[1]) >= 90
    assert millimetres("ok fixes: median", printed) < 10


def test_the_script_makes_the_files_that_ship(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / "make_simulated.py"))
    assert len(os.listdir()) == 5
    for made in tmp_path.glob("*.toml"):
        assert load_site(made) == load_site(EXAMPLES / made.name)
    for made in tmp_path.glob("*.npz"):
        with np.load(made) as new, np.load(EXAMPLES / made.name) as shipped:
            np.testing.assert_allclose(new["samples"], shipped["samples"], rtol=1e-4)
            np.testing.assert_allclose(new["positions"], shipped["positions"])


@pytest.mark.parametrize("words", ["import random_positions", "import Impaired"])
def test_the_manuals_python_prints_what_it_says(capsys, words):
    snippet = block(ROOT / "docs/demo.md", words)
    exec(snippet, {})
    assert capsys.readouterr().out == snippet.rpartition("# ")[2]
