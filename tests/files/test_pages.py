"""The code on the manual's pages about site files and snapshots, run as it is written."""

import re
import shutil
from pathlib import Path

import numpy as np

from nearfix import load_site
from nearfix.site import orders, schemas
from tests.files.samples import opened

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE)


def test_iq_samples_become_a_fix(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.toml").write_text(*blocks("snapshots.md", "toml"))
    exec("\n".join(blocks("snapshots.md", "python")), names := {})
    assert names["fix"].status == "ok"
    np.testing.assert_allclose(names["fix"].position, (6, 4), atol=0.02)
    for found in (names["known"], names["blind"]):
        assert abs(np.vdot(found, names["channel"])) > 0.99 * np.linalg.norm(found) * np.linalg.norm(names["channel"])
    assert opened("walk.npz", names["site"])[1].shape == (1, 2, 32, 64)


def test_the_site_files_load_and_are_edited(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.toml").write_text("".join(blocks("site.md", "toml")))
    assert [station.snapshot_shape for station in load_site("site.toml").stations] == [(64, 128), (64, 128), (4, 128)]
    Path("examples").mkdir()
    shutil.copy(ROOT / "examples/paper.toml", "examples")
    exec(*blocks("site.md", "python"), {})
    assert {station.phase_sign for station in load_site("corrected.toml").stations} == {1}


def test_every_key_is_described():
    tables = (schemas.SITE, schemas.ORIGIN, schemas.STATION, schemas.CALIBRATION)
    keys = {key for table in tables for key in table.settings}
    assert {key for key in keys if not re.search(rf"`{key}[` ]|\.{key}\]`", page("site.md"))} == set()


def test_the_table_of_subcarrier_orders_is_true():
    rows = re.findall(r'^\| `"(\w+)"` \| ([−\d. ]+) \| ([−\d. ]+) \|', page("site.md"), re.MULTILINE)
    assert len(rows) == 5
    for order, *shown in rows:
        for indices in (np.array(text.replace("−", "-").split(), float) for text in shown):
            counted = tuple(np.arange(len(indices)) - (len(indices) - 1) / 2)
            assert orders.recorded_offsets(counted, order).tolist() == indices.tolist()
