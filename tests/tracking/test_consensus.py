"""One time for each epoch from the stations' stamps."""

import numpy as np
import pytest

from nearfix.timing import consensus

EPOCHS = np.arange(60)
TRUE = 1.7e9 + 0.1 * EPOCHS
WRONG = {
    "stands at zero": 0 * TRUE,
    "stops": np.minimum(TRUE, TRUE[20]),
    "in milliseconds": 1e3 * TRUE,
    "in days": TRUE / 86400,
    "in single precision": TRUE.astype(np.float32) - 128.0,
    "runs backwards": TRUE[0] - 5 - 0.1 * EPOCHS,
    "set back": TRUE - 10 * (EPOCHS >= 30),
    "set ahead": TRUE + 2 * (EPOCHS >= 30),
    "first in 1970": TRUE * (EPOCHS > 0),
    "last a year ahead": TRUE + 3e7 * (EPOCHS == 59),
}


@pytest.mark.parametrize("name", WRONG)
@pytest.mark.parametrize("others", [1, 3])
def test_one_wrong_clock_is_outvoted_and_named(name, others):
    times, notes = consensus(np.array([WRONG[name], *[TRUE] * others]), "abcd"[: others + 1])
    np.testing.assert_allclose(times, TRUE, rtol=0, atol=0.051)
    assert [note.startswith("The clock of a ") for note in notes] == [True]


def test_a_clock_that_is_off_stays_outvoted_while_it_is_alone():
    stamps = np.array([TRUE, TRUE, TRUE - 3600])
    stamps[:2, 20:40] = stamps[:, 50] = np.nan
    times = consensus(stamps, "abc")[0]
    np.testing.assert_allclose(times, np.where(EPOCHS == 50, np.nan, TRUE), rtol=0, atol=1e-5)


def test_stamps_that_agree_are_averaged_without_a_note():
    times, notes = consensus(np.array([TRUE, TRUE + 0.04]), "ab")
    np.testing.assert_allclose(times, TRUE + 0.02, rtol=0, atol=1e-5)
    assert notes == []
