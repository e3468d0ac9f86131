"""What Compose and Kubernetes share: names, paths and addresses inside the containers' network."""

import hashlib
import re
from dataclasses import replace

from nearfix.errors import InputError
from nearfix.site.file import site_files
from nearfix.site.model import Site
from nearfix.support.text import quoted
from nearfix_cli.deploy.yaml_text import literal

# These three are fixed by the Dockerfile.
PORT = 8000
USER = 10001
DATA = "/data"

SITE_FOLDER, SITE_NAME = "/etc/nearfix", "site.toml"
SITE_FILE = f"{SITE_FOLDER}/{SITE_NAME}"
MEMORY_LIMIT_MB = 1024
"""Room to compile the kernels again on a CPU other than the image builder's."""
TMP_MB = 64
STARTUP_SECONDS = 300
LISTEN = {"NEARFIX_HOST": "0.0.0.0", "NEARFIX_PORT": str(PORT)}

FUSION, POSTGRES = "fusion", "postgres"
_MAX_NAME = 32


def station_name(station_id: str) -> str:
    """The host name of a station's container, which also names its volume.

    It depends on the id alone, so a station keeps its data when others come, go or change places. An id that is
    no short host name gets a digest after a double hyphen, which a plain id cannot hold.
    """
    plain = "-".join(re.findall("[a-z0-9]+", station_id.lower()))
    if plain == station_id and len(plain) <= _MAX_NAME:
        return f"station-{plain}"
    digest = hashlib.sha256(station_id.encode()).hexdigest()[:8]
    return f"station-{plain[: _MAX_NAME - 10]}".rstrip("-") + f"--{digest}"


def inner_url(name: str) -> str:
    return f"http://{name}:{PORT}"


def inner_site(site: Site) -> dict[str, bytes]:
    """The site's files as containers read them, with each other's names in place of the site's own addresses."""
    stations = tuple(replace(station, url=inner_url(station_name(station.id))) for station in site.stations)
    return site_files(replace(site, stations=stations, fusion_url=inner_url(FUSION)), SITE_NAME)


def token_list(tokens: dict[str, str]) -> str:
    """The value of NEARFIX_STATION_TOKENS, from each station's id and token."""
    for station_id in tokens:
        if "," in station_id or "=" in station_id:
            raise InputError(f'Station {quoted(station_id)} cannot have a token: its id holds "," or "=". Rename it.')
    return ",".join(f"{station_id}={token}" for station_id, token in tokens.items())


def fusion_command(*options: str) -> list[str]:
    return ["fusion", SITE_FILE, "--data", DATA, *options]


def station_command(station_id: str) -> list[str]:
    """After "--", an id that begins with a hyphen is still an id."""
    return ["station", "--data", DATA, "--", SITE_FILE, literal(station_id)]
