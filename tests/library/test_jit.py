"""The kernels' cache on disk, tried with a small kernel in processes of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from nearfix import numerics

SOURCE = """
from nearfix.numerics.jit import kernel, inner

@inner
def twice(x):
    return 2 * x

@kernel
def answer(x):
    return twice(x) + {}
"""


@pytest.fixture
def run(tmp_path):
    def run(addend=0, folder="a"):
        """Whether the kernel was compiled, and its answer."""
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "nearfix_probe.py").write_text(SOURCE.format(addend))
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
        command = [sys.executable, "-c", "import nearfix_probe; print(nearfix_probe.answer(21))"]
        done = subprocess.run(command, cwd=tmp_path / folder, env=variables, capture_output=True, text=True, check=True)
        return "Compiling" in done.stderr, int(done.stdout)

    return run


def test_the_cache_follows_the_sources_content_and_recovers_from_damage(run, tmp_path):
    assert run() == (True, 42)
    assert run(folder="moved") == (False, 42)
    for pattern, kept in (("*.nbi", 0), ("*.nbc", 100)):
        (file,) = (tmp_path / "cache").rglob(pattern)
        file.write_bytes(file.read_bytes()[:kept])
        assert run() == (True, 42)
    assert run() == (False, 42)
    assert run(1) == (True, 43)


def test_a_caller_hears_once_of_a_kernel_that_is_not_in_the_cache(tmp_path):
    listening = "from nearfix.numerics.jit import on_compiling\n"
    listening += "with on_compiling(lambda: print('cold')):\n    print(answer(21))\n"
    (tmp_path / "nearfix_probe.py").write_text(SOURCE.format(0) + listening)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-c", "import nearfix_probe"]
    said = [subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).split() for _ in range(2)]
    assert said == [["cold", "42"], ["42"]]


def test_a_change_in_an_imported_kernel_module_is_compiled(tmp_path):
    """On a copy of the library's own files, to which a kernel and the module that it calls are added."""
    library = tmp_path / "nearfix"
    shutil.copytree(Path(numerics.__file__).parent, library / "numerics", ignore=shutil.ignore_patterns("__pycache__"))
    (library / "__init__.py").touch()
    imports = "from nearfix.numerics.jit import inner, kernel\n"
    caller = "from nearfix.numerics import part\nanswer = kernel(lambda: part.value())"
    (library / "probe.py").write_text(imports + caller)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", "from nearfix.probe import answer; print(answer())"]
    for value in (1, 2):
        (library / "numerics" / "part.py").write_text(f"{imports}value = inner(lambda: {value})")
        assert int(subprocess.check_output(command, cwd=tmp_path, env=variables)) == value
