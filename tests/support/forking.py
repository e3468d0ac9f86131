"""The nearfix command as a process of its own, forked from one that has done the imports, which take two seconds.

The README's commands, the demo and the installs start it from nothing, as users do.
"""

import gc
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "alembic.command",
        "matplotlib.figure",
        "nearfix.calibration",
        "nearfix.diagnosis",
        "nearfix_cli.locating.run",
        "nearfix_cli.main",
        "nearfix_services.fusion.app",
        "nearfix_services.station.app",
        "numba.np.arraymath",
        "pydantic.v1",
        "tests.support.preloaded",
        "uvicorn",
        "uvloop",
    ]
)


class Forked:
    """Has what the tests use of `subprocess.Popen`. Its output is appended to files."""

    def __init__(self, arguments, stdout, stderr, env=None, cwd=None):
        self.args = ["nearfix", *map(str, arguments)]
        for path in (stdout, stderr):
            path.touch()
        variables = dict(os.environ if env is None else env)
        self._process = _CONTEXT.Process(target=_main, args=(self.args, stdout, stderr, variables, cwd))
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def run_nearfix(*arguments, **options):
    """As `subprocess.run` with the output captured as text. The options are `env` and `cwd`."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        process = Forked(arguments, *outputs, **options)
        try:
            status = process.wait(900)
        finally:
            process.kill()
        done = subprocess.CompletedProcess(process.args, status, *(path.read_text("utf-8") for path in outputs))
    assert "Traceback" not in done.stderr, done.stderr
    return done


def _main(arguments, stdout, stderr, variables, cwd):
    from nearfix_cli.main import main

    gc.freeze()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # tests that run as a background job inherit it ignored
    for descriptor, path in enumerate((stdout, stderr), 1):
        with path.open("ab") as file:
            os.dup2(file.fileno(), descriptor)
    os.environ.clear()
    os.environ.update(variables)
    os.chdir(cwd or ".")
    sys.argv = arguments
    main()
