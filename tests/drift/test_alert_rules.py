"""The alert rules, under Prometheus's own tool."""

import re
import subprocess
from pathlib import Path

import pytest

from tests.support.tools import find_tool

ROOT = Path(__file__).parents[2]


@pytest.mark.promtool
def test_each_alert_fires_when_it_should_and_only_then():
    command = [find_tool("promtool"), "test", "rules", Path(__file__).with_name("alert_cases.yml")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_rules_use_metrics_that_exist_and_each_has_a_case_and_a_row_in_the_manual():
    rules = (ROOT / "deploy/prometheus-alerts.yml").read_text()
    source = "".join(path.read_text() for path in (ROOT / "services").rglob("*.py"))
    assert [name for name in re.findall(r"nearfix_\w+", rules) if f'"{name}"' not in source] == []
    for text in (Path(__file__).with_name("alert_cases.yml").read_text(), (ROOT / "docs/operations.md").read_text()):
        assert [name for name in re.findall(r"alert: (\w+)", rules) if name not in text] == []
