"""Mistakes in a site file are made on purpose. Each must be named, with the value that mends it."""

import math
from dataclasses import replace

import numpy as np
import pytest

from nearfix import LinearArray, diagnose
from nearfix_simulator.sites import paper_site
from tests.diagnosis.support import (
    FIELD,
    HALL,
    OPEN,
    both_ways,
    changed,
    examine,
    line,
    only_hint,
    position,
    record,
    recorded,
    ring_site,
    rotation,
    typical_error,
    with_random_gains,
)

EVERY = ("bs1", "bs2", "bs3", "bs4")
SLIPS = {
    "sign": ({"phase_sign": 1}, "phase_sign", "Set phase_sign = -1."),
    "reversed": ({"reverse_antennas": True}, "reverse_antennas", "Set reverse_antennas = false."),
    "radians": ({"rotation": rotation(math.radians)}, "radians", "rotation_deg = 90"),
    "behind": ({"rotation": rotation(lambda r: r + 180)}, "behind", "rotation_deg = 90"),
    "turned about": (
        {"rotation": rotation(lambda r: r + 180), "reverse_antennas": True},
        "behind",
        "rotation_deg = 90",
    ),
    "facing": ({"rotation": rotation(lambda r: r + 90)}, "rotation", "rotation_deg = 90"),
    "compass": ({"rotation": rotation(lambda r: 90 - r)}, "rotation", "rotation_deg = 90"),
    "swapped": ({"position": position(lambda x, y, z: (y, x, z))}, "position", "position_m = [50, 20"),
}


def assert_same_poses(mended, site, metres=1e-6, degrees=1e-6):
    for found, true in zip(mended.stations, site.stations, strict=True):
        np.testing.assert_allclose(found.position, true.position, atol=metres)
        np.testing.assert_allclose(found.frame, true.frame, atol=math.radians(degrees))


@pytest.mark.parametrize(
    ("name", "which", "known"),
    [*((name, None, False) for name in SLIPS), ("sign", [3], False), ("compass", [3], True), ("swapped", [3], False)],
)
def test_a_slip_is_named_and_undone(name, which, known):
    mistake, cause, setting = SLIPS[name]
    finding, mended = only_hint(changed(FIELD, which, **mistake), *recorded("field"), known)
    assert cause in finding.causes
    assert len(finding.causes) == 1 or which
    assert finding.stations == (EVERY if which is None else ("bs4",))
    assert setting in str(finding)
    assert_same_poses(mended, FIELD)


@pytest.mark.parametrize(("which", "ids"), [(None, EVERY), ([3], ("bs4",))], ids=["all", "one"])
def test_a_wrong_sign_and_order_together_are_found_though_they_leave_the_bearings_right(which, ids):
    site = changed(FIELD, which, phase_sign=1, reverse_antennas=True)
    diagnosis = examine(site, *recorded("field"), known=False, suspicious=False)
    assert {(f.causes, f.stations) for f in diagnosis.findings} == {
        (("phase_sign",), ids),
        (("reverse_antennas",), ids),
    }
    assert diagnosis.mended == FIELD


def test_a_compass_bearing_is_named_in_a_room_without_the_truth():
    assert "compass" in str(only_hint(changed(HALL, **SLIPS["compass"][0]), recorded("hall")[0][:6])[0])


def test_clockwise_rotations():
    site = changed(FIELD, rotation=rotation(lambda r: r + 7))
    finding, mended = only_hint(changed(site, rotation=rotation(lambda r: -r)), *record(site), known=False)
    assert "clockwise" in str(finding)
    assert_same_poses(mended, site)


@pytest.mark.parametrize(("order", "known"), [([0, 2, 1, 3], True), ([1, 2, 3, 0], False)])
def test_the_order_of_the_stations_is_found(order, known):
    samples, positions = recorded("field")
    finding, mended = only_hint(FIELD, samples[:, order], positions, known)
    assert finding.causes == ("order",)
    assert [station.id for station in mended.stations] == [f"bs{n + 1}" for n in order]


@pytest.mark.parametrize("antennas", [256, 128])
def test_the_order_is_found_among_calibrated_stations_of_any_sizes(antennas):
    site = with_random_gains(changed(FIELD, [0], array=line(antennas)), np.random.default_rng(3))
    assert "bs2, bs1, bs4, bs3" in str(only_hint(site, record(site)[0][:, [1, 0, 3, 2]])[0])


def test_two_mistakes_are_both_named():
    site = changed(changed(FIELD, [0], phase_sign=1), [2], rotation=rotation(math.radians))
    findings = examine(site, *recorded("field")).findings
    assert {(f.causes, f.stations) for f in findings} == {(("phase_sign",), ("bs1",)), (("radians",), ("bs3",))}


@both_ways
def test_a_user_who_stands_still_is_enough(known):
    positions = np.tile([25.0, 18.0], (10, 1))
    samples = OPEN.uplinks(FIELD, positions, np.random.default_rng(4)).samples
    assert only_hint(FIELD, samples.conj(), positions, known)[0].causes == ("phase_sign",)


def test_in_the_far_field_sign_and_order_cannot_be_told_apart():
    site = changed(FIELD, array=line(16))
    samples, positions = record(site)
    finding, mended = only_hint(site, samples.conj(), positions)
    assert {"phase_sign", "reverse_antennas"} <= set(finding.causes)
    assert "equally well" in str(finding)
    assert mended is None


def test_rival_remedies_that_place_the_users_differently_mend_no_site():
    samples, positions = record(paper_site())
    finding, mended = only_hint(paper_site(), samples[..., ::-1])
    assert {"reverse_antennas", "order"} <= set(finding.causes)
    assert mended is None
    assert only_hint(paper_site(), samples[..., ::-1], positions)[0].causes == ("reverse_antennas",)


def test_one_station_alone_shows_a_wrong_sign_by_its_curvature():
    site, samples = replace(FIELD, stations=FIELD.stations[1:2]), recorded("field")[0][:, 1]
    assert diagnose(site, samples) == []
    assert "phase_sign" in only_hint(site, samples[:, None].conj())[0].causes


HIGH = replace(changed(FIELD, position=position(lambda x, y, z: (x, y, 4))), user_height=1.5)


def test_missing_heights_are_measured():
    finding, mended = only_hint(FIELD, *record(HIGH), known=False)
    assert finding.causes == ("height",)
    assert [s.position[2] - mended.user_height for s in mended.stations] == pytest.approx([2.5] * 4, abs=0.03)


def test_true_heights_count():
    samples, positions = record(HIGH)
    _, mended = only_hint(FIELD, samples, np.c_[positions, np.full(16, 1.5)])
    assert mended.user_height == 1.5
    assert_same_poses(mended, HIGH, metres=0.03)


def test_a_missing_height_of_the_users_alone():
    finding, mended = only_hint(replace(HIGH, user_height=0.0), *record(HIGH), known=False)
    assert "user_height_m = 1.5" in str(finding)
    assert_same_poses(mended, HIGH)


def test_unlike_heights_are_each_measured():
    site = changed(changed(HIGH, [0], position=(0.0, 50.0, 9.0)), [3], position=(50.0, 20.0, 7.0))
    _, mended = only_hint(FIELD, *record(site))
    assert [s.position[2] for s in mended.stations] == pytest.approx([7.5, 2.5, 2.5, 5.5], abs=0.1)


def test_a_spacing_typed_in_wavelengths():
    site = changed(FIELD, array=LinearArray(32, 0.08566))
    finding, mended = only_hint(changed(site, array=LinearArray(32, 0.08566, 0.5)), *record(site, count=6), known=False)
    assert finding.causes == ("spacing",)
    assert "in wavelengths" in str(finding)
    assert mended.stations[0].array.spacing == pytest.approx(0.04283)


def test_a_wrong_spacing_is_measured():
    finding, mended = only_hint(FIELD, *record(changed(FIELD, array=line(spacing=0.61)), count=8), known=False)
    assert finding.causes == ("spacing",)
    assert mended.stations[2].array.spacing == pytest.approx(0.61 * 0.003, rel=1e-3)


@pytest.mark.parametrize("array", [LinearArray(256, 0.003 / 1.018, 0.0015), LinearArray(256, 3.0)], ids=str)
def test_a_wrong_carrier_is_measured(array):
    finding, mended = only_hint(changed(FIELD, array=array), *recorded("field"))
    assert finding.causes == ("wavelength",)
    assert mended.stations[0].array.wavelength == pytest.approx(0.003, rel=0.01)


@pytest.mark.parametrize(("unit", "metres", "known"), [("millimetres", 1e-3, True), ("feet", 0.3048, False)])
def test_the_unit_of_the_positions(unit, metres, known):
    site = changed(FIELD, position=position(lambda *xyz: np.divide(xyz, metres)))
    finding, mended = only_hint(replace(site, area=((0, 0), (50 / metres,) * 2)), *recorded("field"), known)
    assert unit in str(finding)
    assert_same_poses(mended, FIELD)
    np.testing.assert_allclose(mended.area, FIELD.area)


def test_rotations_taken_by_eye_are_measured():
    errors = iter([10, -9, 11, 9])
    finding, mended = only_hint(
        changed(FIELD, rotation=rotation(lambda r: r + next(errors))), *recorded("field"), known=False
    )
    assert finding.causes == ("rotation",)
    assert_same_poses(mended, FIELD, degrees=0.02)


@pytest.mark.parametrize("degrees", [52.5, 111, -124])
def test_one_station_that_faces_any_other_way_is_measured(degrees):
    site = changed(FIELD, [1], rotation=rotation(lambda r: r + degrees))
    finding, mended = only_hint(site, *recorded("field"), known=False)
    assert (finding.causes, finding.stations) == (("rotation",), ("bs2",))
    assert_same_poses(mended, FIELD, degrees=0.02)


def test_one_mistyped_position_is_measured():
    finding, mended = only_hint(changed(FIELD, [3], position=(50.0, 23.0, 0.0)), *recorded("field"), known=False)
    assert (finding.causes, finding.stations) == (("position",), ("bs4",))
    assert_same_poses(mended, FIELD, metres=0.02)


def test_rough_poses_are_named_unless_declared():
    rng = np.random.default_rng(9)
    site = changed(
        FIELD,
        position=lambda s: tuple((s.position + rng.normal(size=3) * [0.05, 0.05, 0]).tolist()),
        rotation=rotation(lambda r: r + 0.3 * rng.normal()),
    )
    finding, mended = only_hint(site, *recorded("field"), known=False)
    assert (finding.causes, finding.advises_calibration) == (("pose",), True)
    assert mended.stations[0].position_sigma > 0.01  # nothing has fixed the frame
    assert "nearfix calibrate" in str(finding)
    declared = changed(site, position_sigma=0.05, rotation_sigma=math.radians(0.3))
    assert examine(declared, *recorded("field")).findings == ()


def test_users_who_wander_behind_two_arrays_are_a_fact_with_no_remedy():
    rng, site = np.random.default_rng(12), replace(paper_site(), area=None)
    positions = np.concatenate([rng.uniform([5, 55], [40, 70], (7, 2)), rng.uniform([5, 20], [40, 45], (9, 2))])
    (finding,) = diagnose(site, OPEN.uplinks(site, positions, rng).samples, positions)
    assert (finding.causes, finding.stations, finding.after) == (("behind",), ("bs1", "bs2"), None)
    assert "7 of 16 epochs" in str(finding)


def test_users_outside_the_area():
    finding, mended = only_hint(replace(FIELD, area=((0, 0), (5, 5))), *recorded("field"), known=False)
    assert finding.causes == ("area",)
    assert (recorded("field")[1] <= mended.area[1]).all()


def test_plane_waves():
    samples, positions = record(changed(FIELD, plane_wave=True))
    finding, mended = only_hint(FIELD, samples, positions, known=False)
    assert (finding.causes, "Set plane_wave = true." in str(finding)) == (("plane_wave",), True)
    assert typical_error(mended, samples, positions) < 0.01


def test_eight_stations():
    site = ring_site(8)
    samples, _ = record(site, count=6)
    assert only_hint(changed(site, [5], phase_sign=1), samples)[0].stations == ("s5",)
    order = np.random.default_rng(14).permutation(8)
    assert ", ".join(f"s{n}" for n in order) in str(only_hint(site, samples[:, order])[0])
