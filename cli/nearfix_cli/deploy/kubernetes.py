"""The Kubernetes manifests for a site: a stateful pod for each station, and replicas of fusion on PostgreSQL."""

import base64
import hashlib
import json
from pathlib import Path

import yaml

from nearfix.errors import InputError
from nearfix.site.model import Site
from nearfix_cli.deploy import layout, site_maps, workloads
from nearfix_cli.deploy.files import File, read_earlier, with_secrets
from nearfix_cli.deploy.layout import FUSION, POSTGRES, station_name
from nearfix_cli.deploy.yaml_text import Document, dump

MANIFEST = "nearfix.yaml"
_SECRET = "nearfix"


def manifests(
    site: Site, folder: Path, *, image: str, replicas: int, database: str | None, retention: int, claims: dict[str, int]
) -> list[File]:
    """The files to apply. Without the URL of a `database`, they hold a PostgreSQL server as well.

    Data are kept for `retention` seconds, on the disks that `claims` gives in GiB for each pod.
    """
    maps = site_maps.config_maps(layout.inner_site(site))
    secrets = _secrets(site, folder / "secrets.yaml", database)
    settings = layout.LISTEN | {"NEARFIX_RETENTION_S": str(retention)}

    # Pods read both only as they start, so a change in either has to change the pods.
    digest = hashlib.sha256(json.dumps([maps, secrets], sort_keys=True).encode()).hexdigest()

    def pod(name: str, arguments: list[str], secret_keys: dict[str, str]) -> Document:
        environment = [{"name": variable, "value": value} for variable, value in settings.items()]
        container = {
            "name": "nearfix",
            "image": image,
            "args": arguments,
            "env": environment + _from_secret({"NEARFIX_CLIENT_TOKEN": "client-token", **secret_keys}),
            "startupProbe": _probe("/healthz", period=2, failures=layout.STARTUP_SECONDS // 2),
            "readinessProbe": _probe("/readyz", period=5, failures=2),
            "livenessProbe": _probe("/healthz", period=10, failures=3),
        }
        template = workloads.pod(name, container, user=layout.USER, port=layout.PORT, data=layout.DATA)
        template["metadata"]["annotations"] = {"nearfix/configuration": digest}
        site_maps.mount(template, maps)
        return template

    keys = {"NEARFIX_STATION_TOKENS": "station-tokens", "NEARFIX_DATABASE": "database-url"}
    fusion = pod(FUSION, layout.fusion_command(), keys)
    documents = [*maps, *([] if database else _postgres(claims[POSTGRES]))]
    documents += workloads.replicated(FUSION, fusion, replicas)
    for station in site.stations:
        name = station_name(station.id)
        template = pod(name, layout.station_command(station.id), {"NEARFIX_STATION_TOKEN": f"{name}-token"})
        documents += workloads.stateful(name, template, claims[name])

    # Not stringData: server-side apply does not track it, so a key that was removed would stay in the cluster.
    encoded = {key: base64.b64encode(value.encode()).decode() for key, value in secrets.items()}
    secret = workloads.resource("v1", "Secret", _SECRET, type="Opaque", data=encoded)
    return [
        File(folder / MANIFEST, "Put your own changes in a Kustomize patch.", dump(*documents)),
        File(folder / "secrets.yaml", "Keep this file secret. A later run keeps its tokens.", dump(secret), True),
    ]


def _secrets(site: Site, path: Path, database: str | None) -> dict[str, str]:
    keys = {station.id: f"{station_name(station.id)}-token" for station in site.stations}
    earlier = _earlier_secrets(path)
    current = ["client-token", *keys.values()]
    if database is None and "database-url" in earlier and "postgres-password" not in earlier:
        raise InputError(f"{path} names a database of your own. Give --database again, or choose another --out.")
    earlier = {key: value for key, value in earlier.items() if not key.endswith("-token") or key in current}
    secrets = with_secrets(earlier, [*current, *([] if database else ["postgres-password"])])
    secrets["station-tokens"] = layout.token_list({station: secrets[key] for station, key in keys.items()})
    secrets["database-url"] = database or f"postgresql://nearfix:{secrets['postgres-password']}@{POSTGRES}/nearfix"
    return secrets


def _earlier_secrets(path: Path) -> dict[str, str]:
    if not (text := read_earlier(path)):
        return {}
    try:
        secret = yaml.safe_load(text)
        stored = {key: base64.b64decode(value, validate=True).decode() for key, value in secret.get("data", {}).items()}
        if found := stored | {str(key): str(value) for key, value in secret.get("stringData", {}).items()}:
            return found
    except (yaml.YAMLError, TypeError, ValueError, AttributeError):
        pass  # and not passed on, because the parser's message would quote a secret
    raise InputError(f"{path} is no longer a Secret with data in base64. Mend it, or delete it for new tokens.")


def _postgres(gib: int) -> list[Document]:
    data = "/var/lib/postgresql/data"
    settings = {"POSTGRES_USER": "nearfix", "POSTGRES_DB": "nearfix", "PGDATA": f"{data}/cluster"}
    answers = {"exec": {"command": ["pg_isready", "--host", "127.0.0.1", "--username", "nearfix"]}, "timeoutSeconds": 5}
    container = {
        "name": "postgres",
        "image": "postgres:15-bookworm",
        "env": [{"name": name, "value": value} for name, value in settings.items()]
        + _from_secret({"POSTGRES_PASSWORD": "postgres-password"}),
        "startupProbe": answers | {"periodSeconds": 5, "failureThreshold": 120},
        "readinessProbe": answers | {"periodSeconds": 5},
        "livenessProbe": answers | {"periodSeconds": 10, "failureThreshold": 6},
        "volumeMounts": [{"name": "tmp", "mountPath": "/var/run/postgresql", "subPath": "run"}],
    }
    return workloads.stateful(POSTGRES, workloads.pod(POSTGRES, container, user=999, port=5432, data=data), gib)


def _from_secret(keys: dict[str, str]) -> list[Document]:
    return [{"name": name, "valueFrom": {"secretKeyRef": {"name": _SECRET, "key": key}}} for name, key in keys.items()]


def _probe(path: str, *, period: int, failures: int) -> Document:
    request = {"path": path, "port": layout.PORT}
    return {"httpGet": request, "periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": failures}
