"""The commands and snippets that the manual shows, run as they are written but for the demo's ports."""

import json
import re
import shutil
import sys
from functools import partial

import numpy as np
import pytest

from tests.cli.support import command
from tests.manual.pages import ROOT, block, blocks, numbers, run_in
from tests.support.demo import directions, running_demo

PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture
def run(tmp_path):
    """Runs shell or Python text in a folder with the examples, and gives what it printed."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    return partial(run_in, tmp_path)


@pytest.fixture(scope="module")
def on_demo():
    """Points text at a running demo."""
    with running_demo(command("demo")) as (process, port):
        assert "Ctrl-C" in directions(process)
        yield lambda text: re.sub(r"\b800([0-5])\b", lambda match: str(port + int(match[1])), text)


def test_the_apis_curl_calls_give_a_fix(run, on_demo):
    calls = on_demo(block("docs/api.md", "snapshot-bs3.json"))
    for _ in range(20):  # on a busy machine the fix may come before the second report; repeating is harmless
        fix = json.loads(run(calls).split("}", 2)[2])
        if fix["status"] == "ok":
            break
    assert fix["status"] == "ok"
    np.testing.assert_allclose(fix["position_m"], (25, 18), atol=0.01)


def test_the_python_client_gets_a_fix(run, on_demo):
    for _ in range(20):  # the first revision may come before the last report
        status, position = run(on_demo(block("docs/api.md", "StationClient")), [sys.executable]).split(" ", 1)
        if status == "ok":
            break
    assert status == "ok"
    np.testing.assert_allclose(numbers(position), (25, 18), atol=0.01)


def test_the_readmes_three_commands_end_in_a_plot(run, tmp_path):
    ((_, commands),) = blocks("README.md")
    summary = re.search(r"50 epochs: (\d+) ok", run(commands.removeprefix("pip install '.[all]'")))  # see tests/deploy
    assert int(summary[1]) >= 45
    assert (tmp_path / "walk.png").read_bytes().startswith(b"\x89PNG")


def test_the_python_example_finds_the_first_user_and_draws_it(run, tmp_path):
    printed = run(block("docs/python.md", "Locator"), [sys.executable])
    assert printed.startswith("<Fix ok")
    np.testing.assert_allclose(numbers(printed)[:3], np.load(ROOT / "examples/factory.npz")["positions"][0], atol=0.03)
    assert (tmp_path / "site.png").read_bytes().startswith(b"\x89PNG")


def test_the_readmes_reproduce_writes_a_table_for_each_plot(run, tmp_path):
    reproduce = re.search(r"`(nearfix reproduce .*?)`", (ROOT / "README.md").read_text())[1]
    run(f"{reproduce} --only hybrid")  # tests/paper runs every experiment
    plots, tables = ({file.stem for file in tmp_path.glob(f"results/*.{kind}")} for kind in ("png", "csv"))
    assert plots == tables == {"hybrid"}


def test_the_methods_snippet_finds_the_range_within_its_bound(run):
    found, spread, bound = numbers(run(block("docs/method.md", "import"), [sys.executable]))
    assert abs(found - np.linalg.norm([0.3, 0.8, -0.2])) < 3 * spread + 0.0005
    assert spread == pytest.approx(bound, rel=0.25)


def test_a_recording_is_located_from_python(run):
    lines = run(block("docs/recordings.md", "open_recording"), [sys.executable]).splitlines()
    assert len(lines) == 30
    assert sum(line.startswith("ok") for line in lines) > 20


def test_the_example_estimator_is_compared(run, tmp_path):
    assert "my_estimator:StrongestBeam" in run("cd examples\n" + block("docs/extending.md", "nearfix compare"))
    assert (tmp_path / "examples/compare.png").read_bytes().startswith(b"\x89PNG")


def test_the_hints_example_names_the_mistake(run):
    assert run(block("docs/hints.md", "diagnose"), [sys.executable]).startswith("('phase_sign',)")


def test_a_walk_is_tracked_by_the_command_and_from_python(run):
    run(block("docs/tracking.md", "walk.png"))
    assert re.match(r"\(\d+, 2\) ok \[", run(block("docs/tracking.md", "tracker.update"), [sys.executable]))


def test_a_walk_is_written_in_the_location_formats(run, tmp_path):
    run(block("docs/location-formats.md", "ghent.toml"))
    assert json.loads((tmp_path / "walk.geojson").read_text())["type"] == "FeatureCollection"
    states = len((tmp_path / "walk.jsonl").read_text().splitlines())
    assert np.loadtxt(tmp_path / "walk.tum").shape == (states, 8)


def test_the_calibration_example_mends_random_phases(run):
    output = run(block("docs/calibration.md", "nearfix calibrate"))
    assert re.search(r"before +0 of 10.*\nafter +10 of 10", output)
    assert "40 epochs: 40 ok" in output


def test_the_survey_example_learns_a_map_that_locates(run, tmp_path):
    output = run(block("docs/measured.md", "mapped.toml"))
    assert "The map helps, and is kept" in output
    epochs, good = numbers(re.search(r"\d+ epochs: \d+ ok", output)[0])
    assert good >= 0.9 * epochs
    assert (tmp_path / "survey.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor and target.exists() else []
        anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
        if not target.exists() or (anchor and anchor not in anchors):
            broken.append(link)
    assert broken == []
