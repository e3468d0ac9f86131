"""The tutorial, followed from an empty folder: simulated, self-calibrated, and then live. Only its ports differ."""

import csv
import json
import re
import shlex

import numpy as np
import pytest

from tests.cli.support import nearfix
from tests.manual.pages import blocks, run_in
from tests.support.forking import Forked
from tests.support.processes import eventually, free_ports


class Reader:
    """Types the tutorial's lines into a folder. A `nearfix` command is forked, which spares it the imports."""

    def __init__(self, folder):
        self.folder, self.jobs, self._ports = folder, [], free_ports(5)

    def type(self, text):
        """What the last line printed. A line that ends in & goes on in the background."""
        for line in self.with_free_ports(text).splitlines():
            program, *arguments = shlex.split(line)
            if program != "nearfix":
                printed = run_in(self.folder, line)
            elif arguments[-1] == "&":
                log = self.folder / f"job-{len(self.jobs)}.log"
                self.jobs.append(Forked(arguments[:-1], log, log, cwd=self.folder))
                printed = ""
            else:
                done = nearfix(*arguments, cwd=self.folder)
                printed = done.stdout + done.stderr
        return printed

    def with_free_ports(self, text):
        return re.sub(r":800([0-4])\b", lambda port: f":{self._ports[int(port[1])]}", text)


@pytest.fixture
def reader(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield (reader := Reader(tmp_path))
    for job in reader.jobs:
        job.kill()
        job.wait()


def share_ok(summary):
    epochs, good = re.search(r"(\d+) epochs: (\d+) ok", summary).groups()
    return int(good) / int(epochs)


def median_error(summary):
    return float(re.search(r"Error of the ok fixes: median ([\d.]+) mm", summary)[1]) / 1000


def test_the_tutorial_leads_from_the_simulator_to_live_fixes(reader):
    steps = [text for language, text in blocks("docs/tutorial.md") if language != "text"]
    ideal, as_built, capture, uncalibrated, calibrate, calibrated, services, feed, ask = steps

    summary = reader.type(ideal)
    assert share_ok(summary) >= 0.9
    assert median_error(summary) < 0.15
    site = reader.folder / "site.toml"
    site.write_text(reader.with_free_ports(site.read_text()))

    exec(as_built, {})
    reader.type(capture)
    summary = reader.type(uncalibrated)
    assert share_ok(summary) < 0.1
    assert re.search(r"Hint: .*phases of their own", summary)

    assert "held out" in reader.type(calibrate)
    summary = reader.type(calibrated)
    assert share_ok(summary) >= 0.9
    assert median_error(summary) < 0.25

    reader.type(services + feed)
    for_fix, for_track = ask.splitlines()

    def is_ok(line):
        """curl fails while fusion starts, and a fix's first revision may lack a station."""
        assert all(job.poll() is None for job in reader.jobs), [log.read_text() for log in reader.folder.glob("*.log")]
        reply = json.loads(reader.type(f"{line} || echo {{}}"))
        return reply.get("status") == "ok" and reply

    fix = eventually(lambda: is_ok(for_fix), 120)
    with (reader.folder / "live/positions.csv").open() as file:
        truth = next(row for row in csv.DictReader(file) if int(row["epoch"]) == fix["epoch"])
    np.testing.assert_allclose(fix["position_m"], [float(truth["x_m"]), float(truth["y_m"])], atol=0.6)
    assert np.linalg.norm(eventually(lambda: is_ok(for_track))["velocity_m_s"]) < 3
