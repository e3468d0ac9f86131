"""Tracks of good fixes with wrong times."""

import numpy as np
import pytest

from nearfix import InputError, Tracker
from tests.tracking.clocks import EPOCHS, LASTING, PASSING, SECONDS, UNIX
from tests.tracking.walks import fix_at, loop, noisy_fixes, site_in

TRUTH, VELOCITIES = loop(SECONDS)
FIXES = noisy_fixes(TRUTH, np.random.default_rng(1), 0.01)
METHODS = "filter", "smooth", "update"
every_way = pytest.mark.parametrize("method", METHODS)


def states_of(method, times, fixes=FIXES):
    tracker = Tracker(site_in(2))
    if method == "update":
        return [tracker.update(fix, time) for fix, time in zip(fixes, times, strict=True)]
    return list(getattr(tracker, method)(fixes, times))


def are_ok(states):
    return np.array([state.status == "ok" for state in states])


def misses(states):
    return np.linalg.norm([state.position for state in states] - TRUTH, axis=1)


@pytest.mark.parametrize(
    ("method", "name"),
    [(method, name) for method in METHODS for name in PASSING if (method, name) != ("update", "one in milliseconds")],
)
def test_after_a_wrong_time_the_track_says_so_and_recovers(method, name):
    states = states_of(method, PASSING[name])
    assert misses(states).max() < 0.05
    assert 1 <= (~are_ok(states)).sum() <= 3
    assert any("steps back" in (state.reason or "") for state in states)
    assert np.linalg.norm(states[195].velocity - VELOCITIES[195]) < 0.3


def test_one_time_out_of_range_is_refused_by_update_and_changes_nothing():
    tracker = Tracker(site_in(2))
    tracker.update(FIXES[0], UNIX[0])
    with pytest.raises(InputError, match="milliseconds"):
        tracker.update(FIXES[1], 1e3 * UNIX[1])
    assert tracker.update(FIXES[2], UNIX[2]).velocity == pytest.approx(VELOCITIES[1], abs=0.3)


@every_way
@pytest.mark.parametrize("name", LASTING)
def test_times_that_cannot_be_the_walks_are_named_and_give_no_ok_state(method, name):
    times, words = LASTING[name]
    states = states_of(method, times)
    assert all(words in state.reason for state in states[8:])
    assert misses(states)[8:].max() < 0.05
    assert method == "update" or not are_ok(states).any()


def test_a_clock_that_runs_backwards_is_named():
    assert all("runs backwards" in state.reason for state in states_of("update", -SECONDS)[8:])
    track = Tracker(site_in(2)).filter(FIXES, -SECONDS)
    assert ["runs backwards" in note for note in track.notes] == [True]


@every_way
@pytest.mark.parametrize("spread", [0.005, 0.06])
def test_jitter_costs_few_states_and_misleads_in_none(method, spread):
    states = states_of(method, UNIX + spread * np.random.default_rng(2).normal(size=200))
    assert are_ok(states).mean() > 0.9
    assert misses(states)[are_ok(states)].max() < 0.5


@every_way
def test_a_few_ties_and_a_pause_are_no_fault_of_the_track(method):
    times = UNIX - 0.1 * (EPOCHS % 50 == 25) + 3600 * (EPOCHS >= 100)
    times[25::50] = times[24::50]
    assert are_ok(states_of(method, times)).all()


def test_the_notes_count_each_kind_of_fault_and_sound_times_have_none():
    tracker = Tracker(site_in(2))
    assert tracker.filter(FIXES, UNIX).notes == ()
    assert list(tracker.filter(FIXES, PASSING["set back"]).order) == list(EPOCHS)
    assert list(tracker.filter(FIXES[::-1], UNIX[::-1]).order) == list(EPOCHS[::-1])
    leap, back = tracker.smooth(FIXES, PASSING["one a year ahead"]).notes
    assert leap.startswith("In 1 of 200 epochs, first at 1730000002 s, the time leaps ahead")
    assert back.startswith("In 1 of 200 epochs, first at 1700000002.1 s, the time steps back")


@every_way
@pytest.mark.parametrize("period", [1e-4, 300])
def test_a_still_user_with_wrong_fixes_casts_no_doubt_on_a_fast_or_slow_clock(method, period):
    rng = np.random.default_rng(3)
    fixes = noisy_fixes(np.where(rng.random((200, 1)) < 0.2, [9.0, 2.0], [5.0, 5.0]), rng)
    assert not any("time" in (state.reason or "") for state in states_of(method, period * EPOCHS, fixes))


@every_way
def test_no_state_is_ok_while_its_own_ok_fix_lies_elsewhere(method):
    fixes = [*FIXES[:100], fix_at(TRUTH[100] + 0.6), *FIXES[101:]]
    states = states_of(method, UNIX, fixes)
    assert list(np.flatnonzero(~are_ok(states))) == [100]
    assert "lies elsewhere" in states[100].reason


def test_a_prediction_is_no_surer_than_the_state_that_it_is_made_from():
    tracker = Tracker(site_in(2))
    for fix, time in zip(FIXES[:50], UNIX, strict=False):
        tracker.update(fix, time)
    tracker.update(fix_at([1, 1]), UNIX[50])
    assert "lies elsewhere" in tracker.predict(UNIX[50] + 0.01).reason
    tracker.update(FIXES[51], 0.0)
    assert "steps back" in tracker.predict(0.01).reason
    assert tracker.update(None, -5.0).status == tracker.predict(100).status == "none"
