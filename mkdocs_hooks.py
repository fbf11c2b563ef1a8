"""Adds to the site what docs/ lacks: the two pages of the top folder, and the docstrings."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name in ("README.md", "CONTRIBUTING.md"):
        text = Path(__file__).with_name(name).read_text("utf-8")
        files.append(File.generated(config, name, content=text.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    return with_docstrings(markdown) if page.file.src_uri == "api.md" else markdown


def with_docstrings(markdown: str) -> str:
    """After each table, ask mkdocstrings for the names in its first column."""

    def expand(table: re.Match[str]) -> str:
        first_column = " ".join(row.split("|")[1] for row in table[0].splitlines())
        names = re.findall(r"`(.+?)`", first_column)
        return table[0] + "".join(f"\n::: sequencer.{name}\n" for name in names)

    return re.sub(r"(?:^\|.*\n?)+", expand, markdown, flags=re.M)
