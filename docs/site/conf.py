"""Sphinx's settings. The source folder is the repository, so that links are the same there and on the site."""

import sys
from pathlib import Path

import jaxrisk

sys.path.insert(0, str(Path(__file__).parent))

project, release, copyright = "jaxrisk", jaxrisk.__version__, "2026, the jaxrisk developers"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "pages",
    "docstrings",
    "mathml",
]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/reference/*.rst", "notebooks/*.ipynb"]

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the tests run the notebooks
smartquotes_action = "D"  # dashes alone; a quote in a docstring is Python's

default_role, add_module_names, toc_object_entries_show_parents = "py:obj", False, "hide"
autodoc_typehints, autodoc_preserve_defaults = "none", True
napoleon_use_rtype, napoleon_numpy_docstring, napoleon_use_ivar = False, False, True
napoleon_custom_sections = ["Reference"]

html_theme, html_title, html_math_renderer = "furo", f"jaxrisk {release}", "mathml"
html_static_path, html_css_files, html_copy_source = ["static"], ["site.css"], False
copybutton_exclude = ".linenos, .gp, .go"
