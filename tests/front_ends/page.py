"""The files and commands that docs/radios.md shows."""

import re
import shlex
from pathlib import Path

from typer.testing import CliRunner

from nearfix_cli.main import app

TEXT = (Path(__file__).parents[2] / "docs/radios.md").read_text()


def write_files(folder):
    """Each block of TOML or Python, under the name that the paragraph before it gives."""
    for name, text in re.findall(r"`(\w+\.(?:toml|py))`[^`]*```(?:toml|python)\n(.*?)```", TEXT, re.DOTALL):
        (folder / name).write_text(text)


def commands(words):
    """The arguments to nearfix in each line of the shell block that has these words."""
    (block,) = [text for text in re.findall(r"```sh\n(.*?)```", TEXT, re.DOTALL) if words in text]
    return [shlex.split(line) for line in re.findall(r"nearfix ([^&\n]*)", block)]


def run_here(arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result
