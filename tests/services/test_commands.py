"""The commands that serve, and the benchmark of the system."""

import re
import sys
from urllib.parse import urlsplit

import pytest

from nearfix_cli.benchmarks.system import compare_runs
from tests.support.forking import run_nearfix


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("station {site} bs9 --data {data}", "Its stations are bs1, bs2, bs3, bs4"),
        ("station {site} bs1 --data {data} --algorithm best", "'default' or 'published'"),
        ("fusion {site} --data {data}", "Cannot listen on 127.0.0.1 port {port}: Address already in use"),
    ],
)
def test_a_service_that_cannot_start_says_why_in_one_line(network, tmp_path, arguments, cause):
    values = {"site": network.site_file, "data": tmp_path, "port": urlsplit(network.site.fusion_url).port}
    run = run_nearfix(*(word.format(**values) for word in arguments.split()))
    assert (run.returncode, run.stderr.count("\n")) == (1, 1)
    assert cause.format(**values) in run.stderr


def test_the_benchmark_measures_a_loop_that_really_works():
    run = run_nearfix("bench", "system", "--seconds=1", "--latency-seconds=1", "--stations=2")
    assert run.returncode == 0, run.stderr
    assert re.search(r"median [\d.]+ ms.*\n +20 fixes", run.stdout)
    refined, error = map(float, re.search(r"([\d.]+) refinements .* error ([\d.]+) mm", run.stdout).groups())
    assert refined > 0.8
    assert error < 20
    assert sys.platform != "linux" or re.search(
        r"Overhead +[\d.]+ times.*\n +[\d.]+ times with every channel.*pages of \d", run.stdout
    )


def test_the_benchmark_compares_runs_that_differ_in_one_size(capsys):
    costs = {(4, 8): (1.0, 100.0), (40, 8): (11.0, 900.0), (4, 80): (1.2, 101.0), (40, 80): (50.0, 999.0)}
    compare_runs(costs)
    compare_runs({(4, 8): costs[4, 8]})
    assert capsys.readouterr().out.split("\n")[1::2] == [
        "10 times the stations take 11.0 times the CPU per fix, and 9.00 times the memory.",
        "10 times the users take 1.2 times the CPU per fix, and 1.01 times the memory.",
    ]
