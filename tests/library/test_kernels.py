"""The channel estimator's compiled kernels against the model in plain NumPy."""

import numpy as np
import pytest

from nearfix import LinearArray
from nearfix.estimation.paths.kernels.chirps import RINGS, correlate
from nearfix.estimation.paths.kernels.fit import PathFit, new_equations
from nearfix.estimation.paths.kernels.general_grid import search_grid
from nearfix.estimation.paths.kernels.newton import path_covariances
from nearfix.estimation.paths.kernels.signals import evaluate, linearise, load_snapshot
from nearfix.estimation.paths.line_codebook import build_line_codebook
from nearfix.estimation.paths.preparation import prepare
from nearfix.model.fisher import channel_jacobian, coordinate_bounds, gram
from nearfix.numerics.jit import kernel
from tests.library.radios import RADIOS, coordinates_of, field, random_source
from tests.library.truth import energy, noise


@kernel
def linearised(radio, space, snapshot, fit, variance):
    count, paths = len(fit.gains), np.arange(len(fit.gains))
    signal, equations = load_snapshot(radio, snapshot, np.ones(len(snapshot)), 1.0, count), new_equations(space, count)
    left = evaluate(signal, fit, paths, count)
    linearise(signal, space, fit, paths, equations)
    return left, equations, path_covariances(signal, space, fit, count, variance)


@kernel
def scanned(radio, codebook, snapshot, fit):
    signal = load_snapshot(radio, snapshot, np.ones(len(snapshot)), 1.0, len(fit.gains))
    evaluate(signal, fit, np.arange(0), len(fit.gains))
    return search_grid(codebook, signal, 1.0, 0.0, np.inf)[0]


@kernel
def correlated(codebook, level, residual, power):
    correlate(codebook, level, residual, power)


@pytest.mark.parametrize(("name", "general"), [("line", False), *((name, True) for name in RADIOS)])
def test_residual_normal_equations_and_covariances(name, general):
    rng, radio = np.random.default_rng(1), RADIOS[name]
    points = np.array([coordinates_of(*random_source(radio, rng)) for _ in range(3)])
    gains, samples = noise(rng, 3), noise(rng, radio.sample_shape)
    compiled, _, (space,) = prepare(radio, np.ones(radio.array.antennas), general=general)
    fit = PathFit(gains, points, np.ones(3), np.zeros((3, 4)))
    left, (normal, gradient), spreads = linearised(compiled, space, samples.reshape(len(samples), -1), fit, 1e-6)

    residual = samples - radio.combine(np.tensordot(gains, radio.response(points), 1))
    assert left == pytest.approx(energy(residual.ravel()), rel=1e-5 if general else 1e-8)
    jacobian = radio.combine(channel_jacobian(radio, points, gains)).reshape(3, -1, residual.size)
    means = fit.mean_slopes[:, radio.observes]  # the kernels leave them to the gain
    jacobian[:, 2:] -= (means * gains[:, None])[..., None] * jacobian[:, 1:2]
    jacobian = jacobian.reshape(-1, residual.size)
    norms = np.linalg.norm(jacobian, axis=1)
    np.testing.assert_allclose(gradient / norms, (jacobian.conj() @ residual.ravel()).real / norms, atol=1e-3)
    slack = 1e-6 if radio.subcarriers is None else 0.06  # the squint within a group of subcarriers
    np.testing.assert_allclose(*(np.tril(m / np.outer(norms, norms)) for m in (normal, gram(jacobian))), atol=slack)
    bounds = coordinate_bounds(radio, points, gains, 1e-6)
    np.testing.assert_allclose(*(m.diagonal(0, 1, 2) for m in (spreads[:, 2:, 2:], bounds)), rtol=1e-3 + slack)


@pytest.mark.parametrize("name", RADIOS)
def test_the_general_search_peaks_at_a_cell_that_explains_most_of_a_path(name):
    rng, radio = np.random.default_rng(3), RADIOS[name]
    compiled, codebook, _ = prepare(radio, np.ones(radio.array.antennas), general=True)
    none, shares = PathFit(np.zeros(0, complex), np.zeros((0, 4)), np.ones(0), np.zeros((0, 4))), []
    for _ in range(20):
        samples = radio.combine(field(radio, *random_source(radio, rng)))
        peak = scanned(compiled, codebook, samples.reshape(len(samples), -1), none)
        u, v, side, range_factor = codebook.directions[peak.sector, peak.cell]
        atom = radio.combine(
            radio.response((u, codebook.rings[peak.ring] * range_factor, v, codebook.delays[peak.delay]), side < 0)
        )
        exact = abs(np.vdot(atom, samples)) ** 2 / energy(atom.ravel())
        shares.append(np.array([peak.energy, exact]) / energy(samples.ravel()))
    assert 0.4 < np.min(shares) < np.max(shares) < 1.1
    assert np.mean(shares) > 0.7


@pytest.mark.parametrize("antennas", [16, 40, 100, 256])
def test_the_fft_search_gives_every_codewords_inner_product(antennas):
    array, residual = LinearArray(antennas, 0.003), noise(np.random.default_rng(2), antennas)
    codebook = build_line_codebook(array, np.ones(antennas))
    for index, level in enumerate(codebook.levels):
        count, frequencies = level["antennas"], level["frequencies"]
        power = np.empty(frequencies * RINGS, np.float32)
        correlated(codebook, index, np.array([residual.real, residual.imag]), power)
        part = slice(level["first_antenna"], level["first_antenna"] + count)
        tones = np.exp(2j * np.pi * np.outer(np.arange(frequencies) / frequencies, np.arange(count)))
        chirps = np.exp(
            -0.5j * array.wavenumber * np.outer(array.offsets[part] ** 2, level["ring_step"] * np.arange(RINGS))
        )
        expected = np.abs(tones.conj() @ (chirps.conj() * residual[part, None])) ** 2
        found = power.reshape(frequencies, -1)[codebook.power_rows[level["first_frequency"] :][:frequencies]]
        np.testing.assert_allclose(found, expected, atol=1e-4 * expected.max())
