"""Radios that share a clock and no counter, in a site with match_within_s."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nearfix import open_recording
from nearfix.recordings.matching import group_by_time
from tests.files.samples import SITE, Y

MATCHING = replace(SITE, match_within=0.01)
MOMENTS = 1.8e9 + np.array([0.0, 0.015, 3.0, 3.03, 9.0])
"""So uneven that no share of the usual step tells the packets apart."""
STAMPS = MOMENTS[:, None] + [0.002, -0.002, 0.0]
KEPT = [[4, 0, 1, 2, 3], [1, 2, 3, 4], [0, 1, 3, 4]]
EXPECTED = np.where(np.array([[epoch in own for own in KEPT] for epoch in range(5)])[..., None], Y, np.nan)


@pytest.mark.parametrize(
    ("stamps", "stations", "groups"),
    [
        ([19, 21, 20], "abc", [[0, 2, 1]]),  # astride any multiple of the window
        ([0, 10, 21], "abc", [[0, 1], [2]]),
        ([0, 7, 12], "abc", [[0], [1, 2]]),  # too long as a whole
        ([0, 1, 5, 6, 7], "abcab", [[0, 1], [2, 3, 4]]),  # c missed the first packet of a burst
        ([], "", []),
    ],
)
def test_stamps_are_cut_at_their_widest_gaps(stamps, stations, groups):
    assert [group.tolist() for group in group_by_time(stamps, list(stations), 10)] == groups


def write_arrays(path):
    arrays = {}
    for n, own in enumerate(KEPT):
        arrays |= {f"Y_bs{n + 1}": Y[own, n], f"times_bs{n + 1}": STAMPS[own, n], f"frame_bs{n + 1}": range(len(own))}
    np.savez(path, **arrays)


def write_table(path):
    rows = [
        {"time": f"{STAMPS[epoch, s]:.6f}", "station": f"bs{s + 1}", "antenna": m, "value": value}
        for s, own in enumerate(KEPT)
        for epoch in own
        for m, value in enumerate(Y[epoch, s])
    ]
    pd.DataFrame(rows).sample(frac=1, random_state=1).to_csv(path, index=False)


@pytest.mark.parametrize(("name", "write"), [("a.npz", write_arrays), ("a.csv", write_table)])
def test_files_are_lined_up_by_the_window_in_any_order(tmp_path, name, write):
    write(tmp_path / name)
    with open_recording(tmp_path / name, MATCHING) as recording:
        np.testing.assert_allclose(recording.read(), EXPECTED, rtol=1e-6)
        assert recording.times == pytest.approx(MOMENTS + np.array([0, -2, -2, -2, -2]) / 1e3, abs=1e-6, rel=0)


def test_one_array_is_put_in_order_by_each_stations_times(tmp_path):
    rows, stations = np.array([[0, 1, 2, 3, 4], [1, 0, 2, 4, 3], [4, 3, 2, 1, 0]]).T, np.arange(3)
    np.savez(tmp_path / "a.npz", samples=Y[rows, stations], times=STAMPS[rows, stations])
    with open_recording(tmp_path / "a.npz", MATCHING) as recording:
        np.testing.assert_allclose(recording.read(), Y)


def test_a_window_that_is_too_narrow_is_named(tmp_path):
    write_arrays(tmp_path / "a.npz")
    with open_recording(tmp_path / "a.npz", replace(SITE, match_within=0.001)) as recording:
        assert len(recording) == 13
        assert any("match_within_s is 0.001" in note for note in recording.notes)
