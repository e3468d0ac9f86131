"""The worked examples of docs/radios.md, from the page's own text."""

import re

import numpy as np
import pytest

from nearfix import load_site
from nearfix.front_ends.file import KINDS
from nearfix.front_ends.keys import ZEROMQ
from nearfix.front_ends.srs.users import USER
from tests.cli.support import json_lines
from tests.front_ends.page import TEXT, commands, run_here, write_files


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files(tmp_path)


@pytest.mark.parametrize(
    ("words", "users", "median"),
    [("5g-hall", 3, 0.25), ("bluetooth-ceiling", 1, 0.3), ("--out logs", 2, 0.5), ("--out field-capture", 1, 0.1)],
)
def test_an_example_locates_each_user(words, users, median):
    *inits, simulate, locate = commands(words)
    for init in inits:
        assert "--front-end" in run_here(init).stdout
    run_here([*simulate, "--epochs", "8"])
    fixes = json_lines(run_here([*locate, "--json", "--workers", "1"]).stdout)
    assert (len(fixes), len({fix["user"] for fix in fixes})) == (8 * users, users)
    errors = [fix["error_m"] for fix in fixes if fix["status"] == "ok"]
    assert len(errors) >= len(fixes) / 2
    assert np.median(errors) < median
    assert max(errors) < load_site(locate[1]).ok_error


def test_the_page_names_every_key():
    keys = {name for schema in (USER, ZEROMQ, *(kind.SCHEMA for kind in KINDS.values())) for name in schema.settings}
    assert keys - set(re.findall(r"`\[*(\w+)\]*`", TEXT)) == set()
