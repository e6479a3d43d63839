"""The reference: a page for each public name, from its docstring."""

import inspect
import re
import shutil
from pathlib import Path
from typing import Any

import api_reference
from sphinx.application import Sphinx

FOLDER = "docs/reference"


def _page(name: str, target: Any) -> str:
    lines = [name, "=" * len(name), "", ".. currentmodule:: jaxrisk", ""]
    path = f"jaxrisk.{name}"
    if not inspect.isclass(target):
        return "\n".join([*lines, f".. autofunction:: {path}", ""])
    members = [label.partition("(")[0] for label, _ in api_reference.members(target, capabilities=False)]
    members += ["__call__"] * ("__call__" in vars(target) and target in api_reference.BASES)
    options = [f"   :members: {', '.join(members)}"] * bool(members)
    return "\n".join([*lines, f".. autoclass:: {path}", *options, ""])


def _write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir, FOLDER)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for section, title in api_reference.SECTIONS.items():
        names = dict(api_reference.in_section(section))
        for name, target in names.items():
            (folder / f"{api_reference.page_name(name, target)}.rst").write_text(_page(name, target), "utf-8")
        summaries = [
            f"`~jaxrisk.{name}`\n   {_escaped(inspect.getdoc(t).splitlines()[0])}\n" for name, t in names.items()
        ]
        entries = [f"   {api_reference.page_name(*item)}" for item in names.items()]
        lines = [title, "=" * len(title), "", *summaries, ".. toctree::", "   :hidden:", "", *entries, ""]
        (folder / f"all-{section}.rst").write_text("\n".join(lines), "utf-8")


def _escaped(line: str) -> str:
    """A docstring is plain text, whose stars and bars are mathematics, and whose `docs/` names a page."""
    parts = re.split(r"(`[^`]+`)", line)
    parts[::2] = [re.sub(r"(?<!\\)([*|])", r"\\\1", part) for part in parts[::2]]
    parts[::2] = [re.sub(r"docs/([\w-]+)\.md", r":doc:`/docs/\1`", part) for part in parts[::2]]
    parts[1::2] = [part if re.fullmatch(r"`[\w.]+`", part) else f"`{part}`" for part in parts[1::2]]
    return "".join(parts)


def _as_rest(app: Sphinx, what: str, name: str, target: Any, options: Any, lines: list[str]) -> None:
    text, is_example = "\n".join(lines), False
    body, heading, works = text.partition("\nReference:\n")
    cited = "".join(f"    {work}\n\n" for work in api_reference.works_in(works))
    lines[:] = (body + heading + cited).splitlines()
    for i, line in enumerate(lines):
        is_example = line.lstrip().startswith(">>>") or (is_example and bool(line.strip()))
        if not is_example:
            lines[i] = _escaped(line)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_pages)
    app.connect("autodoc-process-docstring", _as_rest, priority=400)  # before Napoleon
