"""The manual's blocks of code, and a way to run them."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
VARIABLES = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "no_proxy": "127.0.0.1"}


def blocks(page):
    """(language, text) of each."""
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def block(page, words):
    (found,) = [text for _, text in blocks(page) if words in text]
    return found


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+(?:\.\d+)?", text)]


def run_in(folder, text, interpreter=("bash", "-e")):
    """Runs shell or Python text as a user would, and gives what it printed."""
    done = subprocess.run(
        [*interpreter, "-c", text], cwd=folder, env=os.environ | VARIABLES, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
