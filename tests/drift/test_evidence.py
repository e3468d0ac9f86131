"""The parts of the evidence for a knock, against least squares, finite differences and Gaussian densities."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from nearfix.drift import causes
from nearfix.drift.agreement import SetAgreement
from nearfix.drift.causes import Image, Knock, plainest_motion
from nearfix.drift.linearisation import Linearisation
from nearfix.fusion_centre import FusionCentre
from nearfix.model.geometry import Pose, pose_step
from nearfix_simulator.knocks.traffic import reports_from
from nearfix_simulator.knocks.watched import observed
from nearfix_simulator.scenes import OpenScene
from tests.diagnosis.support import PANELS

POSE = Pose((1.0, -2.0, 3.0), 0.4, 0.3, -0.1)
USERS = np.random.default_rng(0).uniform((-4, 2, 0), (4, 9, 2), (5, 3))


@pytest.fixture(scope="module")
def fixes():
    rng, centre = np.random.default_rng(1), FusionCentre(PANELS)
    epochs = reports_from(PANELS, OpenScene(0).uplinks(PANELS, rng.uniform(3, 7, (6, 2)), rng, 20).samples)
    return Linearisation(PANELS, [observed(PANELS, 0, centre.fuse(reports), reports) for reports in epochs])


def test_a_sets_misfit_is_what_least_squares_leave(fixes):
    assert fixes.used.all()
    agreement = SetAgreement(fixes, np.full((4, 2), 4.0), np.zeros((6, 4)))
    for n in range(6):
        whitening = np.linalg.inv(np.linalg.cholesky(4 * fixes.covariances[n]))
        design, errors = whitening @ fixes.jacobians[n][..., :2], whitening @ fixes.errors[n][..., None]
        for index, members in ((0, [0, 1, 2, 3]), (2, [0, 2, 3]), (10, [0, 1])):
            left = np.linalg.lstsq(design[members].reshape(-1, 2), errors[members].ravel())[1][0]
            assert agreement.misfits(fixes.errors)[n, index] == pytest.approx(left, rel=1e-3, abs=1e-4)
            assert agreement.freedom[n, index] == pytest.approx(2 * len(members) - 2, abs=0.01)


def test_the_curvatures_give_the_likelihoods_gradient(fixes):
    rng = np.random.default_rng(2)
    agreement = SetAgreement(fixes, np.ones((4, 2)), rng.normal(size=(6, 4)))
    errors, step = (np.sqrt(fixes.variances) * size * rng.normal(size=fixes.errors.shape) for size in (3, 1e-5))
    change = agreement.weigh(errors + step).likelihoods - agreement.weigh(errors - step).likelihoods
    curvatures = agreement.curvatures(agreement.weigh(errors).weights)
    slopes = np.einsum("ni,nij,nj->n", step.reshape(6, -1), curvatures, errors.reshape(6, -1))
    np.testing.assert_allclose(change / 2, -slopes, rtol=1e-5)


def test_a_station_that_is_left_out_counts_for_nothing(fixes):
    agreement = SetAgreement(fixes, np.ones((4, 2)), np.tile([3, -np.inf, 3, 3], (6, 1)))
    spoilt = fixes.errors + np.array([0, 0.01, 0, 0])[:, None]
    np.testing.assert_allclose(agreement.weigh(spoilt).likelihoods, agreement.weigh(fixes.errors).likelihoods)


@pytest.mark.parametrize(
    "cause",
    [Knock(POSE, pose_step((0.2, -0.1, 0.05), (0.3, 0.1, -0.2))), Image(POSE, np.eye(3)[2], 20.0, np.array([-0.15]))],
    ids=["knock", "image"],
)
def test_a_causes_slopes_are_its_finite_differences(cause):
    slopes = cause.shifts(cause.start, USERS)[1]
    for k, step in enumerate(1e-6 * np.eye(len(cause.start))):
        ahead, behind = (cause.shifts(cause.start + sign * step, USERS)[0] for sign in (1, -1))
        np.testing.assert_allclose((ahead - behind) / 2e-6, slopes[..., k], atol=1e-6)


def test_an_image_in_the_floor_is_the_user_below_it():
    floor = Image(POSE, np.eye(3)[2], 20.0, np.array([-3 / 20]))
    seen = POSE.direct_path(USERS)[:, :3] + floor.shifts(floor.start, USERS)[0][:, :3]
    np.testing.assert_allclose(seen, POSE.direct_path(USERS * [1, 1, -1])[:, :3])


def test_the_motions_evidence_is_that_of_their_own_linear_models():
    rng = np.random.default_rng(3)
    design = 5 * rng.normal(size=(12, 6))
    measured = design[:, 3:] @ [1.0, -1.5, 0.5] + rng.normal(size=12)

    def evidence(free):
        return multivariate_normal.logpdf(measured, cov=np.eye(12) + design[:, free] @ design[:, free].T)

    covariance = np.linalg.inv(design.T @ design + np.eye(6))
    terms, nats = plainest_motion(covariance @ design.T @ measured, covariance)
    each = [np.log(probability) + evidence(list(free)) for free, probability in causes._MOTIONS.items()]
    assert nats == pytest.approx(logsumexp(each) - evidence(list(range(6))))
    move = np.linalg.solve(design[:, 3:].T @ design[:, 3:] + np.eye(3), design[:, 3:].T @ measured)
    np.testing.assert_allclose(terms, pose_step(move=move * causes.KNOCK_SIGMAS[3:]))
