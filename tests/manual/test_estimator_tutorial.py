"""The tutorial on adding an estimator, followed from an empty folder."""

import re
import shlex

import numpy as np
import pytest

import nearfix
from tests.cli.support import nearfix as run_command
from tests.manual.pages import ROOT, block, blocks, numbers

PAGE = "docs/tutorial-estimator.md"


def test_the_tutorial_leads_to_a_comparison(tmp_path, monkeypatch, capsys):
    (_, simulate), (_, estimator), (_, script), (_, failure), (_, compare) = blocks(PAGE)
    (tmp_path / "my_estimator.py").write_text(estimator)
    for line in (simulate + compare).splitlines():
        table = run_command(*shlex.split(line)[1:], cwd=tmp_path).stdout
    errors = re.search(r"Position error, median +([\d.]+) mm +([\d.]+) mm +([\d.]+) mm", table)
    default, guest, beamformer = map(float, errors.groups())
    assert default < 10
    assert 50 < min(guest, beamformer) < max(guest, beamformer) < 500
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    exec(script, {})
    truth, fix = capsys.readouterr().out.splitlines()
    assert fix.startswith("<Fix degraded")
    np.testing.assert_allclose(numbers(fix)[:2], numbers(truth), atol=0.5)

    exec(estimator.replace("smear**2 / 12", "1e-10"), too_sure := {})
    with pytest.raises(nearfix.ContractError) as raised:
        nearfix.check_estimator(too_sure["StrongestBeam"], nearfix.load_site("site.toml"))
    assert failure.strip() == f"ContractError: {str(raised.value).splitlines()[0]}"


def test_the_tutorials_estimator_is_the_one_in_the_examples():
    assert (ROOT / "examples/my_estimator.py").read_text().endswith(block(PAGE, "class StrongestBeam"))
