"""The site's navigation, which is that of docs/README.md, and its front page."""

import posixpath
import re
import shutil
from pathlib import Path

import api_reference
from docstrings import FOLDER
from sphinx.application import Sphinx


def _toctree(caption: str, entries: list[str]) -> str:
    return "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", "", *entries, "```\n"])


def _add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "docs/README":
        source[0] = "---\norphan: true\n---\n" + source[0]
    if name != app.config.root_doc:
        return
    for section in Path(app.srcdir, "docs/README.md").read_text("utf-8").split("\n## ")[1:]:
        caption, links = section.partition("\n")[0], re.findall(r"^\| \[(.+?)\]\((.+?)\)", section, re.MULTILINE)
        entries = [f"{title} <{posixpath.normpath(f'docs/{path}')}>" for title, path in links]
        entries += [f"{FOLDER}/all-{part}" for part in api_reference.SECTIONS if caption == "Reference"]
        source[0] += "\n" + _toctree(caption, entries)


def _copy_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_navigation)
    app.connect("build-finished", _copy_front_page)
