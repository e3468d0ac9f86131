"""The fits recover the constants that their data were drawn with, and the script runs."""

import numpy as np
import pytest
from scipy.special import softmax

from nearfix.errors import NearfixError
from nearfix.fusion.allowances import CAUSES
from nearfix.fusion.fitted import FITTED, format_fitted, parse_fitted
from nearfix.fusion.kernels.cues import CUE_NAMES
from nearfix_simulator.fitting.__main__ import main
from nearfix_simulator.fitting.errors import Errors, fit_errors
from nearfix_simulator.fitting.odds import Choices, fit_weights


def test_the_allowances_and_the_tail_are_recovered():
    rng, count = np.random.default_rng(1), 6000
    shares = rng.uniform(0.03, 0.1, (len(CAUSES), 4))
    causes = 1.0 * (rng.integers(len(CAUSES), size=(count, 1, 4)) == np.arange(len(CAUSES))[:, None])
    variances = np.full((count, 4), 1e-4)
    scales = np.sqrt((variances + (causes * shares**2).sum(axis=1)) * 4 / rng.chisquare(4, (count, 1)))
    errors = np.where(rng.random((count, 4)) < 0.1, np.nan, rng.normal(0, scales))
    fitted, tail = fit_errors(Errors(errors, variances, causes, np.ones(count), np.arange(count)))
    np.testing.assert_allclose(list(fitted.values()), shares, rtol=0.2)
    assert tail == pytest.approx(4, abs=0.4)


def test_the_weights_are_recovered():
    rng, epochs = np.random.default_rng(2), 4000
    weights = np.append([1.0, 0.5, -0.5], rng.uniform(-1, -0.2, len(CUE_NAMES) - 3))
    cues, bases = rng.normal(size=(epochs, 5, len(CUE_NAMES))), rng.normal(size=(epochs, 5))
    true = rng.multinomial(1, softmax(bases + cues @ weights, axis=1))
    choices = Choices(cues.reshape(-1, len(CUE_NAMES)), bases.ravel(), 30.0 * true.ravel(), 5 * np.arange(epochs))
    np.testing.assert_allclose(list(fit_weights(choices)[0].values()), weights, atol=0.1)


def test_the_script_fits_and_scores(capsys, tmp_path):
    main(["score", "--rooms", "1", "--radio", "2", "--hidden", "0"])
    label, median, ok, *_ = capsys.readouterr().out.splitlines()[2].strip("| ").split(" | ")
    assert label == "64 in line, 28 GHz"
    assert float(median.removesuffix(" cm")) < 20
    assert int(ok.removesuffix("%")) > 30
    main(["fit", "--rooms", "2", "--radio", "2", "--out", str(tmp_path / "fitted.json")])
    fitted = parse_fitted((tmp_path / "fitted.json").read_text())
    assert fitted.keys() == FITTED.keys()
    assert tuple(fitted["room_weights"]) == CUE_NAMES
    assert fitted["room_weights"]["level_deficit"] < 0 < fitted["room_weights"]["direct_paths"]


def test_the_installed_numbers_were_fitted_for_the_declared_cues_and_causes():
    """If this fails after a cue was added or dropped, fit again: see docs/fusion.md."""
    assert set(FITTED["open_weights"]) == set(FITTED["room_weights"]) == set(CUE_NAMES)
    assert set(FITTED["echo_shares"]) == set(CAUSES)


def test_numbers_of_another_version_are_refused():
    with pytest.raises(NearfixError, match="has version 2, but this nearfix reads version 1"):
        parse_fitted(format_fitted(FITTED | {"version": 2}))
