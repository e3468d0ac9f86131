"""Every type that a public call takes or gives can be imported from nearfix, and is in the manual."""

import inspect
import re
import typing
from pathlib import Path

from matplotlib.axes import Axes

import nearfix
from nearfix import baselines

PUBLIC = {name: getattr(module, name) for module in (nearfix, baselines) for name in module.__all__}


def annotations(value):
    """The type hints of a function, or of a class's public fields, properties and methods."""
    if not inspect.isclass(value):
        return list(typing.get_type_hints(value).values()) if inspect.isfunction(value) else [value]
    if hasattr(value, "model_fields"):
        found = [field.annotation for field in value.model_fields.values()]
    else:
        found = [hint for name, hint in typing.get_type_hints(value).items() if not name.startswith("_")]
    for kind in (kind for kind in value.__mro__ if kind.__module__.startswith("nearfix")):
        for name, member in vars(kind).items():
            function = next((getattr(member, a) for a in ("fget", "func", "__func__") if hasattr(member, a)), member)
            is_public = not name.startswith("_") or name in ("__init__", "__iter__", "__getitem__")
            # A recording comes from `open_recording`, and is never constructed by its user.
            if is_public and inspect.isfunction(function) and function is not nearfix.Recording.__init__:
                found += typing.get_type_hints(function, localns={"Axes": Axes}).values()
    return found


def classes_in(hint):
    if isinstance(hint, list):
        return {kind for item in hint for kind in classes_in(item)}
    own = {hint} if inspect.isclass(hint) and hint.__module__.startswith("nearfix") else set()
    return own | classes_in(list(typing.get_args(hint)))


def test_every_type_in_a_public_signature_is_exported():
    used = classes_in([hint for value in PUBLIC.values() for hint in annotations(value)])
    assert {nearfix.Verdict, nearfix.PathMessage} <= used
    assert not used - {value for value in PUBLIC.values() if inspect.isclass(value)}


def test_every_export_is_in_the_manual_and_has_a_docstring():
    named = set(re.findall(r"`(\w+)", (Path(__file__).parents[2] / "docs" / "python.md").read_text()))
    assert not set(PUBLIC) - named
    for name, value in PUBLIC.items():
        assert value.__doc__, name
        assert not value.__doc__.startswith(f"{name}("), f"{name} has only the text that a dataclass makes"
