"""True positions in a file of their own: by number, by row, and as a trajectory with times."""

import numpy as np
import pandas as pd
import pytest

from nearfix import InputError
from tests.files.samples import Y, opened

START = 1740823200.0
SECONDS = np.arange(5) / 2


def path_at(seconds):
    return np.c_[3 * np.cos(0.5 * seconds), 3 * np.sin(0.5 * seconds), 1 + 0.1 * seconds]


@pytest.fixture
def match(tmp_path):
    def match(truth, beside=None, **options):
        np.savez(tmp_path / "a.npz", samples=Y, **({"times": START + SECONDS} if beside is None else beside))
        (tmp_path / "t.txt").write_text(truth)
        return opened(tmp_path / "a.npz", positions=tmp_path / "t.txt", **options)[0]

    return match


def table(seconds, scale=1, **columns):
    return pd.DataFrame(columns | dict(zip("xyz", scale * path_at(seconds).T, strict=True))).to_csv(index=False)


def tum(seconds, header=""):
    rows = np.c_[START + seconds, path_at(seconds), np.tile([0, 0, 0, 1], (len(seconds), 1))]
    return header + "".join(" ".join(map(repr, row)) + "\n" for row in rows.tolist())


FINE = np.arange(-7, 300) / 120 + 0.003
TRAJECTORIES = {
    "CSV": table(FINE, time=START + FINE),
    "frames of motion capture": table(FINE, Frame=range(len(FINE)), Time=START + FINE),
    "millimetres, backwards": table(FINE[::-1], 1000, time=START + FINE[::-1]).replace("x,y,z", "x_mm,y_mm,z_mm"),
    "seconds and nanoseconds": table(FINE, sec=START + FINE // 1, nanosec=np.round(FINE % 1 * 1e9)),
    "TUM": tum(FINE),
    "TUM with comments": tum(FINE, "# ground truth trajectory\n# timestamp tx ty tz qx qy qz qw\n"),
}


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_a_trajectory_is_interpolated_to_the_epochs(match, name):
    np.testing.assert_allclose(match(TRAJECTORIES[name]).positions, path_at(SECONDS), atol=1e-5)


def test_as_many_rows_as_epochs_go_by_their_times_unless_told_otherwise(match):
    late = table(SECONDS + 0.2, stamp=START + SECONDS + 0.2)
    recording = match(late)
    assert np.isnan(recording.positions[0]).all()
    np.testing.assert_allclose(recording.positions[1:], path_at(SECONDS[1:]), atol=0.005)  # a chord is 0.02 off
    assert "--ignore truth:time" in recording.notes[0]
    np.testing.assert_allclose(match(late, ignore="truth:time").positions, path_at(SECONDS + 0.2))


def test_nothing_is_made_up_beyond_the_ends_or_in_a_long_gap(match):
    recording = match(tum(FINE[(FINE < 1.9) & (np.abs(FINE - 1) > 0.2) & (np.abs(FINE - 0.5) > 0.03)]))
    assert np.isnan(recording.positions[:, 0]).tolist() == [False, False, True, False, True]
    assert "2 of 5 epochs lie outside" in recording.notes[0]


def test_a_trajectory_on_another_clock_needs_its_offset(match):
    with pytest.raises(InputError, match=r"--truth-offset 1740823200\.05"):
        match(table(FINE, time=FINE))
    np.testing.assert_allclose(match(table(FINE, time=FINE), truth_offset=START).positions, path_at(SECONDS), atol=1e-5)


@pytest.mark.parametrize(
    ("columns", "beside"),
    [
        ({"time": SECONDS}, None),
        ({"time": START + SECONDS}, {}),
        ({"time": START + SECONDS}, {"times": np.float32(START + SECONDS)}),
        ({"epoch": range(5), "time": START + SECONDS + 0.2}, None),
    ],
)
def test_a_row_for_each_epoch_stays_so_where_the_times_cannot_serve(match, columns, beside):
    recording = match(table(SECONDS, **columns), beside)
    np.testing.assert_allclose(recording.positions, path_at(SECONDS))
    assert "times" in recording.notes[0]


@pytest.mark.parametrize("key", [{"epoch": range(5)}, {"frame": range(2, 7)}, {"epoch": range(2, 7)}])
def test_a_variable_of_frames_shifts_nothing(match, key):
    np.testing.assert_allclose(match(table(SECONDS, **key), {"frame": np.arange(2, 7)}).positions, path_at(SECONDS))


def test_each_user_has_a_trajectory(match):
    beside = {"times": SECONDS, "user": ["a", "b", "a", "b", "a"]}
    both = table(np.r_[FINE, FINE + 5], time=np.r_[FINE, FINE], user=np.repeat(["a", "b"], len(FINE)))
    np.testing.assert_allclose(match(both, beside).positions, path_at(SECONDS + 5 * (np.arange(5) % 2)), atol=1e-5)
    with pytest.raises(InputError, match="--only-user"):
        match(table(FINE, time=FINE), beside)
    found = match(table(FINE, time=FINE), beside, only_user="b").positions
    np.testing.assert_allclose(found, path_at(SECONDS[1::2]), atol=1e-5)


def test_a_trajectory_in_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", samples=Y, times=SECONDS)
    np.savez(tmp_path / "t.npz", positions=path_at(FINE), times=FINE)
    found = opened(tmp_path / "a.npz", positions=tmp_path / "t.npz")[0].positions
    np.testing.assert_allclose(found, path_at(SECONDS), atol=1e-5)


def test_times_that_cannot_be_read_are_named_as_the_cause(match):
    recording = match(table(SECONDS, time=[f"01/03/2025 10:00:0{second}" for second in range(5)]))
    assert recording.notes[0].startswith("t.txt: Ignoring the time column")
