"""Finding a user's own code by its import path."""

import pkgutil
import sys
from collections.abc import Callable
from typing import Any

from nearfix.errors import InputError
from nearfix.support.text import printable, quoted


def import_factory(path: str) -> Callable[..., Any]:
    """The class or function named "module:name". The module may also lie in the working folder."""
    if "" not in sys.path:
        sys.path.append("")
    rule = 'Give it as "module:name", such as my_estimator:Beam for the class Beam in my_estimator.py.'
    try:
        found = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import {quoted(path)}: {printable(str(error))}. {rule}") from error
    if not callable(found):
        raise InputError(f"{quoted(path)} is a {type(found).__name__}, not a class or a function. {rule}")
    factory: Callable[..., Any] = found
    return factory
