"""Brings the site's files into the pods through ConfigMaps, each of which holds 1 MiB at most."""

import base64
import gzip
import io
import tarfile

from nearfix.errors import InputError
from nearfix_cli.deploy import layout, workloads
from nearfix_cli.deploy.yaml_text import Document

_NAME = "nearfix-site"
_PART_BYTES = 750_000
"""Under 1 MiB in base64 too, as it travels to the API server."""
_MAX_PARTS = 40


def config_maps(files: dict[str, bytes]) -> list[Document]:
    """One that holds the files as they are. For a larger site, several with the parts of an archive."""
    if sum(map(len, files.values())) <= _PART_BYTES:
        side_files = {name: _base64(content) for name, content in files.items() if name != layout.SITE_NAME}
        body = {"data": {layout.SITE_NAME: files[layout.SITE_NAME].decode()}}
        return [
            workloads.resource("v1", "ConfigMap", _NAME, **body | ({"binaryData": side_files} if side_files else {}))
        ]
    archive = _archive(files)
    if len(archive) > _MAX_PARTS * _PART_BYTES:
        raise InputError(
            f"The site's files compress to {len(archive) / 1e6:.0f} MB, but a cluster's configuration should hold "
            f"{_MAX_PARTS * _PART_BYTES / 1e6:.0f} MB at most. Split the site, or run it with nearfix deploy compose."
        )
    parts = (_base64(archive[start : start + _PART_BYTES]) for start in range(0, len(archive), _PART_BYTES))
    return [
        workloads.resource("v1", "ConfigMap", f"{_NAME}-{number}", binaryData={f"part-{number:02}": part})
        for number, part in enumerate(parts)
    ]


def mount(template: Document, maps: list[Document]) -> None:
    """Give a pod's container the site's folder. An archive is first unpacked by a container of the same image."""
    spec = template["spec"]
    names = [config_map["metadata"]["name"] for config_map in maps]
    (container,) = spec["containers"]
    container["volumeMounts"].append({"name": "site", "mountPath": layout.SITE_FOLDER, "readOnly": True})
    if names == [_NAME]:
        spec["volumes"].append({"name": "site", "configMap": {"name": _NAME}})
        return
    parts = {"sources": [{"configMap": {"name": name}} for name in names]}
    spec["volumes"] += [{"name": "site", "emptyDir": {}}, {"name": "site-parts", "projected": parts}]
    unpack = {
        "name": "unpack-site",
        "command": ["sh", "-c", 'cat "$1"/part-* | tar -xzm -C "$2"', "unpack", "/parts", layout.SITE_FOLDER],
        "volumeMounts": [
            {"name": "site-parts", "mountPath": "/parts", "readOnly": True},
            {"name": "site", "mountPath": layout.SITE_FOLDER},
        ],
    }
    spec["initContainers"] = [unpack | {key: container[key] for key in ("image", "resources", "securityContext")}]


def _archive(files: dict[str, bytes]) -> bytes:
    """A .tar.gz that depends on the files' names and contents alone."""
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return gzip.compress(buffer.getvalue(), mtime=0)


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
