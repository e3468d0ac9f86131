"""Learning walls, from reports made by geometry and from a simulated room's samples."""

from dataclasses import replace

import numpy as np
import pytest

from nearfix import InputError, Locator, PlanarArray
from nearfix.fusion_centre import FusionCentre
from nearfix.walls import learn_walls
from nearfix.walls.procedure import learn_from_reports
from nearfix_simulator.scenes import stated_room
from nearfix_simulator.scenes.waves import channel
from tests.walls.rooms import WALLS, echo_reports, hall, users

SITE = hall(walls=())


def traffic(count, **options):
    rng = np.random.default_rng(2)
    return [(echo_reports(SITE, user, rng, **options), None) for user in users(rng, count, SITE)]


def twin(wall, walls):
    """Of the walls, the one that lies nearest to this one's plane, and the distance of its furthest corner."""
    gaps = [np.abs((other.corners - wall.centre) @ wall.normal).max() for other in walls]
    return walls[np.argmin(gaps)], min(gaps)


@pytest.fixture(scope="module")
def epochs():
    return traffic(36)


def test_the_planes_and_their_extents_are_learnt_with_no_survey(epochs):
    result = learn_from_reports(SITE, epochs)
    assert result.kept
    assert len(result.site.walls) == len(WALLS)
    for wall in WALLS:
        learnt, gap = twin(wall, result.site.walls)
        assert gap < 0.03
        assert 0.6 * wall.size[0] < learnt.size.max() < wall.size[0] + 2
        assert learnt.hit_rate > 0.7
        offset = (learnt.centre - wall.centre) @ wall.normal
        assert abs(offset) < 3 * np.sqrt(learnt.full_covariance[0, 0])
    rng, centre = np.random.default_rng(3), FusionCentre(result.site)
    for user in users(rng, 5, SITE):
        fix = centre.fuse(echo_reports(SITE, user, rng, direct=False))
        assert fix.status == "ok"
        assert np.linalg.norm(fix.position - user) < 0.05


@pytest.mark.parametrize("direct", [True, False])
def test_walls_that_were_learnt_from_taped_stations_do_not_average_the_tapes_error_away(epochs, direct):
    """No traffic shows a shift of the whole site, so no fix can know it better than the mean of four tapes does."""
    sigma, rng = 0.05, np.random.default_rng(3)
    shift = 2.2 * sigma / 2 * np.array([0.6, 0.0, 0.8])  # an unlucky tape, 2.2 standard deviations of that mean off
    taped = [replace(s, position=tuple(s.position + shift), position_sigma=sigma) for s in SITE.stations]
    centre = FusionCentre(learn_from_reports(replace(SITE, stations=tuple(taped)), epochs).site)
    for user in users(rng, 8, SITE):
        fix = centre.fuse(echo_reports(SITE, user, rng, direct=direct))
        assert fix.echoes
        assert np.linalg.eigvalsh(fix.covariance).min() > sigma**2 / 4
        assert (fix.position - user) @ np.linalg.solve(fix.covariance, fix.position - user) < 7.8


def test_stated_walls_stay_and_are_not_learnt_again(epochs):
    result = learn_from_reports(replace(SITE, walls=WALLS[4:5]), epochs)
    assert result.site.walls[0] == WALLS[4]
    assert len(result.site.walls) == len(WALLS)


def test_scatter_makes_no_map():
    result = learn_from_reports(SITE, traffic(36, walls=(), clutter=8))
    assert (result.kept, result.site) == (False, SITE)


def test_walls_that_held_out_epochs_do_not_bear_out_are_not_kept(epochs):
    bare = traffic(36, walls=())
    result = learn_from_reports(SITE, [bare[k] if k // 3 % 3 == 1 else epochs[k] for k in range(36)])
    assert (result.kept, result.site) == (False, SITE)
    assert "do not help" in result.summary


def test_a_user_who_stands_still_teaches_nothing(epochs):
    result = learn_from_reports(SITE, epochs[:1] * 36)
    assert not result.kept
    assert "16 different places, and there are 1" in result.summary


def test_samples_from_a_simulated_room_give_a_map_that_locates_from_one_station():
    rng = np.random.default_rng(4)
    built = hall(array=PlanarArray(4, 6, 0.01), subcarriers=tuple((np.arange(48) - 23.5) * 4e6))
    room, places = stated_room(built), users(rng, 36, built)
    waves = [room.propagate(built, user, rng) for user in places]
    samples = np.array([[channel(*link) for link in zip(built.stations, epoch, strict=True)] for epoch in waves])
    samples += 0.05 * samples.std() * (rng.normal(size=(*samples.shape, 2)) @ (1, 1j))
    result = learn_walls(replace(built, walls=()), samples[:30])
    assert result.kept
    assert all(twin(wall, result.site.walls)[1] < 0.2 for wall in WALLS[:4])
    locator = Locator(result.site)
    fixes = [locator.locate([epoch[0], None, None, None]) for epoch in samples[30:]]
    assert np.median([np.linalg.norm(fix.position - user) for fix, user in zip(fixes, places[30:], strict=True)]) < 0.1
    assert sum(fix.status == "ok" for fix in fixes) >= 4


def test_what_cannot_teach_is_declined_with_its_reason():
    samples = np.zeros((20, 4, 64, 32), complex)
    assert '"open"' in learn_walls(replace(SITE, environment="open"), samples).summary
    assert "there are 5" in learn_walls(SITE, samples[:5]).summary
    assert "next to no echoes" in learn_walls(SITE, samples).summary
    with pytest.raises(InputError, match=r"shape \(3, 2\), but it must be \(20 epochs"):
        learn_walls(SITE, samples, np.zeros((3, 2)))
