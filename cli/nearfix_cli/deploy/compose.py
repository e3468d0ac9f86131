"""The Compose project for a site: one container a service, on one machine."""

import io
import itertools
import os
from pathlib import Path
from urllib.parse import urlsplit

from dotenv import dotenv_values

from nearfix.site.model import Site
from nearfix_cli.demonstration.run import RETENTION_SECONDS, WIDEBAND_RETENTION_SECONDS
from nearfix_cli.deploy import layout
from nearfix_cli.deploy.files import File, SideFile, read_earlier, with_secrets
from nearfix_cli.deploy.layout import FUSION, station_name
from nearfix_cli.deploy.yaml_text import Document, dump, literal

SIMULATOR = "simulator"
CLIENT_TOKEN = "NEARFIX_CLIENT_TOKEN"
_INNER_SITE = "deploy/container-site.toml"
_SIDE_FILES = "deploy/site-files"


def project(
    site: Site, folder: Path, *, image: str, build: Path | None, simulation: list[str] | None, tokens: bool
) -> list[File | SideFile]:
    """The files of the project in `folder`.

    `build` is the source tree from which Compose builds the image, and `simulation` the options of the simulator, if
    there is to be one.
    """
    simulator = simulation is not None
    common = _common(image)
    environment = _environment(site, simulator, tokens)
    ports = published_ports(site)
    inner = layout.inner_site(site)
    site_text = inner.pop(layout.SITE_NAME).decode()
    sources = {layout.SITE_NAME: _INNER_SITE} | {name: f"{_SIDE_FILES}/{name}" for name in inner}

    def service(name: str, command: list[str], variables: dict[str, str]) -> Document:
        volumes = [f"./{source}:{layout.SITE_FOLDER}/{target}:ro,z" for target, source in sources.items()]
        settings: Document = {"command": command, "environment": environment | variables, "volumes": volumes}
        if name in ports:
            volumes.append(f"{name}:{layout.DATA}")
            settings["ports"] = [f"127.0.0.1:{ports[name]}:{layout.PORT}"]
        return settings | common

    variables = {"WHEN_READY": f"Open the live map at {map_url(site)}"}
    if tokens:
        references = {literal(station.id): _required(_token_variable(station.id)) for station in site.stations}
        variables["NEARFIX_STATION_TOKENS"] = layout.token_list(references)
    options = ["--simulator", layout.inner_url(SIMULATOR)] if simulator else []
    services = {FUSION: service(FUSION, layout.fusion_command(*options), variables)}
    for station in site.stations:
        name = station_name(station.id)
        variables = {"NEARFIX_STATION_TOKEN": _required(_token_variable(station.id))} if tokens else {}
        services[name] = service(name, layout.station_command(station.id), variables)
    if simulation is not None:
        services[SIMULATOR] = service(SIMULATOR, ["simulate", layout.SITE_FILE, "--serve", *simulation], {})
    if build is not None:
        # Fusion alone builds the image, or Compose 2 would build it once a service. The others must not try to pull
        # it first: Compose 2 heeds pull_policy, and Compose 1 only the order of dependencies.
        for name, settings in services.items():
            settings["pull_policy"] = "never"
            settings |= {"build": _build(build, folder)} if name == FUSION else {"depends_on": [FUSION]}

    volumes: Document = {name: {} for name in ports}
    text = dump({"services": services, "volumes": volumes})
    files: list[File | SideFile] = [
        File(folder / "docker-compose.yml", "Put your own changes in docker-compose.override.yml.", text),
        File(folder / _INNER_SITE, "The site, with the containers' addresses.", site_text),
        *(SideFile(folder / sources[name], content) for name, content in inner.items()),
    ]
    if tokens:
        files.append(_token_file(folder / ".env", [CLIENT_TOKEN, *(_token_variable(s.id) for s in site.stations)]))
    return files


def published_ports(site: Site) -> dict[str, int]:
    """The loopback port of fusion and of each station: that of its url, or else the first unclaimed one from 8000."""
    urls = {FUSION: site.fusion_url} | {station_name(station.id): station.url for station in site.stations}
    ports: dict[str, int] = {}
    for name, url in urls.items():
        if (port := urlsplit(url or "").port) and port not in ports.values():
            ports[name] = port
    unclaimed = (port for port in itertools.count(layout.PORT) if port not in ports.values())
    return {name: ports.get(name) or next(unclaimed) for name in urls}


def map_url(site: Site) -> str:
    return f"http://127.0.0.1:{published_ports(site)[FUSION]}"


def _common(image: str) -> Document:
    return {
        "image": image,
        "init": True,
        "restart": "unless-stopped",
        "stop_grace_period": "2s",  # whatever a service accepted is already on disk, so a kill loses nothing
        "read_only": True,
        "tmpfs": [f"/tmp:size={layout.TMP_MB}m"],
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
        "mem_limit": f"{layout.MEMORY_LIMIT_MB}m",
        "healthcheck": {
            "test": ["CMD", "bash", "/opt/image/healthcheck.sh"],
            "interval": "5s",
            "timeout": "5s",
            "start_period": f"{layout.STARTUP_SECONDS}s",
        },
        "logging": {"driver": "json-file", "options": {"max-size": "10m", "max-file": "3"}},
    }


def _environment(site: Site, simulator: bool, tokens: bool) -> Document:
    access = {CLIENT_TOKEN: _required(CLIENT_TOKEN)} if tokens else {"NEARFIX_ALLOW_UNAUTHENTICATED": "1"}
    # A demo that is left running must not fill the disk.
    seconds = WIDEBAND_RETENTION_SECONDS if any(s.subcarriers for s in site.stations) else RETENTION_SECONDS
    retention = {"NEARFIX_RETENTION_S": str(seconds)} if simulator else {}
    watchdog = {"RESTART_AFTER_CHECKS": "12"}  # see deploy/image/healthcheck.py
    return layout.LISTEN | access | retention | watchdog


def _build(source: Path, folder: Path) -> Document:
    context = literal(Path(os.path.relpath(source.resolve(), folder.resolve())).as_posix())
    return {
        "context": context if context.startswith(".") else f"./{context}",
        "args": {"BASE_IMAGE": "${NEARFIX_BASE_IMAGE:-python:3.11-slim}"},
    }


def _token_variable(station_id: str) -> str:
    return "TOKEN_" + station_name(station_id).upper().replace("-", "_")


def _required(variable: str) -> str:
    return f"${{{variable}:?is missing from .env}}"


def _token_file(path: Path, names: list[str]) -> File:
    """Lines already there stay as they are, the user's own among them."""
    body = read_earlier(path).partition("\n")[2]
    earlier = {name: value for name, value in dotenv_values(stream=io.StringIO(body)).items() if value}
    added = [f"{name}={value}" for name, value in with_secrets(earlier, names).items() if name not in earlier]
    text = "".join(f"{line}\n" for line in (*body.splitlines(), *added))
    return File(path, "These tokens are secret, and a later run keeps them.", text, secret=True)
