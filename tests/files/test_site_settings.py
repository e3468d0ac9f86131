"""What follows from a setting's one declaration."""

import re
from pathlib import Path

import pytest

from nearfix import load_site
from nearfix.site import schemas
from nearfix.site.description import describe_site, describe_station, fingerprint
from nearfix.site.editing import edit_site
from nearfix.site.file import dump_site

TEXT = """\
[site]
frequency_hz = 28e9
subcarriers = 8
subcarrier_spacing_hz = 1e6
[[stations]]
id = "a"
position_m = [0, 1, 2]
rotation_deg = 90
antennas = [4, 4]
"""
SITE_LINES = (
    'area_m = [[0.0, 0.0], [5.0, 6.0]]|environment = "open"|ok_error_m = 0.2|ok_ellipse_m = 0.1|epoch_period_s = 0.1'
    "|match_within_s = 0.01"
)
STATION_LINES = (
    'url = "http://127.0.0.1:1"|subcarrier_order = "descending"|ignored_subcarriers = [[0, 2], 5]|'
    "inverted_subcarriers = [1]|timing_sigma_s = 1e-09|squint = false|plane_wave = true|phase_sign = 1|"
    'reverse_antennas = true|antenna_order = "rows_from_top"|inverted_antennas = [[1, 3]]|polarizations = 2|'
    'polarization = 1|polarization_order = "interleaved"|sample_offset = [1.0, -2.0]|'
    'sample_form = "magnitude_degrees"|position_sigma_m = 0.01|rotation_sigma_deg = 0.1|dead_antennas = [4, 5, 6]'
)
LOOKS = "\nlooks = 2\nlook_carriers_hz = [27900000000.0, 28100000000.0]"
FULL = TEXT.replace("[[stations]]", SITE_LINES.replace("|", "\n") + "\n[[stations]]") + STATION_LINES.replace("|", "\n")


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "site.toml").write_text(text)
        return load_site(tmp_path / "site.toml")

    return read


def test_every_field_is_read_written_and_edited(read, tmp_path):
    site = read(FULL + '\nmeasures = "paths"\ndirection_sigma_deg = 2.0' + LOOKS)
    for holder, schema in ((site, schemas.SITE), (site.stations[0], schemas.STATION)):
        assert [name for name, declared in schema.fields.items() if getattr(holder, name) == declared.default] == []
    assert set(f"{SITE_LINES}|{STATION_LINES}".split("|")) <= set(dump_site(site).splitlines())
    read(TEXT + "# mine\n")
    edit_site(tmp_path / "site.toml", site, tmp_path / "new.toml")
    assert load_site(tmp_path / "new.toml") == site
    assert "# mine" in (tmp_path / "new.toml").read_text()


def test_the_fingerprints_are_those_that_earlier_services_stored(read):
    site = read(FULL.replace("match_within_s = 0.01\n", ""))  # which they did not have
    assert fingerprint(describe_site(site)) == "13eb8e3542e0c0ad"
    assert fingerprint(describe_station(site, site.stations[0])) == "000d884efc33c921"


def test_the_manual_has_every_key():
    named = set(re.findall(r"`(\w+)", (Path(__file__).parents[2] / "docs" / "site.md").read_text()))
    tables = (schemas.SITE, schemas.STATION, schemas.CALIBRATION, schemas.ORIGIN, schemas.FUSION)
    assert {key for schema in tables for key in schema.settings} - named == {"calibration"}
