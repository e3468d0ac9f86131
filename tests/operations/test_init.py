"""`nearfix init`."""

import shlex

import pytest
from typer.testing import CliRunner

from nearfix import InputError, load_site
from nearfix.site.file import dump_site
from nearfix_cli.main import app
from nearfix_services.fusion.app import create_fusion_app
from nearfix_services.fusion.settings import FusionSettings
from nearfix_services.station.app import create_station_app
from nearfix_services.station.settings import StationSettings
from nearfix_simulator.sites import PRESETS
from tests.cli.support import json_lines


@pytest.fixture
def nearfix(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return run


@pytest.mark.parametrize("template", PRESETS)
def test_a_template_is_the_built_in_site_and_its_commands_give_fixes(nearfix, tmp_path, template):
    assert f"{template}:" in nearfix("init", "--help")
    _, simulate, locate = nearfix("init", "my site.toml", "--template", template).splitlines()
    site = load_site("my site.toml")
    assert dump_site(site) == dump_site(PRESETS[template].site())

    nearfix(*shlex.split(simulate)[1:], "--epochs", "8", "--scatter")
    fixes = json_lines(nearfix(*shlex.split(locate)[1:], "--json", "--workers", "1"))
    assert sum(fix["status"] == "ok" for fix in fixes) >= 5
    assert (tmp_path / "my site.png").read_bytes().startswith(b"\x89PNG")

    urls = [site.fusion_url, *(station.url for station in site.stations)]
    assert len(set(filter(None, urls))) == len(urls)
    create_fusion_app(site, FusionSettings(data=tmp_path / "fusion"))
    create_station_app(site, site.stations[0].id, StationSettings(data=tmp_path / "station"))


@pytest.mark.parametrize("template", ["paper", "factory"])
def test_the_keys_that_it_suggests_work(nearfix, tmp_path, template):
    nearfix("init", "--template", template)
    text, heading, options = (tmp_path / "site.toml").read_text().partition("# Keys that a station may also need:")
    (tmp_path / "site.toml").write_text(text + heading + options.replace("\n# ", "\n", 4))
    station = load_site("site.toml").stations[-1]
    assert (station.phase_sign, station.dead_antennas, station.position_sigma) == (1, (3, 17), 0.01)


def test_it_replaces_no_file_and_names_the_templates(nearfix, tmp_path):
    (tmp_path / "site.toml").write_text("mine")
    with pytest.raises(InputError, match="exists"):
        nearfix("init", "site.toml")
    with pytest.raises(InputError, match="factory"):
        nearfix("init", "other.toml", "--template", "farm")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("site.toml", "mine")]
