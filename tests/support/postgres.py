"""A throwaway PostgreSQL server on loopback."""

import itertools
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.processes import free_ports
from tests.support.tools import find_postgres

PASSWORD = "not-to-be-logged"


class Postgres:
    """It will not run as root, so root runs it as nobody."""

    def __init__(self, folder):
        self._folder, self._numbers, (self.port,) = folder, itertools.count(), free_ports(1)
        self._user = {"user": "nobody"} if os.geteuid() == 0 else {}
        if self._user:
            shutil.chown(folder, **self._user)
        (folder / "password").write_text(PASSWORD)
        (folder / "password").chmod(0o644)
        options = "-A", "password", "--pwfile=password", "-E", "UTF8", "--locale=C", "--no-sync"
        self._run("initdb", "-D", "data", "-U", "nearfix", *options)

    def new_database(self, encoding="UTF8"):
        """The URL of an empty database."""
        name = f"nearfix{next(self._numbers)}"
        self._run(
            "createdb", "-h", "127.0.0.1", "-p", str(self.port), "-U", "nearfix", "-E", encoding, "-Ttemplate0", name
        )
        return f"postgresql://nearfix:{PASSWORD}@127.0.0.1:{self.port}/{name}"

    def control(self, action):
        """Start, stop or restart the server. It stops as in a crash."""
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        self._run("pg_ctl", "-D", "data", "-l", "log", "-o", options, "-m", "immediate", "-w", action)

    def crash_and_restart(self):
        self.control("restart")

    def _run(self, program, *arguments):
        command, variables = [find_postgres() / program, *arguments], os.environ | {"PGPASSWORD": PASSWORD}
        subprocess.run(command, cwd=self._folder, env=variables, check=True, stdout=subprocess.DEVNULL, **self._user)


@contextmanager
def running_postgres():
    with tempfile.TemporaryDirectory(prefix="nearfix-postgres-") as folder:
        server = Postgres(Path(folder))
        server.control("start")
        try:
            yield server
        finally:
            server.control("stop")
