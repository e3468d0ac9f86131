"""Front-end files as people write them."""

import pytest

from nearfix import InputError
from nearfix.front_ends import load_front_end, open_capture
from tests.front_ends.support import small_site

GOOD = 'version = 1\nkind = "ble-cte"\nslot_us = 2\npattern = [0, 1, 2, 3]\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "radio.toml").write_text(text, encoding)
        return load_front_end(tmp_path / "radio.toml", small_site(tmp_path))

    return load


def test_a_file_from_windows_is_the_same_file(load):
    radio = load(GOOD.replace("\n", "\r\n").replace("ble-cte", "BLE-CTE"), "utf-8-sig")
    assert (radio.slot_us, radio.pattern) == (2, (0, 1, 2, 3))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "kind"),
        (GOOD.replace("ble-cte", "uwb"), '"nr-srs", "ble-cte", "wifi-csi" or "iq"'),
        (GOOD.replace("version = 1", "version = 2\nnovel = 1"), "version 2.*Upgrade nearfix"),
        (GOOD.replace("pattern", "patern"), "patern.*pattern"),
        (GOOD.replace("slot_us = 2", "slot_us = 3"), "slot_us"),
        (GOOD + "tone_hz = nan", "tone_hz"),
        (GOOD + "samples = [", "line 5|end of"),
        ("[[stations]]\n", "this is a site file"),
        ('kind = "iq"\nsample_rate_hz = 1\nframe_samples = 64\n[[users]]\nname = "a"\npilot = "no.npy"', "no.npy"),
        ('kind = "iq"\nsample_rate_hz = 1\nframe_samples = 64\ntags = true', r"tags.*\[zeromq\]"),
        ("#" * 2_000_000, "not a front-end file"),
    ],
    ids=range(11),
)
def test_an_error_names_the_file_and_the_cause(load, text, words):
    with pytest.raises(InputError, match=f"radio.toml.*({words})"):
        load(text)


def test_a_capture_with_nothing_in_it_is_an_error(load, tmp_path):
    (tmp_path / "capture.jsonl").write_text('{"samples": [1, 2]}\n' * 3)
    with pytest.raises(InputError, match=r"(?s)capture.jsonl: .*nothing.*Skipped 3 packets at bs1: it has 1 IQ sample"):
        open_capture(tmp_path / "capture.jsonl", load(GOOD))
