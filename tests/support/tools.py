"""Finds the outside programs that some tests need. Each function returns None when its program is absent."""

import functools
import os
import shutil
import subprocess
from pathlib import Path


def succeeds(*command):
    try:
        return subprocess.run(command, capture_output=True, timeout=60).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


def find_tool(name):
    """A program in the folder NEARFIX_TEST_TOOLS, where .ci/run installs those that Debian lacks, or on the PATH."""
    return shutil.which(name, path=os.environ.get("NEARFIX_TEST_TOOLS", "")) or shutil.which(name)


@functools.cache
def find_composes():
    """The command of each Compose that is installed, provided that an engine answers."""
    if not succeeds("docker", "info"):
        return []
    programs = dict.fromkeys(filter(None, (shutil.which("docker-compose"), find_tool("docker-compose"))))
    return [c for c in (("docker", "compose"), *((program,) for program in programs)) if succeeds(*c, "version")]


def find_compose():
    return next(iter(find_composes()), None)


def find_postgres():
    """The folder of the PostgreSQL server's programs, which Debian keeps off the PATH."""
    candidates = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True)]
    return next((Path(initdb).resolve().parent for initdb in candidates if initdb), None)


def find_chromium():
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


def find_mosquitto():
    """The broker, which Debian keeps off an ordinary user's PATH."""
    return shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")


@functools.cache
def find_gnuradio():
    """A Python that has GNU Radio. Debian installs it for the system's own, which no virtual environment sees."""
    pythons = filter(None, ("/usr/bin/python3", shutil.which("python3")))
    return next((python for python in pythons if succeeds(python, "-c", "import gnuradio")), None)
