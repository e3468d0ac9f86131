"""A wheel and a git URL, each installed where there is no checkout, no extra and no development tool.

The dependencies come from the package index, as the installed metadata asks for them. Kernels are cached by their
content, so where the versions are the same, those in NUMBA_CACHE_DIR serve here too.
"""

import json
import math
import os
import re
import signal
import sys
import tomllib
from urllib.parse import urljoin

import httpx
import numpy as np
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from tests.deploy.support import ROOT, clean_environment, run
from tests.support.demo import directions, running_demo
from tests.support.processes import PATIENCE, eventually

pytestmark = pytest.mark.packaging

PACKAGES = ("shared/nearfix", "services/nearfix_services", "simulator/nearfix_simulator", "cli/nearfix_cli")
BYTECODE = {"PYTHONDONTWRITEBYTECODE": ""}
"""uv installs none, so each process would otherwise parse every module that it imports."""


@pytest.fixture(scope="module")
def clone(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    run("git", "clone", "--quiet", repository, folder)
    return folder


@pytest.fixture(scope="module")
def wheel(clone):
    run(sys.executable, "-m", "build", "--no-isolation", cwd=clone)  # by way of the source distribution
    (built,) = (clone / "dist").glob("*.whl")
    return built


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    return install(tmp_path_factory.mktemp("environment"), "--constraint", ROOT / "constraints.txt", wheel)


def uv(*arguments):
    return run(sys.executable, "-m", "uv", *arguments)


def install(environment, *arguments):
    """The nearfix command in a new environment."""
    uv("venv", "--python", sys.executable, environment)
    uv("pip", "install", "--python", environment, *arguments)
    return environment / "bin" / "nearfix"


def files_in(folder):
    return {path.relative_to(folder) for path in folder.rglob("*.*") if "__pycache__" not in path.parts}


def check_every_file_is_installed(nearfix, clone):
    for package in map(clone.joinpath, PACKAGES):
        (folder,) = nearfix.parents[1].glob(f"lib/*/site-packages/{package.name}")
        assert files_in(folder) == files_in(package)


def check_first_steps(nearfix, folder, variables):
    """`nearfix init` and the two commands that it prints lead to good fixes and a plot."""
    variables = variables | {"PATH": f"{nearfix.parent}{os.pathsep}{os.environ['PATH']}"}
    _, simulate, locate = run(nearfix, "init", "site.toml", cwd=folder, variables=variables).splitlines()
    output = run("sh", "-ec", f"{simulate} --epochs 20 >&2; {locate} --json", cwd=folder, variables=variables)
    with np.load(folder / "site.npz") as recording:
        pairs = zip(map(json.loads, output.splitlines()), recording["positions"], strict=True)
    errors = [math.dist(fix["position_m"], truth[:2]) if fix["position_m"] else math.inf for fix, truth in pairs]
    assert np.median(errors) < 0.01
    assert (folder / "site.png").read_bytes().startswith(b"\x89PNG")


def check_demo(nearfix, folder, variables):
    with (
        running_demo([nearfix, "demo"], cwd=folder, env=clean_environment() | variables) as (process, port),
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=PATIENCE) as http,
    ):
        printed = directions(process)
        assert f"http://127.0.0.1:{port}" in printed, printed
        newest = "/v1/users/ue1/fixes?order=desc&limit=1"
        eventually(lambda: any(fix["status"] == "ok" for fix in http.get(newest).json()["fixes"]))
        for page in ("/", "/docs"):
            scripts = re.findall(r'<script[^>]* src="([^"]+)"', http.get(page).text)
            assert {http.get(urljoin(page, script)).status_code for script in scripts} == {200}
        for service in (port, port + 1):
            assert http.get(f"http://127.0.0.1:{service}/openapi.json").json()["paths"]
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 0


def test_the_wheel_alone_leads_to_a_plot_in_three_commands(installed, clone, tmp_path):
    check_every_file_is_installed(installed, clone)
    check_first_steps(installed, tmp_path, BYTECODE)


def test_the_wheel_s_demo_serves_fixes_and_the_map(installed, tmp_path):
    check_demo(installed, tmp_path, BYTECODE)


def test_a_git_url_installs_the_same_files_and_locates(repository, installed, clone, tmp_path):
    """It takes the wheel's place, so that the dependencies need not be installed and byte-compiled again."""
    environment = installed.parents[1]
    uv("pip", "uninstall", "--python", environment, "nearfix")
    assert not installed.exists()
    source = f"nearfix @ git+{repository.as_uri()}"
    uv("pip", "install", "--python", environment, "--constraint", ROOT / "constraints.txt", source)
    check_every_file_is_installed(installed, clone)
    check_first_steps(installed, tmp_path, BYTECODE)


def test_the_lowest_versions_that_are_allowed_locate_and_serve(wheel, tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [Requirement(line) for line in (*project["dependencies"], *extras["hdf5"], *extras["postgres"])]
    lowest = {canonicalize_name(r.name): next(s.version for s in r.specifier if s.operator == ">=") for r in wanted}
    (tmp_path / "lowest.txt").write_text("".join(f"{name}=={version}\n" for name, version in lowest.items()))
    nearfix = install(tmp_path / "environment", "--constraint", tmp_path / "lowest.txt", f"{wheel}[all]")
    listed = json.loads(uv("pip", "list", "--format", "json", "--python", tmp_path / "environment"))
    found = {canonicalize_name(package["name"]): Version(package["version"]) for package in listed}
    assert {name: found[name] for name in lowest} == {name: Version(version) for name, version in lowest.items()}

    # Another Numba would overwrite the index of the kernels that the other tests share.
    variables = BYTECODE | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    check_first_steps(nearfix, tmp_path, variables)
    check_demo(nearfix, tmp_path, variables)
