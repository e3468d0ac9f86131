"""The wall map: the file beside a site file that holds the learnt walls. It is JSON, in metres and radians."""

import json
from collections.abc import Iterable
from dataclasses import asdict

from nearfix.errors import InputError
from nearfix.site.walls import Wall

VERSION = 1
_FORMAT = "nearfix wall map"
_REMEDY = "Restore the file, or remove wall_map from the site file and run nearfix calibrate again."


def wall_map_bytes(walls: Iterable[Wall]) -> bytes:
    """Each wall is an object with the fields of `Wall`. Equal walls give equal bytes."""
    content = {"format": _FORMAT, "version": VERSION, "walls": [asdict(wall) for wall in walls]}
    return json.dumps(content, indent=1).encode() + b"\n"


def parse_wall_map(content: bytes) -> tuple[Wall, ...]:
    """The walls that `wall_map_bytes` wrote. Raises InputError for anything else."""
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"The wall map is damaged, or is not one ({error}). {_REMEDY}") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(f"The file is not a wall map. {_REMEDY}")
    if document.get("version") != VERSION:
        raise InputError(
            f"The wall map has version {document.get('version')!r:.20}, but this nearfix reads version {VERSION}. "
            "Upgrade nearfix, or remove wall_map from the site file and run nearfix calibrate again."
        )
    try:
        walls = tuple(Wall(**fields) for fields in document["walls"])
    except InputError as error:
        raise InputError(f"The wall map is damaged: {error} {_REMEDY}") from None
    except (KeyError, TypeError):
        raise InputError(f"The wall map is damaged: its walls lack a field, or have a strange one. {_REMEDY}") from None
    if not all(wall.is_learnt for wall in walls):
        raise InputError(f"The wall map is damaged: a wall has no covariance. {_REMEDY}")
    return walls
