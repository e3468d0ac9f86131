import numpy as np
import pytest
from scipy.stats import chi2

from nearfix import Fix, InputError
from nearfix.fusion.results import Hypothesis
from nearfix.tracking import bias, passes
from nearfix.tracking.packing import pack_fixes
from nearfix.tracking.records import Model
from nearfix.tracking.results import Track
from nearfix.tracking.tracker import Tracker
from tests.tracking.walks import errors, fix_at, loop, noisy_fixes, site_in

TIMES = 0.1 * np.arange(300)
in_2d_and_3d = pytest.mark.parametrize("d", [2, 3])
both_ways = pytest.mark.parametrize("method", ["filter", "smooth"])


def run(method, fixes, times=TIMES, d=2, **settings):
    return getattr(Tracker(site_in(d, **settings)), method)(fixes, times)


def textbook(times, positions, covariances, q, speed):
    """Kalman's filter and the Rauch-Tung-Striebel smoother: (means, covariances) of each."""
    d = positions.shape[1]
    h, x, p = np.eye(d, 2 * d), np.r_[positions[0], np.zeros(d)], np.diag([0.0] * d + [speed**2] * d)
    p[:d, :d] = covariances[0]
    forward, steps = [(x, p)], []
    for dt, z, r in zip(np.diff(times), positions[1:], covariances[1:], strict=True):
        f = np.kron([[1, dt], [0, 1]], np.eye(d))
        x, p = f @ x, f @ p @ f.T + q * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(d))
        steps.append((f, x, p))
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + r)
        x, p = x + gain @ (z - h @ x), p - gain @ h @ p
        forward.append((x, p))
    smooth = [forward[-1]]
    for (x, p), (f, next_x, next_p) in zip(forward[-2::-1], steps[::-1], strict=True):
        gain = p @ f.T @ np.linalg.inv(next_p)
        smooth.append((x + gain @ (smooth[-1][0] - next_x), p + gain @ (smooth[-1][1] - next_p) @ gain.T))
    return [tuple(map(np.array, zip(*states, strict=True))) for states in (forward, smooth[::-1])]


@in_2d_and_3d
def test_with_one_model_no_bias_and_no_wrong_fix_it_is_the_textbook_filter_and_smoother(d, monkeypatch):
    monkeypatch.setattr(bias, "persistent_share", lambda *_: 0.0)
    rng = np.random.default_rng(1)
    times, roots = np.cumsum(rng.uniform(0.02, 0.3, 120)), 0.02 * (np.eye(d) + 0.3 * rng.normal(size=(120, d, d)))
    positions = loop(times, d)[0] + (roots @ rng.normal(size=(120, d, 1)))[..., 0]
    covariances = roots @ roots.transpose(0, 2, 1)
    plain = {"steady_acceleration": 0.5, "manoeuvre_acceleration": 0.5, "wrong_if_ok": 1e-15, "fast_share": 0.0}
    model = Model(d, **plain, fix_scale=1.0, state_scale=1.0)
    epochs, candidates = pack_fixes(model, [Fix("ok", z, r, ()) for z, r in zip(positions, covariances, strict=True)])
    epochs["step"] = np.diff(times, prepend=-np.inf)
    expected = textbook(times, positions, covariances, 0.5, model.slow_speed)
    # The backward filter has a prior on its first velocity, which the textbook lacks; it has faded 30 epochs on.
    for method, (means, spreads), rows in zip((passes.filtered, passes.smoothed), expected, (120, 90), strict=True):
        track = Track(times, method(model, epochs, candidates), d)
        np.testing.assert_allclose(np.c_[track.positions, track.velocities][:rows], means[:rows], atol=1e-7)
        np.testing.assert_allclose(track.covariances[:rows], spreads[:rows, :d, :d], atol=1e-9)
        np.testing.assert_allclose(track.velocity_covariances[:rows], spreads[:rows, d:, d:], atol=1e-8)


@in_2d_and_3d
def test_the_filter_beats_the_fixes_and_the_smoother_beats_the_filter_within_honest_regions(d):
    truth, velocities = loop(TIMES, d)
    fixes = noisy_fixes(truth, np.random.default_rng(2))
    worse = np.sqrt(np.mean([np.sum((fix.position - at) ** 2) for fix, at in zip(fixes, truth, strict=True)]))
    for method, speed in (("filter", 0.15), ("smooth", 0.05)):
        track = run(method, fixes, d=d)
        misses, rms = track.positions - truth, np.sqrt(np.mean(errors(track, truth) ** 2))
        squared = np.einsum("ei,eij,ej->e", misses, np.linalg.inv(track.covariances), misses)
        assert rms < 0.85 * worse
        assert np.median(np.linalg.norm(track.velocities - velocities, axis=1)) < speed
        assert np.mean(squared < chi2.ppf(0.95, d)) > 0.88
        assert np.median(squared) > 0.3 * chi2.median(d)
        assert (track.statuses == "ok").all()
        worse = rms


@in_2d_and_3d
@both_ways
@pytest.mark.parametrize(("status", "count"), [("ok", 1), ("ok", 6), ("degraded", 10)])
def test_a_run_of_mirror_images_does_not_move_the_track(d, method, status, count):
    truth, rng = loop(TIMES, d)[0], np.random.default_rng(3)
    fixes = noisy_fixes(truth, rng, 0.005)
    mirrored = truth * [-1, 1, 1][:d] + [47, 0, 0][:d]
    fixes[120 : 120 + count] = noisy_fixes(mirrored[120 : 120 + count], rng, 0.005, status)
    track = run(method, fixes, d=d)
    assert errors(track, truth).max() < (0.03 if count == 1 else 0.3)
    assert (track.statuses[121 + count :] == "ok").all()


@in_2d_and_3d
@both_ways
def test_after_a_jump_it_recovers_within_a_second_and_is_never_ok_yet_wrong(d, method):
    truth = loop(TIMES, d)[0]
    truth[150:, 0] += 9
    track = run(method, noisy_fixes(truth, np.random.default_rng(4)), d=d)
    assert errors(track, truth)[track.statuses == "ok"].max() < 0.1
    assert (track.statuses[160:] == "ok").all()
    assert method == "filter" or errors(track, truth).max() < 0.1


def test_it_coasts_through_a_gap_with_a_growing_ellipse_and_ends_after_a_minute():
    truth = 5 + np.outer(TIMES, [1, 0.5])
    fixes = noisy_fixes(truth, np.random.default_rng(5), 0.003)
    fixes[100:150] = [None, Fix("none", None, None, ())] * 25
    track = run("filter", fixes)
    assert (np.diff([track[row].ellipse.semi_major for row in range(99, 150)]) > 0).all()
    assert list(track.statuses[[100, 149, 151]]) == ["ok", "degraded", "ok"]
    assert errors(track, truth).max() < 0.3
    assert errors(run("smooth", fixes), truth).max() < 0.1
    ended = run("filter", [None, fix_at([1, 2]), None, None, fix_at([30, 2])], [0, 1, 60, 62, 1e9])
    assert list(ended.statuses) == ["none", "ok", "degraded", "none", "ok"]
    assert ended[3].position is None
    assert list(ended[4].position) == [30, 2]


@both_ways
def test_degraded_fixes_carry_a_track_but_cannot_vouch_for_one(method):
    truth, rng = loop(TIMES)[0], np.random.default_rng(6)
    doubtful = noisy_fixes(truth, rng, status="degraded")
    alone, confirmed = run(method, doubtful), run(method, noisy_fixes(truth[:5], rng) + doubtful[5:])
    assert set(alone.statuses) == {"degraded"}
    assert set(confirmed.statuses) == {"ok"}
    assert max(errors(alone, truth)[5:].max(), errors(confirmed, truth).max()) < 0.1


@pytest.mark.parametrize(
    ("speed", "period", "sigma", "offset"),
    [(25, 0.1, 0.02, 0), (1, 2, 0.02, 0), (1, 1e-3, 0.02, 0), (1, 0.1, 3, 0), (1, 0.1, 1e-6, 5.6e6)],
    ids=["a car", "rare epochs", "frequent epochs", "vague fixes", "sharp fixes in UTM"],
)
@both_ways
def test_other_scales_are_followed_too(method, speed, period, sigma, offset):
    times = period * np.arange(300)
    truth = offset + np.outer(times, [0.6 * speed, 0.8 * speed])
    fixes = noisy_fixes(truth, np.random.default_rng(7), sigma)
    track = run(
        method, fixes, times + 1.7e9 * (not offset), ok_error=max(0.5, 10 * sigma), ok_ellipse=max(0.35, 7 * sigma)
    )
    assert np.sqrt(np.mean(errors(track, truth)[200:] ** 2)) < 1.6 * sigma
    assert np.median(np.linalg.norm(track.velocities[200:], axis=1)) == pytest.approx(speed, rel=0.25)
    assert (track.statuses[200:] == "ok").all()
    assert (np.linalg.eigvalsh(track.covariances) > 0).all()


@both_ways
def test_blocks_and_the_order_of_the_fixes_change_nothing(method, monkeypatch):
    rng = np.random.default_rng(8)
    fixes, order = noisy_fixes(loop(TIMES)[0], rng), rng.permutation(300)
    whole = run(method, fixes)
    monkeypatch.setattr(passes, "_BLOCK", 23)
    shuffled = run(method, (fixes[row] for row in order), TIMES[order])
    np.testing.assert_allclose(shuffled.positions, whole.positions[order], atol=1e-12)
    np.testing.assert_allclose(shuffled.covariances, whole.covariances[order], atol=1e-15)


def test_one_fix_at_a_time_is_the_filter_and_predicting_changes_nothing():
    truth = loop(TIMES)[0]
    fixes, tracker = noisy_fixes(truth[:40], np.random.default_rng(9), 0.003), Tracker(site_in(2, epoch_period=0.1))
    assert tracker.predict(0).status == "none"
    for fix, expected in zip(fixes, tracker.filter(fixes), strict=True):
        state, ahead = tracker.update(fix, expected.time), tracker.predict(expected.time + 0.2)
        np.testing.assert_allclose(state.position, expected.position, atol=1e-12)
    np.testing.assert_allclose(ahead.position, truth[41], atol=0.03)
    assert ahead.ellipse.semi_major > state.ellipse.semi_major
    with pytest.raises(InputError, match="cannot predict the past"):
        tracker.predict(1.0)


@both_ways
def test_no_fixes_and_unusable_ones_give_no_state(method):
    assert len(run(method, [], [])) == 0
    assert list(run(method, [None, fix_at([np.nan, 1])], [0, 0]).statuses) == ["none", "none"]


@pytest.mark.parametrize(
    ("position", "times", "message"),
    [
        ([1, 2], None, "epoch_period_s"),
        ([1, 2], [0, 1], "1 fixes but 2 times"),
        ([1, 2], [np.nan], "Time 0 .* is nan"),
        ([1, 2], [1.7e12], "milliseconds"),
        ([1, 2], np.array(["2025-01-01"], "M8[s]"), "in seconds"),
        ([1, 2, 3], [0], "have 2 dimensions"),
    ],
)
def test_bad_input_is_named(position, times, message):
    with pytest.raises(InputError, match=message):
        run("filter", [fix_at(position)], times)


@both_ways
def test_the_track_picks_the_right_one_of_a_degraded_fixs_hypotheses(method):
    truth = loop(TIMES)[0]
    fixes, narrow = noisy_fixes(truth, np.random.default_rng(10), 0.005), 0.005**2 * np.eye(2)
    for row in range(100, 200):
        wrong, right = Hypothesis(0.6, truth[row] + [5, 0], narrow), Hypothesis(0.3, fixes[row].position, narrow)
        fixes[row] = Fix("degraded", wrong.position, np.diag([9.0, 0.01]), (), hypotheses=(wrong, right))
    assert errors(run(method, fixes), truth).max() < 0.03


@both_ways
def test_an_echo_that_starts_near_the_user_and_drifts_off_does_not_leave_the_track_sure_and_wrong(method):
    truth = 5 + np.outer(TIMES, [1, 0.5])
    fixes = noisy_fixes(truth, np.random.default_rng(11), 0.005)
    fixes[100:110] = [fix_at(truth[100 + step] + [0, 0.35 + 0.05 * step], 0.005, "degraded") for step in range(10)]
    track = run(method, fixes)
    assert errors(track, truth)[track.statuses == "ok"].max() < 0.1
    assert errors(track, truth)[110:].max() < 0.03
