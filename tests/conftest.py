"""What all tests share: one BLAS thread, seeded property tests, the order of the files, and the rule for skipping.

A test marked with the name of a tool in NEEDS is skipped, with the reason, where that tool
is absent. With NEARFIX_TEST_NO_SKIPS=1, which .ci/run sets, any skip is a failure.
"""

import os

# Read when NumPy loads, and inherited by the processes that tests start.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import hypothesis
import pytest

from tests.support.tools import find_chromium, find_compose, find_gnuradio, find_mosquitto, find_postgres, find_tool

hypothesis.settings.register_profile(
    "quick",
    max_examples=50,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("quick")

NEEDS = {
    "docker": (find_compose, "needs a running Docker engine, and docker compose or docker-compose"),
    "postgres": (find_postgres, "needs PostgreSQL's server programs (Debian's package postgresql)"),
    "browser": (find_chromium, "needs Chromium (Debian's package chromium)"),
    "mosquitto": (find_mosquitto, "needs the MQTT broker Mosquitto (Debian's package mosquitto)"),
    "gnuradio": (find_gnuradio, "needs GNU Radio (Debian's package gnuradio)"),
    "promtool": (lambda: find_tool("promtool"), "needs promtool (Debian's package prometheus)"),
}


FIRST, LAST = ("deploy", "manual", "livemap"), ("library", "fusion", "tracking", "files")
"""A worker takes a file at a time. The folders with the longest files start, and those with many short ones end the
run, so that the workers finish together."""


def pytest_collection_modifyitems(items):
    ranks = dict.fromkeys(FIRST, -1) | {folder: rank for rank, folder in enumerate(LAST, 1)}
    items.sort(key=lambda item: ranks.get(item.path.parent.name, 0))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    for marker, (find, reason) in NEEDS.items():
        if item.get_closest_marker(marker) and find() is None:
            pytest.skip(reason)


def forbid_skip(report):
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("NEARFIX_TEST_NO_SKIPS") == "1":
        report.outcome = "failed"
        report.longrepr = f"NEARFIX_TEST_NO_SKIPS=1 allows no skip. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return forbid_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return forbid_skip((yield))
