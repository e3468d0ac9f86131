"""The commands and snippets that the manual shows, run as they are written but for the demo's ports."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.cli.support import command
from tests.support.demo import directions, running_demo

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def block(page, words):
    (found,) = [text for _, text in blocks(page) if words in text]
    return found


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+(?:\.\d+)?", text)]


@pytest.fixture
def run(tmp_path):
    """Runs shell or Python text in a folder with the examples, and gives what it printed."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    variables = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "no_proxy": "127.0.0.1"}

    def run(text, interpreter=("bash", "-e")):
        done = subprocess.run(
            [*interpreter, "-c", text], cwd=tmp_path, env=variables, capture_output=True, text=True, timeout=900
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="module")
def on_demo():
    """Points text at a running demo."""
    with running_demo(command("demo")) as (process, port):
        assert "Ctrl-C" in directions(process)
        yield lambda text: re.sub(r"\b800([0-5])\b", lambda match: str(port + int(match[1])), text)


def test_the_readme_shows_nothing_that_no_test_runs():
    starts = [" ".join(text.split()[:2]) for _, text in blocks("README.md")]
    assert starts == ["nearfix init", "docker compose", "curl -H", "import numpy", "nearfix reproduce"]  # tests/deploy


def test_the_readmes_curl_calls_give_a_fix(run, on_demo):
    calls = on_demo(block("README.md", "curl"))
    for _ in range(20):  # on a busy machine the second report can take longer than the pause; repeating is harmless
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
    summary = re.search(r"50 epochs: (\d+) ok", run(block("README.md", "nearfix init")))
    assert int(summary[1]) >= 45
    assert (tmp_path / "walk.png").read_bytes().startswith(b"\x89PNG")


def test_the_readmes_python_finds_the_first_user(run):
    printed = run(block("README.md", "Locator"), [sys.executable])
    assert printed.startswith("ok")
    np.testing.assert_allclose(numbers(printed)[:3], np.load(ROOT / "examples/factory.npz")["positions"][0], atol=0.03)


def test_the_readmes_reproduce_writes_a_table_for_each_plot(run, tmp_path):
    run(block("README.md", "nearfix reproduce").strip() + " --only hybrid")  # tests/paper runs every experiment
    plots, tables = ({file.stem for file in tmp_path.glob(f"results/*.{kind}")} for kind in ("png", "csv"))
    assert plots == tables == {"hybrid"}


def test_the_methods_snippet_finds_the_range_within_its_bound(run):
    found, spread, bound = numbers(run(block("docs/method.md", "import"), [sys.executable]))
    assert abs(found - np.linalg.norm([0.3, 0.8, -0.2])) < 3 * spread + 0.0005
    assert spread == pytest.approx(bound, rel=0.25)


@pytest.mark.parametrize("page", ["docs/recordings.md", "docs/locate.md"])
def test_a_recording_is_located_from_python(run, page):
    lines = run(block(page, "open_recording"), [sys.executable]).splitlines()
    assert len(lines) == 30
    assert sum(line.startswith("ok") for line in lines) > 20


def test_the_example_estimator_is_compared_and_keeps_its_contract(run, tmp_path):
    assert "my_estimator:StrongestBeam" in run("cd examples\n" + block("docs/extending.md", "nearfix compare"))
    assert (tmp_path / "examples/compare.png").read_bytes().startswith(b"\x89PNG")
    script = "import os; os.chdir('examples')\n" + block("docs/extending.md", "check_estimator")
    located, fused = run(script, [sys.executable]).splitlines()
    assert located == fused
    np.testing.assert_allclose(numbers(located), np.load(ROOT / "examples/raytraced.npz")["positions"][0, :2], atol=1)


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
