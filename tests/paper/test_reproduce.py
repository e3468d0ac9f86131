"""`nearfix reproduce` and `nearfix bench algorithms`, as real commands."""

import csv
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.special import fresnel

from nearfix.errors import InputError
from nearfix_cli.benchmarks import growth
from nearfix_simulator.experiments import codebook
from nearfix_simulator.experiments.contenders import load_guest
from tests.support.forking import run_nearfix

RESULTS = ("codebook", "convergence", "hybrid", "los", "nmse", "position", "refinement", "room", "run_times")
MANUAL = Path(__file__).parents[2] / "docs" / "extending.md"


def nearfix(folder, *arguments):
    return run_nearfix(*arguments, cwd=folder)


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run on two workers in `two`, with the manual's own estimator in the comparison."""
    folder = tmp_path_factory.mktemp("reproduce")
    (folder / "mine.py").write_text(re.search(r"```python\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)[1])
    done = nearfix(folder, "reproduce", "--out=two", "--trials=2", "--workers=2", "--estimator=mine.py:Beamspace")
    assert done.returncode == 0, done.stderr
    assert "2 of 2 trials" in done.stderr
    assert "Warning" not in done.stderr
    return folder


@pytest.mark.parametrize("name", RESULTS)
def test_each_result_has_a_plot_and_a_table(folder, name):
    assert imread(folder / "two" / f"{name}.png").std() > 0.05
    assert len(table(folder / "two" / f"{name}.csv")) >= 8


def test_the_tables_hold_what_theory_says(folder):
    errors = {(row["estimator"], row["snr_db"]): float(row["mean_nmse_db"]) for row in table(folder / "two/nmse.csv")}
    assert errors["Cramér-Rao bound", "20"] == pytest.approx(10 * np.log10(6 / 256) - 20, abs=1e-3)
    assert errors["Default VNNCE", "20"] < errors["mine:Beamspace", "20"] < -20
    fused = [row for row in table(folder / "two/position.csv") if row["method"] == "Default fusion"]
    assert [0.05 < float(row["rmse_m"]) / float(row["bound_m"]) < 3 for row in fused] == [True] * 5
    for row in table(folder / "two/los.csv"):
        assert float(row["angle_rmse_deg"]) < 10 * float(row["angle_bound_deg"])


def test_the_rivals_are_in_their_places(folder):
    errors = {
        row["estimator"]: float(row["mean_nmse_db"])
        for row in table(folder / "two/hybrid.csv")
        if row["snr_db"] == "20"
    }
    assert errors["Default VNNCE"] == pytest.approx(errors["Cramér-Rao bound"], abs=4)
    assert errors["Default VNNCE"] < errors["P-SIGW"] < errors["P-SOMP"] < -8
    room = {(row["method"], row["panel"], row["bandwidth_mhz"]): row for row in table(folder / "two/room.csv")}
    assert float(room["nearfix", "8 x 8", "400"]["median_m"]) < 0.2
    assert len(room) == 10


def test_numbers_depend_on_the_seed_but_not_on_workers_or_other_experiments(folder):
    for out, seed in (("one", 0), ("other", 1)):
        options = (f"--out={out}", f"--seed={seed}", "--trials=2", "--workers=1", "--only=localization")
        assert nearfix(folder, "reproduce", *options).returncode == 0
    assert sorted(path.stem for path in (folder / "one").glob("*.csv")) == ["los", "position", "refinement"]
    for path in (folder / "one").glob("*.csv"):
        assert table(path) == table(folder / "two" / path.name) != table(folder / "other" / path.name)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--out=mine.py", "--only=codebook"), "it is a file"),
        (("--out=x", "--quick", "--trials=5"), "Give one of them"),
        (("--out=x", "--estimator=absent:make"), "No module named 'absent'"),
        (("--out=x", "--estimator=mine:Beamspace", "--only=codebook"), "--only nmse"),
    ],
)
def test_bad_options_get_one_message(folder, arguments, words):
    done = nearfix(folder, "reproduce", *arguments)
    assert done.returncode == 1
    assert words in done.stderr
    assert "Traceback" not in done.stderr
    assert not (folder / "x").exists()


@pytest.mark.parametrize(
    ("name", "body", "words"),
    [
        ("raises", "1 / 0", "ZeroDivisionError"),
        ("bare", "samples", "ChannelEstimate"),
        ("short", "nearfix.ChannelEstimate(samples[:3], (), 1.0)", r"shape \(3,\)"),
        ("invalid", "nearfix.ChannelEstimate(samples + float('nan'), (), 1.0)", "NaN"),
    ],
)
def test_a_faulty_estimator_is_named(tmp_path, monkeypatch, name, body, words):
    monkeypatch.setattr(sys, "path", list(sys.path))
    source = (
        f"import nearfix\nclass E:\n def __init__(self, array): pass\n def estimate(self, samples, **_): return {body}"
    )
    (tmp_path / f"guest_{name}.py").write_text(source)
    with pytest.raises(InputError, match=f"guest_{name}:E.*{words}"):
        load_guest(f"{tmp_path}/guest_{name}.py:E").channel(np.ones(256, complex), 1.0)


@pytest.mark.parametrize("spec", ["mine", "mine:", "=1+1:f", "absent.py:make"])
def test_a_malformed_estimator_name_is_refused(spec):
    with pytest.raises(InputError, match=r"module:factory|does not exist"):
        load_guest(spec)


def test_correlation_curves_are_the_papers():
    x = np.linspace(0.05, 0.9, 2001)
    sine, cosine = fresnel(np.sqrt(3 * x))
    for curve, at, expected in (
        (codebook.ANGLE, x, np.sinc(x)),
        (codebook.RANGE, 3 * x, np.hypot(sine, cosine) / np.sqrt(3 * x)),
    ):
        values = curve.derivatives(at)
        np.testing.assert_allclose(values[0], expected, atol=1e-10)
        np.testing.assert_allclose(values[1:], np.gradient(values[:3], at, axis=1, edge_order=2), atol=1e-4)
    assert codebook.ANGLE.limits() == pytest.approx((0.66, 0.45), abs=0.005)
    assert codebook.RANGE.limits() == pytest.approx((2.08, 1.49), abs=0.03)


def test_bench_prints_a_time_for_every_estimator_and_step(folder):
    done = nearfix(folder, "bench", "algorithms", "--seconds=0.001", "--estimator=mine:Beamspace")
    assert done.returncode == 0, done.stderr
    for row in ("Default VNNCE", "Published VNNCE", "P-SIGW", "mine:Beamspace", "Fuse four stations", "2560"):
        assert re.search(rf"^ *{row} +[\d.]+ [µm]?s", done.stdout, re.MULTILINE), done.stdout
    assert "Two cores against one" in done.stdout
    errors = re.findall(r"subcarriers, in the \w+ +([\d.]+) m +[\d.]+ [µm]?s +[\d.]+ ×", done.stdout)
    assert len(errors) == 3
    assert max(map(float, errors)) < 2  # so the fixes that it times are real ones
    assert re.search(r"four refined channels +[\d.]+ [µm]?s +[\d.]+ ×", done.stdout)


def test_bench_compares_time_and_memory_at_two_sizes(monkeypatch):
    monkeypatch.setattr(growth, "FACTOR", 2)
    tables = {(table.columns[0], *(row[0] for row in table.rows)): table.rows for table in growth.sections(0.001)}
    assert list(tables) == [("Looks", "4", "8"), ("Looks", "2", "4"), ("Walls", "6", "12")]
    assert all(re.fullmatch(r"[\d.]+ MB", row[3]) and row[4] != "0.0 ×" for rows in tables.values() for row in rows)
