"""Griffe extension: adapts the docstrings and signatures for the reference."""

import dataclasses
import importlib
import re
from typing import Any

import griffe

import nearfix

KEPT_ALIASES = ("FloatArray", "ComplexArray", "IntArray", "TextArray")
"""These say more than what they stand for."""


class ForTheReference(griffe.Extension):
    def on_object(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = _as_markdown(obj.docstring.value)

    def on_attribute(self, *, attr: griffe.Attribute, **_: object) -> None:
        attr.annotation = _spelt_out(attr.annotation, attr.package)

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            parameter.annotation = _spelt_out(parameter.annotation, func.package)

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        """A field's default is its value, and not the call that declares the field."""
        if cls.name not in nearfix.__all__ or "dataclass" not in cls.labels:
            return
        for field in dataclasses.fields(getattr(importlib.import_module(cls.module.path), cls.name)):
            if field.name in cls.parameters and field.default_factory is dataclasses.MISSING:
                default = None if field.default is dataclasses.MISSING else repr(field.default)
                cls.parameters[field.name].default = default


def _spelt_out(annotation: Any, package: griffe.Module) -> Any:
    """With each type alias replaced by what it stands for, since the aliases are internal and have no entry."""
    if isinstance(annotation, griffe.ExprName):
        top, _, path = annotation.canonical_path.partition(".")
        if top != package.name or annotation.name in KEPT_ALIASES or not package[path].is_attribute:
            return annotation
        return _spelt_out(package[path].value, package)
    if isinstance(annotation, griffe.ExprSubscript | griffe.ExprBinOp | griffe.ExprTuple | griffe.ExprList):
        parts = {field.name: getattr(annotation, field.name) for field in dataclasses.fields(annotation)}
        return dataclasses.replace(annotation, **{name: _spelt_out(part, package) for name, part in parts.items()})
    return [_spelt_out(item, package) for item in annotation] if isinstance(annotation, list) else annotation


def _as_markdown(text: str) -> str:
    """Docstrings are plain text with `code` and indented blocks. Brackets and underscores belong to their formulas."""
    parts = re.split(r"(`[^`]*`|^ {4}.*)", text, flags=re.MULTILINE)
    parts[::2] = [re.sub(r"[][*_]", r"\\\g<0>", prose) for prose in parts[::2]]
    parts[1::2] = map(_linked, parts[1::2])
    return "".join(parts)


def _linked(code: str) -> str:
    """A public class becomes a link to its entry. A function does not, since an argument may have its name."""
    name = code.strip("`")
    return f"[{code}][nearfix.{name}]" if name in nearfix.__all__ and name[0].isupper() else code
