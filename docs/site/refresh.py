"""Run notebooks and pages, and store what they draw: `python docs/site/refresh.py [FILE ...]`, by default all.

A page's picture is the figure that its examples have drawn last before the link to it.
"""

import doctest
import os
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent.parent
PICTURE = re.compile(r"^!\[.*\]\((.+\.png)\)$", re.MULTILINE)
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def run_notebook(path: Path, folder: str | Path) -> Any:
    import nbclient
    import nbformat

    smaller = ["--InlineBackend.rc={'figure.dpi': 80}"]
    notebook = nbclient.execute(
        nbformat.read(path, 4), cwd=folder, record_timing=False, coalesce_streams=True, extra_arguments=smaller
    )
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def _draw_page(path: Path) -> None:
    import matplotlib.pyplot as plt

    names, runner, (*parts, _) = {}, doctest.DocTestRunner(), PICTURE.split(path.read_text("utf-8"))
    for text, picture in zip(parts[::2], parts[1::2], strict=True):
        test = doctest.DocTestParser().get_doctest(text, names, path.name, str(path), 0)
        if runner.run(test, clear_globs=False).failed:
            sys.exit(f"an example in {path.name} has failed")
        names = test.globs
        plt.gcf().savefig(path.parent / picture, dpi=100, metadata={"Software": None})
        plt.close("all")


def main() -> None:
    import nbformat

    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else [*PAGES, *NOTEBOOKS]:
        if path.suffix == ".md":
            _draw_page(path.resolve())
            continue
        os.environ.pop("MPLBACKEND", None)
        with tempfile.TemporaryDirectory() as folder:
            nbformat.write(run_notebook(path, folder), path)


if __name__ == "__main__":
    main()
