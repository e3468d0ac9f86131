"""The kernels' cache on disk, tried with a small kernel in processes of their own."""

import os
import subprocess
import sys

import pytest

SOURCE = """
from nearfix.numerics.jit import kernel, lean

@lean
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


SHARING = """
import numba
import numpy as np
from nearfix.numerics.jit import inner, kernel

def ramp(n):
    values = np.zeros(n)
    for i in range(n):
        values[i] = abs(max(i, 1) * 1j * (3 + 4j))
    return values

inside = inner(ramp)

@kernel
def ours(n):
    return inside(n)

@kernel
def outer(n):
    return ours(n + 1)

theirs = numba.njit(ramp)
print(*outer(2), *theirs(3), *ours(3), *numba.njit(lambda n: ours(n))(3))
try:
    theirs(-1)
except ValueError as error:
    print(error)
"""


def test_a_users_own_compiled_code_works_with_the_helpers_that_a_kernel_compiled_first(tmp_path):
    (tmp_path / "nearfix_probe.py").write_text(SHARING)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for _ in ("cold", "warm"):
        said = subprocess.check_output([sys.executable, "nearfix_probe.py"], cwd=tmp_path, env=variables, text=True)
        assert said.splitlines() == [" ".join(["5.0 5.0 10.0"] * 4), "negative dimensions not allowed"]
