"""All that a site file is forgiven: what editors, word processors and other locales do to its text and its values.

Each repair is here because a release read such files. The text is repaired only if it is not valid TOML, and the
user is then told. The values' other spellings have only one meaning, and pass in silence.
"""

import re
import tomllib
from contextlib import suppress

from nearfix.errors import InputError
from nearfix.support.text import listing, plain, printable, quoted

_SHOWN_REPAIRS = 3
_ASSIGNMENT = re.compile(r"""(\s*[\w."'-]+\s*=\s*)([^#"']*?)(\s*(?:#.*)?)""")
_LIST_ROW = re.compile(r"(\s*)([\[\]\d\s,;.eE+-]*\d[\[\]\d\s,;.eE+-]*?)(\s*(?:#.*)?)")
_COMMA_NUMBER = re.compile(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?")
_PANEL = re.compile(r"\s*([0-9]{1,9})\s*[xX×]\s*([0-9]{1,9})\s*")
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")


def valid_toml(text: str) -> str:
    """The text if it is valid TOML, or else after one round of repairs that keeps the line numbers."""
    with suppress(ValueError, RecursionError):
        tomllib.loads(text)
        return text
    repaired = "\n".join(_repaired(plain(text).split("\n")))
    try:
        tomllib.loads(repaired)
    except RecursionError:
        raise InputError("this is not a site file: its brackets nest too deeply.") from None
    except ValueError as error:
        raise InputError(_explain(str(error), text.split("\n"))) from None
    return repaired


def describe_repairs(text: str, repaired: str) -> str:
    """What `valid_toml` made of the first few lines that it changed, for the user to check."""
    lines = enumerate(zip(text.split("\n"), repaired.split("\n"), strict=True), 1)
    changes = [f"line {number} as {quoted(new.strip())}" for number, (old, new) in lines if old != new]
    if len(changes) > _SHOWN_REPAIRS:
        changes[_SHOWN_REPAIRS:] = [f"{len(changes) - _SHOWN_REPAIRS} more likewise"]
    return f"this is not valid TOML, so nearfix read {listing(changes)}. Check that this is what you meant."


def normal_key(key: str) -> str:
    """The key whatever its letter case, its separators and its spelling of "polarization"."""
    return plain(key).strip().lower().replace("-", "_").replace(" ", "_").replace("polaris", "polariz")


def normal_word(word: str) -> str:
    return normal_key(word).replace("center", "centre")


def whole_number(value: object) -> object:
    """64.0 as 64."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def panel_size(value: object) -> object:
    """Rows and columns that were typed as "4x8", as [4, 8]."""
    if isinstance(value, str) and (match := _PANEL.fullmatch(value)):
        return [int(match[1]), int(match[2])]
    return value


def unquoted(value: object) -> object:
    """A number or a truth value that was typed in quotes, without them."""
    if isinstance(value, list):
        return [unquoted(item) for item in value]
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        return {"true": True, "false": False}.get(value.strip().lower(), value)


def _repaired(lines: list[str]) -> list[str]:
    lines = ["" if line.startswith("```") else line for line in lines]  # copied from a page, with its fence
    start = next((i for i, line in enumerate(lines) if line.lstrip().startswith("[")), 0)
    lines = [line if i >= start or _ASSIGNMENT.match(line) else _title(line) for i, line in enumerate(lines)]
    matches = [_ASSIGNMENT.fullmatch(line) or (len(line) < 500 and _LIST_ROW.fullmatch(line)) for line in lines]
    commas = any(match and match.re is _ASSIGNMENT and _COMMA_NUMBER.fullmatch(match[2]) for match in matches)
    return [
        match[1] + _repaired_value(match[2], commas, match.re is _LIST_ROW) + match[3] if match else line
        for line, match in zip(lines, matches, strict=True)
    ]


def _title(line: str) -> str:
    return printable(line if line.lstrip().startswith("#") or not line.strip() else f"# {line}").replace("\\t", " ")


def _repaired_value(value: str, decimal_commas: bool, in_list: bool) -> str:
    """Repair a value, or a row of a list, that holds no quoted text."""
    if value.lower() in ("true", "false"):
        return value.lower()
    if panel := _PANEL.fullmatch(value):
        return f"[{panel[1]}, {panel[2]}]"
    value = value if in_list else value.removesuffix(";")
    if ";" in value or (_COMMA_NUMBER.fullmatch(value) and not in_list) or (decimal_commas and ", " in value):
        value = _DECIMAL_COMMA.sub(".", value).replace(";", ",")
    return re.sub(r"(?<![\w.])\.(?=\d)", "0.", value)


def _explain(problem: str, lines: list[str]) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)", problem)
    if not place:
        return f"this is not valid TOML: {problem}."
    line = lines[int(place[1]) - 1].strip()
    if "overwrite" in problem or "twice" in problem:
        advice = "Give each key once, and start each station with [[stations]], in double brackets."
    else:
        advice = 'Write key = value, with text in quotes ("bs1"), numbers without units (0.003) and lists in [ ].'
    return f"line {place[1]}, {quoted(line)}, is not valid TOML ({problem[: place.start()]}). {advice}"
