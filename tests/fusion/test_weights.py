"""The compiled weights against their NumPy twin, on drawn epochs with blocked paths and echoes."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from nearfix.fusion.consensus import Consensus
from nearfix.fusion.environments import ENVIRONMENTS
from nearfix.fusion.kernels.cues import CUE_NAMES
from nearfix.fusion.kernels.records import AT_PLACE, BOUNCE, DIRECT
from nearfix.model.arrays import LinearArray
from tests.fusion import twin
from tests.fusion.reports import BAND, LINE, SIGMAS, ceiling, path_from, place, report, room_site, with_station

ROLES = {DIRECT: "direct", BOUNCE: "bounce", AT_PLACE: "place"}
BLOCKED = (0, 1, 2)
"""How many stations lose the direct path, in each epoch of a case."""


def with_places(site):
    return replace(site, stations=(*site.stations[:3], ceiling(np.random.default_rng(0))))


LINES = room_site(LINE, None, "reflective", tilt=0.0)
CASES = {
    "long lines": (LINES, SIGMAS),
    "short lines": (room_site(LinearArray(32, 0.01), None, "reflective", tilt=0.0), np.array([4e-3, 0.2, 0, 0])),
    "lines over a band": (room_site(LINE, None, "reflective", subcarriers=BAND, timing_sigma=1e-10), SIGMAS),
    "panels on one clock": (room_site(environment="reflective", subcarriers=BAND, timing_sigma=1e-10), SIGMAS),
    "panels in the open": (with_station(room_site(), 0, position_sigma=0.02, rotation_sigma=0.004), SIGMAS),
    "lines and places": (with_places(LINES), SIGMAS),
    "panels and places": (with_places(room_site(environment="reflective")), SIGMAS),
}


def draw_reports(site, sigmas, rng, blocked):
    """A user, the images in the floor and the walls, and a scatterer. The first stations lose the direct path."""
    user = np.append(rng.uniform((3, 3), (29, 17)), rng.uniform(*site.height_range or (1.6, 1.6)))
    mirrors = [(2, 0), (0, 0), (0, 32), (1, 0), (1, 20)]
    images = [np.where(np.arange(3) == axis, 2 * edge - user, user) for axis, edge in mirrors]
    scatterer = rng.uniform((3, 3, 1), (29, 17, 2))
    reports = {}
    for s, station in enumerate(site.stations):
        if station.id == "ceiling":
            places = ((user + rng.normal(0, 0.02, 3), 0.7), (scatterer, 0.2))
            reports[station.id] = report(station, *(place(*p, 0.03, site.dimensions) for p in places))
            continue
        sources = [(images[i], rng.uniform(0.2, 0.7)) for i in rng.permutation(5)[:3]] + [(scatterer, 0.3)]
        if s >= blocked:
            sources.append((user, rng.uniform(0.6, 1.2)))
        paths = [path_from(station, source, rng, 2e-8, loss, sigmas) for source, loss in sources]
        rays = [source - station.position for source, _ in sources]
        in_view = [station.frame[1] @ ray > 0.3 * np.linalg.norm(ray) for ray in rays]
        reports[station.id] = report(station, *(path for path, seen in zip(paths, in_view, strict=True) if seen))
    return reports


@cache
def compared(case):
    """For each epoch: the scene, the compiled hypotheses, the twin's view of them, and what the twin makes of them."""
    site, sigmas = CASES[case]
    rng = np.random.default_rng(list(CASES).index(case))
    model = ENVIRONMENTS[site.environment]
    # Every weight is moved, so that none is zero and none can have been compiled in.
    model = model._replace(weights={name: model.weights[name] - rng.uniform(0.05, 0.2) for name in CUE_NAMES})
    epochs = []
    for blocked in BLOCKED:
        reports = draw_reports(site, sigmas, rng, blocked)
        scene, decision = twin.Scene(site, model, reports), Consensus(site, model).decide(reports)
        hypotheses = []
        for found, members in zip(decision.hypotheses, decision.members, strict=True):
            taken = decision.candidates[members[members >= 0]]
            members = [twin.Member(scene.views[c["station"]], c["index"], ROLES[c["role"]]) for c in taken]
            hypotheses.append((members, found["fitted_state"], found["fitted_covariance"]))
        epochs.append((scene, decision.hypotheses, hypotheses, twin.weigh(scene, hypotheses)))
    return epochs


@pytest.mark.parametrize("case", CASES)
def test_the_cues_weights_and_probabilities_are_the_twin_s(case):
    for _, found, _, (cues, _, log_weights, probabilities) in compared(case):
        for name in CUE_NAMES:
            np.testing.assert_allclose(found["cues"][name], [each[name] for each in cues], atol=1e-5, err_msg=name)
        np.testing.assert_allclose(found["log_weight"], log_weights, atol=1e-4)
        np.testing.assert_allclose(found["probability"], probabilities, atol=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_the_heaviest_hypothesis_is_at_the_optimum_with_its_curvature(case):
    """The twin's weights take each fitted state and covariance as given, so these are tested here."""
    for scene, found, hypotheses, _ in compared(case):
        members, state, covariance = hypotheses[found["log_weight"].argmax()]
        step, expected = twin.newton_step(scene, members, state)
        assert step @ np.linalg.solve(expected, step) < 0.1**2
        ratios = np.linalg.eigvals(np.linalg.solve(expected, covariance[np.ix_(scene.free, scene.free)]))
        np.testing.assert_allclose(ratios, 1, atol=0.1)


def test_the_cases_exercise_every_cue_every_role_and_the_walls():
    epochs = [epoch for case in CASES for epoch in compared(case)]
    found = np.concatenate([found for _, found, _, _ in epochs])
    assert [name for name in CUE_NAMES if not (found["cues"][name] > 0.1).any()] == []
    members = [members for _, _, hypotheses, _ in epochs for members, *_ in hypotheses]
    assert {member.role for each in members for member in each} == set(ROLES.values())
    walls = np.concatenate([walls for *_, (_, walls, _, _) in epochs])
    assert (walls[found["count"] > 1] > 1).any()
    assert (walls[found["count"] == 1] > 1).any()
    assert (found["outside_cost"] > 1).any()
