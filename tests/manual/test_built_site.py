"""The manual builds as `make docs` builds it, with an entry for every public name."""

import html
import re
import subprocess
import sys
import tomllib

import pytest
import yaml

import nearfix
from nearfix import baselines
from tests.manual.pages import ROOT


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The reference's HTML. The build is strict, so a broken link or a page that is in no menu fails here."""
    folder = tmp_path_factory.mktemp("manual")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return "".join(page.read_text("utf-8") for page in folder.glob("reference/*.html"))


def test_every_public_name_has_one_entry(reference):
    paths = [f"{module.__name__}.{name}" for module in (nearfix, baselines) for name in module.__all__]
    assert [path for path in paths if reference.count(f'id="{path}"') != 1] == []


def test_the_reference_keeps_shapes_and_spells_out_types_and_defaults(reference):
    text = html.unescape(re.sub(r"<[^>]*>", "", reference))
    assert "(antennas[, subcarriers][, looks])" in text
    assert re.search(r"status: Literal\[.ok., .degraded., .none.\]", text)
    assert "tilt: float = 0.0" in text
    assert "setting(" not in text


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text("utf-8")))
    assert {page.name for page in ROOT.glob("docs/*.md")} - linked == set()


def test_the_citation_and_the_upgrade_steps_are_for_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == version
    assert (ROOT / "docs/upgrading.md").read_text("utf-8").startswith(f"# Upgrading to {version}\n")
