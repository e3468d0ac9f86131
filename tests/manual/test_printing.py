"""Results print briefly and truly, and a site draws itself."""

import dataclasses
import io
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import nearfix

EXAMPLES = Path(__file__).parents[2] / "examples"
SOUTH = nearfix.Wall(id="south", corners=[(-9, -7, 0), (40, -7, 0), (40, -7, 3), (-9, -7, 3)])
FLOOR = nearfix.Wall(id="floor", corners=[(0, 0, 0), (9, 0, 0), (9, 9, 0), (0, 9, 0)])


@pytest.fixture(scope="module")
def site():
    return nearfix.load_site(EXAMPLES / "factory.toml")


@pytest.fixture(scope="module")
def result(site):
    return nearfix.Locator(site).run(np.load(EXAMPLES / "factory.npz")["samples"][0])


def test_a_result_and_all_that_it_holds_print_in_a_few_lines(site, result):
    estimate, fix = result.initial[0], result.fix
    track = nearfix.Tracker(site).filter([fix] * 500, np.arange(500) / 10)
    station = dataclasses.replace(site.stations[0], calibration=nearfix.Calibration(np.ones(64, complex), np.eye(8)))
    shown = [site, station, station.pose, result, estimate, estimate.paths[0], fix, fix.stations[0], fix.hypotheses[0]]
    shown += [fix.ellipsoid, track, track[-1], nearfix.Snapshot("ue", 1, estimate.channel), SOUTH]
    shown += [nearfix.ComplexVector.from_array(estimate.channel)]
    for value in shown:
        assert type(value).__name__ in repr(value)[:20]
        assert len(repr(value)) < 500, repr(value)
        assert str(value) == repr(value)


def test_every_public_dataclass_that_holds_a_large_array_has_a_repr_of_its_own():
    kinds = [kind for name in nearfix.__all__ if dataclasses.is_dataclass(kind := getattr(nearfix, name))]
    holding = [
        kind for kind in kinds if any(f.repr and "ndarray" in str(f.type).lower() for f in dataclasses.fields(kind))
    ]
    assert nearfix.ChannelEstimate in holding
    # The repr that a dataclass is given is wrapped against recursion.
    assert [kind.__name__ for kind in holding if hasattr(kind.__repr__, "__wrapped__")] == ["Report"]


def test_a_fix_prints_its_status_position_region_and_reason():
    verdicts = nearfix.Verdict("a", "used"), nearfix.Verdict("b", "rejected")
    # The 95% ellipse of a Gaussian reaches 2.448 standard deviations.
    fix = nearfix.Fix("degraded", np.array([500_000.25, -2.0]), np.diag([0.01**2, 0.1**2]), verdicts, "one station")
    assert repr(fix) == "<Fix degraded at (500000.2500, -2.0000) m ± 245 mm, 1 of 2 stations used: one station>"
    assert repr(nearfix.Fix("none", None, None, (), "no report")) == "<Fix none, 0 of 0 stations used: no report>"


def test_a_site_of_many_stations_prints_in_a_line_or_two(site):
    many = dataclasses.replace(site, stations=[dataclasses.replace(site.stations[0], id=f"s{n}") for n in range(60)])
    assert re.fullmatch(r'<Site of "s0", .{,80} and 50 more: 28 GHz, 3D, reflective, area .{,20} m>', repr(many))


def test_a_site_draws_its_stations_and_upright_walls_within_view(site):
    axes = dataclasses.replace(site, walls=[SOUTH, FLOOR]).plot()
    pyplot.close(axes.figure)
    (wall,) = [line for line in axes.lines if line.get_label() == "wall"]
    assert set(map(tuple, wall.get_xydata())) == {(-9, -7), (40, -7)}
    panels = [line.get_xydata().mean(axis=0) for line in axes.lines if line.get_label() == "panel"]
    np.testing.assert_allclose(panels, [station.position[:2] for station in site.stations], atol=1e-9)
    assert all(axes.viewLim.contains(x, y) for x, y in [*wall.get_xydata(), *panels])
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["area", "wall", "panel"]


def test_a_stations_name_is_drawn_as_text(site):
    axes = Figure().subplots()
    dataclasses.replace(site, stations=[dataclasses.replace(site.stations[0], id=r"$\no^$")]).plot(axes)
    axes.figure.savefig(io.BytesIO())  # as mathematics, the name would raise here
    assert r"$\no^$" in [text.get_text() for text in axes.texts]


def test_a_turned_floor_plan_lies_between_its_corners(site):
    image, file = Image.new("RGB", (20, 10), "blue"), io.BytesIO()
    image.paste("red", (0, 0, 10, 5))  # the top left quarter
    image.save(file, "PNG")
    plan = nearfix.FloorPlan(image=file.getvalue(), corners=((20, 0), (10, 20)), rotation=np.pi / 2)
    canvas = FigureCanvasAgg(Figure())
    axes = dataclasses.replace(site, floor_plan=plan).plot(canvas.figure.subplots())
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]

    def strongest(x, y):
        column, row = axes.transData.transform((x, y)).astype(int)
        return "rgb"[pixels[row, column, :3].argmax()]

    assert [strongest(12, 5), strongest(18, 5), strongest(12, 15)] == ["r", "b", "b"]


def test_a_damaged_floor_plan_is_named(site):
    plan = nearfix.FloorPlan(image=b"\x89PNG\r\n\x1a\n cut short", corners=((0, 0), (9, 9)))
    with pytest.raises(nearfix.InputError, match="floor plan's image cannot be read"):
        dataclasses.replace(site, floor_plan=plan).plot(Figure().subplots())
