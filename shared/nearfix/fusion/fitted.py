"""The format of `fitted.json`, which holds the numbers that `nearfix_simulator.fitting` fits to simulated rooms.

They reach the kernels as arguments and never as constants, so cached machine code stays right when they change.
"""

import json
from importlib.resources import files
from typing import TypedDict

from nearfix.errors import NearfixError

VERSION = 1


class Fitted(TypedDict):
    """The file's content. `environments.EnvironmentModel` and `allowances` say what the numbers mean."""

    version: int
    open_weights: dict[str, float]
    """By cue, for sites in the open. All that follows is for rooms."""
    room_weights: dict[str, float]
    degrees_of_freedom: float
    inflation: float
    coincidence: float
    echo_shares: dict[str, list[float]]
    """By cause, for a path's four coordinates."""


def parse_fitted(text: str) -> Fitted:
    fitted: Fitted = json.loads(text)
    if fitted.get("version") != VERSION:
        raise NearfixError(
            f"Fusion's fitted.json has version {fitted.get('version')}, but this nearfix reads version {VERSION}. "
            "Install nearfix again, which restores its own file."
        )
    return fitted


def format_fitted(fitted: Fitted) -> str:
    return json.dumps(fitted, indent=2) + "\n"


FITTED = parse_fitted(files("nearfix.fusion").joinpath("fitted.json").read_text("utf-8"))
