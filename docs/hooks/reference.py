"""MkDocs hook: makes the Python reference, with a page for each section of python.md.

That page is the one list of public names, and reads as plain Markdown. Each name is documented in the first section
whose table has it, and becomes a link to its entry.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import nearfix
from nearfix import baselines

INDEX = "python.md"
PUBLIC = {name: f"{module.__name__}.{name}" for module in (nearfix, baselines) for name in module.__all__}
"""The import path of each public name."""


def on_config(config: MkDocsConfig) -> None:
    (menu,) = [entry["Python"] for entry in config.nav if "Python" in entry]
    menu += [{title: _address(title)} for title in _sections(config)]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for title, names in _sections(config).items():
        entries = "".join(f"\n::: {PUBLIC[name]}\n" for name in names)
        files.append(File.generated(config, _address(title), content=f"# {title}\n{entries}"))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    return linked(markdown) if page.file.src_uri == INDEX else markdown


def linked(markdown: str) -> str:
    """With each public name in backticks made a link to its entry, unless it is a link already."""
    return re.sub(
        r"(?<!\[)`(\w+)`", lambda name: f"[{name[0]}][{PUBLIC[name[1]]}]" if name[1] in PUBLIC else name[0], markdown
    )


def _sections(config: MkDocsConfig) -> dict[str, list[str]]:
    """By title, the names that each section documents: those of the tables' first columns, and then the others."""
    text = Path(config.docs_dir, INDEX).read_text("utf-8")
    bodies = dict(re.findall(r"^## (.+)\n((?:(?!## ).*\n)*)", text, re.MULTILINE))
    titles: dict[str, str] = {}
    for rows in (r"^\|[^|]*", r"^\|.*"):
        for title, body in bodies.items():
            for name in re.findall(r"`(\w+)`", "".join(re.findall(rows, body, re.MULTILINE))):
                if name in PUBLIC:
                    titles.setdefault(name, title)
    return {title: [name for name in titles if titles[name] == title] for title in bodies if title in titles.values()}


def _address(title: str) -> str:
    return f"reference/{'-'.join(re.findall(r'[a-z]+', title.lower()))}.md"
