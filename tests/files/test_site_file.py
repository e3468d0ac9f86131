import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nearfix import InputError, load_site
from nearfix.site.file import dump_site, save_site
from nearfix.site.model import Calibration
from tests.files.samples import SITE, make_site

TEXT = """\
[site]  # angles in °
wavelength_m = 0.003
area_m = [[50.5, 0], [0, 50]]
user_height_m = 1.5
environment = "open"

[fusion]
url = "http://127.0.0.1:8000/"

[[stations]]
id = "north"
position_m = [-0.5, 50]
rotation_deg = 180
antennas = 64

[[stations]]
id = "east"
position_m = [50, 2.5, 4]
rotation_deg = 90.5
antennas = 32
url = "http://127.0.0.1:8002"
spacing_m = 0.002
phase_sign = 1
reverse_antennas = true
position_sigma_m = 0.02
rotation_sigma_deg = 0.1
dead_antennas = [7, 3]
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("site") / "site.toml"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_site(path)

    return read


def test_every_key_reaches_the_model_in_metres_and_radians(read):
    site = read(TEXT)
    north, east = site.stations
    assert (site.area, site.environment, site.fusion_url) == (((0, 0), (50.5, 50)), "open", "http://127.0.0.1:8000")
    assert (north.position, north.rotation, north.array.spacing) == ((-0.5, 50, 1.5), math.pi, 0.0015)
    assert (north.phase_sign, north.reverse_antennas, north.url, north.calibration) == (-1, False, None, None)
    assert (east.position, east.array.antennas, east.array.spacing) == ((50, 2.5, 4), 32, 0.002)
    assert (east.phase_sign, east.reverse_antennas, east.dead_antennas) == (1, True, (3, 7))
    assert (east.position_sigma, east.rotation_sigma) == (0.02, pytest.approx(0.1 * math.pi / 180))


def test_a_frequency_gives_the_wavelength(read):
    site = read(TEXT.replace("wavelength_m = 0.003", "frequency_hz = 60e9"))
    assert site.stations[0].array.wavelength == pytest.approx(0.00499654097)


COMMAS = TEXT.replace("0.003", "0,003").replace("= 1.5", "= 1,5").replace("90.5", "90,5").replace("0.02", "0,02")
SAVED = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 unmarked": TEXT.encode("utf-16-be"),
    "code page in a comment": TEXT.encode("cp1252"),
    "CRLF and empty rows": TEXT.replace("\n", "\r\n \r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "title": "Lab 3, measured in May\n======\n\n" + TEXT,
    "case": TEXT.replace("site]", "Site]").replace("antennas", "ANTENNAS").replace("open", "Open").replace("tr", "Tr"),
    "commas and semicolons": COMMAS.replace("[-0.5, 50]", "[-0,5; 50]").replace("[50, 2.5, 4]", "[50;2,5;4]"),
    "commas only": COMMAS.replace("[-0.5, 50]", "[-0,5, 50]").replace("50.5", "50,5"),
    "word processor": TEXT.replace('"north"', "“north”").replace("-0.5", "−0.5").replace(" = ", "\u00a0= "),
    "quoted numbers": TEXT.replace("= 64", '= "64"').replace("= true", '= "true"').replace("2.5,", '"2.5",'),
    "copied with its fence": f"```toml\n{TEXT}```\n",
    "full-width letters": TEXT.replace("open", "ｏｐｅｎ"),
    "loose numbers": TEXT.replace("= 64", "= 64.0").replace("= 0.003", "= .003"),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them_equal_the_clean_one(read, name):
    assert read(SAVED[name]) == read(TEXT)


def test_a_repair_of_the_text_is_told_and_a_valid_file_passes_in_silence(read, caplog):
    read(SAVED["case"].replace("True", "true"))
    assert not caplog.messages
    read(COMMAS)
    (message,) = caplog.messages
    assert 'site.toml: this is not valid TOML, so nearfix read line 2 as "wavelength_m = 0.003", line 4' in message


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rotation_deg = 180", "rotation = 180", 'station "north" has an unknown key "rotation". .* "rotation_deg"'),
        ("[fusion]", "[fuson]", 'Did you mean "fusion"'),
        ("antennas = 64", "antennas = 64\nwavelength_m = 1", r"belongs under \[site\]"),
        ("antennas = 64", "", 'station "north" has no antennas'),
        ("antennas = 64", "antennas = 64.5", "antennas is 64.5, but it must be a whole number"),
        ("antennas = 64", "antennas = true", "antennas is true"),
        ("antennas = 64", "antennas = 64\nAntennas = 32", "antennas twice"),
        ("= 180", "= nan", "rotation_deg is NaN"),
        ("= 180", "= 180 deg", 'line 13, "rotation_deg = 180 deg"'),
        ("[-0.5, 50]", "[0,5, 50,5]", r"position_m is \[0, 5, 50, 5\]"),
        ("phase_sign = 1", "phase_sign = true", "must be -1 or 1"),
        ("wavelength_m = 0.003", "", "neither wavelength_m nor frequency_hz"),
        ("wavelength_m = 0.003", "frequency_hz = 28", "28e9 for 28 GHz"),
        ("user_height_m", "frequency_hz = 1e9\nuser_height_m", "both wavelength_m and frequency_hz"),
        ("0.002", "1.5", "500 wavelengths"),
        ("[0, 50]]", "[0, 0]]", "no area"),
        ('"east"', '"North"', "two stations have the id"),
        ('"east"', '"a\\u001b[2J"', r"id is \"a\\u001b"),
        ("[7, 3]", "[32]", "counted from 0 to 31"),
        ("[7, 3]", str(list(range(31))), "only one antenna works and there is no band"),
        ("http://127.0.0.1:8002", "127.0.0.1:8002", "must be an address"),
        ("http://127.0.0.1:8002", "http://127.0.0.1:80002", "must be an address"),
        ("http://127.0.0.1:8002", "http://me:secret@127.0.0.1", "^(?!.*secret).*no password"),
        ("[[stations]]", "[stations]", r"\[\[stations\]\], in double brackets"),
        ("[site]", "version = 99\nnovelty = 1\n[site]", "version 99, .* Upgrade nearfix"),
        ("[7, 3]", "[]\n[stations.calibration]\ngains_re = [1]\ngains_im = [0]", "1 numbers, but the station has 32"),
    ],
)
def test_a_mistake_is_named(read, old, new, message):
    with pytest.raises(InputError, match=message) as error:
        read(TEXT.replace(old, new))
    assert "site.toml" in str(error.value)


def test_what_is_not_a_site_file_is_said_to_be_so(read, tmp_path):
    with pytest.raises(InputError, match="Name the site file before the recording"):
        read(b"PK\x03\x04\x00\x00" + bytes(range(256)))
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        read(TEXT.replace("north", "süd").encode("cp1252"))
    with pytest.raises(InputError, match="No such file"):
        load_site(tmp_path / "absent.toml")


def test_a_saved_site_reads_back_with_its_version(read):
    site = read(TEXT)
    text = dump_site(site)
    assert read(text) == site
    assert text.startswith("version = 1\n")
    assert "rotation_deg = 90.5\n" in text


def test_a_calibration_reads_back_exactly(tmp_path):
    rng = np.random.default_rng(1)
    gains, root = rng.normal(size=256) + 1e-7j * rng.normal(size=256), 1e-4 * rng.normal(size=(4, 4))
    save_site(make_site((256,), calibration=Calibration(gains, root @ root.T)), tmp_path / "site.toml")
    calibration = load_site(tmp_path / "site.toml").stations[0].calibration
    assert (calibration.gains == gains).all()
    assert (calibration.covariance == root @ root.T).all()


def test_a_covariance_that_cannot_be_one_is_refused(read):
    with pytest.raises(InputError, match="positive semi-definite"):
        read(dump_site(make_site((8,), calibration=Calibration(np.ones(8, complex), np.diag([1.0, 1, -1, 1])))))


@given(st.text(min_size=1, max_size=64).filter(lambda t: t.isprintable() and t == t.strip() and "\ufffd" not in t))
def test_any_printable_id_stays_text(read, name):
    site = replace(SITE, stations=(replace(SITE.stations[0], id=name),))
    assert read(dump_site(site)) == site


@given(st.integers(0, len(TEXT)), st.integers(0, 8), st.text('[]{}"=,.;-#\n\\ 019enaé', max_size=6))
def test_an_edited_file_gives_a_site_that_saves_or_an_input_error(read, place, cut, insert):
    try:
        site = read(TEXT[:place] + insert + TEXT[place + cut :])
    except InputError:
        return
    assert read(dump_site(site)) == site
