"""Starts the demo's services, says where to look, and keeps them running."""

import socket
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import httpx

from nearfix.errors import InputError, NearfixError
from nearfix.site.file import save_site
from nearfix.site.model import Site
from nearfix.support.text import counted, printable
from nearfix_cli.demonstration.processes import Service, stop_requests, stopping
from nearfix_cli.terminal import remark
from nearfix_simulator.sites import PRESETS, Preset, on_loopback

RETENTION_SECONDS = 600
WIDEBAND_RETENTION_SECONDS = 60
"""A station of the factory stores 2 MB a second."""
BLOCKAGE_EVERY_SECONDS = 15
_RESTART_AFTER_SECONDS = 3
_POLL_SECONDS = 0.1


def run_demo(scene: str, port: int, data: Path | None, simulator_options: Sequence[str] = ()) -> None:
    preset = next(preset for preset in PRESETS.values() if preset.scene == scene)
    site = on_loopback(preset.site(), port)
    _require_free(range(port, port + len(site.stations) + 2))
    with ExitStack() as stack:
        stop = stack.enter_context(stop_requests())
        folder = (data or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nearfix-demo-")))).absolute()
        services = _services(site, preset, port, folder / scene, simulator_options)
        fusion, first, *others, simulator = services
        stack.enter_context(stopping(services))
        http = stack.enter_context(httpx.Client(timeout=1, trust_env=False))
        print(f"Starting fusion, {counted(len(site.stations), 'station')} and the simulator.", flush=True)
        print("The very first start of a scene compiles its kernels, which takes up to a minute.", flush=True)
        # One station goes first, so that the others find the kernels compiled.
        for group in ([fusion, first], others, [simulator]):
            _start(group, http, stop)
        while not (stop or simulator.ended or fusion.ended or _answers(http, f"{fusion.url}/v1/users", "ue1")):
            time.sleep(_POLL_SECONDS)
        if not stop:
            stations = [station.url for station in (first, *others)]
            print(_directions(fusion.url, stations, folder / scene, has_walls=bool(site.walls)), flush=True)
        _supervise(services, stop)


def _require_free(ports: range) -> None:
    for port in ports:
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError as error:
            cause = (error.strerror or "").partition(" (while")[0].lower()
            raise InputError(
                f"The demo needs ports {ports[0]} to {ports[-1]}, but cannot have {port}: {cause}. "
                f"Stop what uses it, or move the demo, as in: nearfix demo --port {9000 if ports[0] != 9000 else 9100}"
            ) from error


def _services(site: Site, preset: Preset, port: int, folder: Path, simulator_options: Sequence[str]) -> list[Service]:
    """Fusion, the stations and the simulator, in that order."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = (error.strerror or "").lower()
        raise InputError(f"Cannot make {folder}: {cause}. Give --data a folder that can be written.") from error
    site_file = folder / "demo-site.toml"
    save_site(site, site_file)
    simulator_port = port + len(site.stations) + 1
    world = ["--scene", preset.scene, "--users", preset.users, "--rate", preset.rate]
    world += ["--blockage-every", BLOCKAGE_EVERY_SECONDS, *simulator_options]
    commands: dict[str, list[object]] = {
        "fusion": ["fusion", site_file, "--data", folder / "fusion", "--simulator", _url(simulator_port)],
        **{s.id: ["station", site_file, s.id, "--data", folder / s.id] for s in site.stations},
        "simulator": ["simulate", site_file, "--serve", *world, "--port", simulator_port],
    }
    wideband = any(station.subcarriers for station in site.stations)
    variables = {"NEARFIX_RETENTION_S": str(WIDEBAND_RETENTION_SECONDS if wideband else RETENTION_SECONDS)}
    return [
        Service(name, _url(port + offset), arguments, folder / f"{name}.log", variables)
        for offset, (name, arguments) in enumerate(commands.items())
    ]


def _url(port: int) -> str:
    return f"http://127.0.0.1:{port}"


def _start(services: Sequence[Service], http: httpx.Client, stop: list[int]) -> None:
    """Return once they are ready, or once a stop is requested."""
    for service in () if stop else services:
        service.start()
    for service in services:
        while not stop and not _answers(http, f"{service.url}/readyz"):
            if service.ended:
                raise NearfixError(printable(f"{service.name} could not start. {service.last_words()}"))
            time.sleep(_POLL_SECONDS)


def _answers(http: httpx.Client, url: str, word: str = "") -> bool:
    try:
        reply = http.get(url)
    except httpx.TransportError:
        return False
    return reply.is_success and word in reply.text


def _directions(fusion: str, stations: Sequence[str], folder: Path, *, has_walls: bool) -> str:
    outcome = "its echoes off the walls keep its fixes ok" if has_walls else "watch its track hold"
    return f"""
  Live map    {fusion}/
  API         {fusion}/docs
  Stations    {" to ".join(dict.fromkeys([stations[0], stations[-1]]))}
  Site, logs  {printable(str(folder))}

The newest fix of the user ue1:

  curl '{fusion}/v1/users/ue1/fixes?order=desc&limit=1'

Every {BLOCKAGE_EVERY_SECONDS} s a user loses all its direct paths for a second: {outcome}.
Ctrl-C stops everything."""


def _supervise(services: Sequence[Service], stop: list[int]) -> None:
    """Restart whatever ends, after a pause that is long enough to see on the map."""
    restarts: dict[Service, float] = {}
    while not stop:
        for service in services:
            if service.ended and service not in restarts:
                remark("Note", [f"{service.name} has ended, and restarts in a moment. Its log is {service.log}"])
                restarts[service] = time.monotonic() + _RESTART_AFTER_SECONDS
            elif service.ended and time.monotonic() > restarts[service]:
                del restarts[service]
                service.start()
        time.sleep(_POLL_SECONDS)
