"""YAML that means the same to Compose and Kubernetes, whatever text it holds."""

import re
from typing import Any

import yaml

Document = dict[str, Any]

# PyYAML leaves bare some text that other parsers take for a number or a truth value, such as 1e3 and y.
_PLAIN = re.compile(r"(--|/)?[A-Za-z][A-Za-z0-9_./-]+")


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True  # each service or workload reads on its own


def _text(dumper: _Dumper, text: str) -> yaml.Node:
    style = None if _PLAIN.fullmatch(text) else "|" if "\n" in text else '"'
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _text)


def dump(*documents: Document) -> str:
    return yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=200)


def literal(text: str) -> str:
    """Text that neither Compose nor Kubernetes will search for variables."""
    return text.replace("$", "$$")
